"""Problems like those of COPS, from their equations, with sparse Jacobians."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

TINY_STEP = 1e-30  # a complex step, which gives the derivatives of the dynamics exactly


def collocation(rates, states, guess, lower, upper, duration, cost):
    """Minimise cost . z by the trapezoidal rule. z is `guess` by rows, then the duration."""
    width, k = guess.shape[0], guess.shape[1] - 1
    shape = states, width, 2, k  # of the entries: a state, a variable, an end and an interval
    state, variable, end, interval = np.indices(shape)
    rows = np.append(state * k + interval, np.arange(states * k))
    columns = np.append(variable * (k + 1) + interval + end, np.full(states * k, guess.size))

    def mean_rates(Z):
        F = np.array(rates(*Z))
        return (F[:, 1:] + F[:, :-1]) / (2 * k)

    def defects(z):
        Z = z[:-1].reshape(width, -1)
        return (np.diff(Z[:states]) - z[-1] * mean_rates(Z)).ravel()

    def jacobian(z):
        Z = z[:-1].reshape(width, -1)
        slopes = np.imag([rates(*(Z + 1j * TINY_STEP * e[:, None])) for e in np.eye(width)])
        entries = slopes[variable, state, interval + end] * (-z[-1] / (2 * k * TINY_STEP))
        entries += (state == variable) * (2 * end - 1)
        return sp.csr_array((np.append(entries, -mean_rates(Z)), (rows, columns)))

    return {
        "fun": lambda z: (cost @ z, cost),
        "x0": np.append(guess, duration[1]),
        "bounds": Bounds(np.append(lower, duration[0]), np.append(upper, duration[2])),
        "constraints": NonlinearConstraint(defects, 0, 0, jacobian),
    }


def limits(k, ranges, first, last):
    """`first` and `last` fix some of the rows at the two ends."""
    lower, upper = (np.outer(side, np.ones(k + 1)) for side in np.transpose(ranges))
    for column, fixed in ((0, first), (-1, last)):
        for row, value in fixed.items():
            lower[row, column] = upper[row, column] = value
    return lower, upper


FREE = -np.inf, np.inf


def steering(n):
    """The least time in which a thrust of 100 brings a particle to a height and a speed."""
    k, t = n // 5, np.linspace(0, 1, n // 5 + 1)
    box = limits(
        k, [FREE] * 4 + [(-np.pi / 2, np.pi / 2)], dict.fromkeys(range(4), 0), {1: 5, 2: 45, 3: 0}
    )
    guess = np.outer([0, 5, 45, 0, 0], t)

    def rates(x, y, u, v, angle):
        return u, v, 100 * np.cos(angle), 100 * np.sin(angle)

    return collocation(rates, 4, guess, *box, (0, 1, np.inf), np.append(0 * guess, 1)), 0.55457


def chain(n):
    """A chain of length 4 hangs between heights 1 and 3. Its energy and length are states."""
    k, t = n // 4, np.linspace(0, 1, n // 4 + 1)
    box = limits(k, [FREE] * 4, {0: 1, 1: 0, 2: 0}, {0: 3, 2: 4})
    height = 8 * t * (t / 2 - 0.25) + 1
    guess, cost = (
        np.array([height, height * 8 * (t - 0.25), 4 * t, 8 * (t - 0.25)]),
        np.zeros(4 * k + 5),
    )
    cost[2 * k + 1] = 1

    def rates(x, energy, length, slope):
        return slope, x * np.sqrt(1 + slope**2), np.sqrt(1 + slope**2)

    return collocation(rates, 3, guess, *box, (1, 1, 1), cost), 5.0686


def rocket(n):
    """Goddard's rocket climbs as high as its fuel allows."""
    k, t = n // 4, np.linspace(0, 1, n // 4 + 1)
    box = limits(k, [(1, np.inf), (0, np.inf), (0.6, 1), (0, 3.5)], {0: 1, 1: 0, 2: 1}, {2: 0.6})
    guess, cost = np.array([1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t]), np.zeros(4 * k + 5)
    cost[k] = -1

    def rates(h, v, m, thrust):
        return v, (thrust - 310 * v**2 * np.exp(500 * (1 - h))) / m - 1 / h**2, -2 * thrust

    return collocation(rates, 3, guess, *box, (0, 1, np.inf), cost), -1.01283


def cam(n):
    """The convex cam of most area, whose radius changes at a limited rate."""
    angle = 0.4 * np.pi / (n + 1)
    radii = sp.vstack(
        [sp.csr_array((2, n)), sp.identity(n), sp.csr_array((1, n)), sp.eye(1, n, n - 1)], "csr"
    )
    given, bend = np.r_[1, 1, np.zeros(n), 2, 0], 2 * np.cos(angle)

    def convexity(r):
        R = radii @ r + given
        return bend * R[:-2] * R[2:] - R[1:-1] * (R[:-2] + R[2:])

    def jacobian(r):
        R = radii @ r + given
        bands = [bend * R[2:] - R[1:-1], -R[:-2] - R[2:], bend * R[:-2] - R[1:-1]]
        return sp.diags(bands, [0, 1, 2], (n + 2, n + 4)) @ radii

    shift = np.diff(given[1:-1])
    rates = LinearConstraint(radii[2:-1] - radii[1:-2], -1.5 * angle - shift, 1.5 * angle - shift)
    return {
        "fun": lambda r: (-np.pi * r.mean(), np.full(n, -np.pi / n)),
        "x0": np.full(n, 1.5),
        "bounds": Bounds(1, 2),
        "constraints": [rates, NonlinearConstraint(convexity, -np.inf, 0, jacobian)],
    }, -4.274


def electrons(n):
    """Thomson's problem. Its many minima are all near Erber and Hockney's fit."""
    k = n // 3
    start = np.random.default_rng(0).standard_normal((k, 3))

    def energy(z):
        P = z.reshape(k, 3)
        squares = (P * P).sum(axis=1)
        inverse = (squares + squares[:, None] - 2 * P @ P.T + np.diag(np.full(k, np.inf))) ** -0.5
        cubes = inverse**3
        return inverse.sum() / 2, (cubes @ P - cubes.sum(axis=1)[:, None] * P).ravel()

    def normals(z):
        return sp.csr_array((2 * z, np.arange(3 * k), np.arange(0, 3 * k + 1, 3)))

    sphere = NonlinearConstraint(lambda z: (z.reshape(k, 3) ** 2).sum(axis=1), 1, 1, normals)
    x0 = (start / np.linalg.norm(start, axis=1, keepdims=True)).ravel()
    return {"fun": energy, "x0": x0, "constraints": sphere}, k**2 / 2 - 0.5523 * k**1.5
