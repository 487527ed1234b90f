"""Losses for `LinearModel`, each with a way to draw its targets from a linear signal."""

import numpy as np
from scipy.special import expit


def huber(z, y, delta=1.35):
    clipped = (z - y).clip(-delta, delta)
    return clipped * (z - y - clipped / 2), clipped, abs(z - y) < delta


def log_cosh(z, y):
    slope = np.tanh(z - y)
    return np.logaddexp(z - y, y - z), slope, 1 - slope**2


def cauchy(z, y):
    r, spread = z - y, 1 + (z - y) ** 2
    return np.log(spread), 2 * r / spread, 2 * (1 - r**2) / spread**2


def biweight(z, y, width=4.685):
    inside = np.maximum(1 - ((z - y) / width) ** 2, 0)
    return width**2 / 6 * (1 - inside**3), (z - y) * inside**2, inside * (5 * inside - 4)


def gamma(z, y):
    ratio = y * np.exp(-z)
    return z + ratio, 1 - ratio, ratio


def gamma_by_inverse(z, y):
    return np.where(z > 0, y * z - np.log(z), np.inf), y - 1 / z, z**-2.0


def tweedie(z, y, power=1.5):
    a, b = y * np.exp((1 - power) * z), np.exp((2 - power) * z)
    return a / (power - 1) + b / (2 - power), b - a, (power - 1) * a + (2 - power) * b


def negative_binomial(z, y, size=2.0):
    p = expit(z - np.log(size))
    value = (y + size) * np.logaddexp(z, np.log(size)) - y * z
    return value, (y + size) * p - y, (y + size) * p * (1 - p)


def poisson(z, y):
    rate = np.exp(z)
    return rate - y * z, rate - y, rate


def squared_hinge(z, y):
    short = np.maximum(1 - y * z, 0)
    return short**2 / 2, -y * short, short > 0


def with_outliers(rng, z):
    return 3 * z + rng.standard_t(2, z.size)


TARGETS = {
    huber: with_outliers,
    log_cosh: with_outliers,
    cauchy: with_outliers,
    biweight: with_outliers,
    gamma: lambda rng, z: rng.gamma(2, np.exp(z) / 2),
    gamma_by_inverse: lambda rng, z: rng.gamma(2, 0.5 / (z - z.min() + 1)),
    tweedie: lambda rng, z: rng.gamma(rng.poisson(np.exp(z / 2)), np.exp(z / 2)),
    negative_binomial: lambda rng, z: rng.negative_binomial(2, 2 / (2 + np.exp(z))),
    poisson: lambda rng, z: rng.poisson(np.exp(z)),
    squared_hinge: lambda rng, z: np.where(z + rng.normal(0, 0.5, z.size) > 0, 1.0, -1.0),
}
CONVEX = [loss for loss in TARGETS if loss not in (cauchy, biweight)]


def targets(loss, A, rng):
    """Draw them from a few of the columns."""
    x = np.zeros(A.shape[1])
    used = rng.choice(x.size, min(20, x.size), replace=False)
    x[used] = rng.standard_normal(used.size)
    z = A @ x
    return TARGETS[loss](rng, np.clip((z - z.mean()) / (z.std() or 1), -3, 3)).astype(float)
