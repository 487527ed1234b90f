"""Plain functions of any size, computed in the precision of their x."""

import numpy as np
import scipy.sparse as sp
from scipy.special import expit


def design(rng, n, dtype, offset=0.0):
    """Return twice as many rows as columns, and at least 200: dense, or sparse if they are many."""
    m = max(2 * n, 200)
    if n <= 1000:
        return (rng.standard_normal((m, n)) + offset).astype(dtype)
    columns, entries = rng.integers(n, size=8 * m), rng.standard_normal(8 * m) + offset
    return sp.csr_matrix((entries.astype(dtype), columns, 8 * np.arange(m + 1)), (m, n))


def logistic(rng, n, dtype, offset=0.0):
    X = design(rng, n, dtype, offset)
    scores = X @ rng.standard_normal(n)
    y = np.sign(scores - scores.mean() + scores.std() * rng.standard_normal(scores.size))
    y = y.astype(dtype)

    def both(w):
        margin = -y * (X @ w)
        return np.logaddexp(0, margin).sum() + w @ w / 2, X.T @ (-y * expit(margin)) + w

    return both


def squares(rng, n, dtype, spread=1.0):
    X, units = design(rng, n, dtype, 0.5), (spread ** rng.uniform(-1, 1, n)).astype(dtype)
    y = X @ (rng.standard_normal(n) * (rng.random(n) < 0.3)) + rng.normal(0, 0.3, X.shape[0])
    y = y.astype(dtype)

    def both(w):
        r = X @ (w * units) - y
        return r @ r / 2, X.T @ r * units

    return both


def rosenbrock(rng, n, dtype):
    def both(x):
        a, b, g = x[::2] - 1.2, x[1::2] + 1, np.empty_like(x)
        g[::2], g[1::2] = 400 * a * (a * a - b) + 2 * (a - 1), 200 * (b - a * a)
        return (100 * (b - a * a) ** 2 + (1 - a) ** 2).sum(), g

    return both


def smoothing(rng, n, dtype):
    seen = (rng.standard_normal(n // 5).repeat(5) + rng.normal(0, 0.3, n)).astype(dtype)

    def both(x):
        lengths = np.sqrt((steps := np.diff(x)) ** 2 + 1e-3)
        pulls = np.pad(steps / lengths, 1)
        return (x - seen) @ (x - seen) / 2 + lengths.sum(), x - seen - np.diff(pulls)

    return both


# Each has its function, its lower bound and its l1 weight.
FAMILIES = {
    "logistic": (logistic, None, 0),
    "logistic, uncentred": (lambda *given: logistic(*given, 3.0), None, 0),
    "logistic with l1": (logistic, None, 1.0),
    "squares, mixed units": (lambda *given: squares(*given, 10.0), None, 0),
    "squares, non-negative": (squares, 0, 0),
    "lasso": (squares, None, 2.0),
    "Rosenbrock": (rosenbrock, None, 0),
    "smoothing": (smoothing, None, 0),
    "smoothing, non-negative": (smoothing, 0, 0),
}
