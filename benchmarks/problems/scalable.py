"""Smooth functions of 1,000 to 100,000 variables, written from their equations.

Each is a dict of arguments for `minimize`, whose `fun` returns the value and the gradient.
"""

import numpy as np
from scipy.optimize import Bounds
from scipy.special import logsumexp


def summed(element, *indices):
    """Return sum(element(x[i], x[j], ...)), with its gradient by complex steps."""

    def both(x):
        parts, g = [x[index] for index in indices], np.zeros(x.size)
        for k, index in enumerate(indices):
            values = element(*parts[:k], parts[k] + 1e-200j, *parts[k + 1 :])
            g += np.bincount(index, 1e200 * values.imag, x.size)
        return values.real.sum(), g

    return both


def chained(element, start, n, width, stride=1, ends=()):
    """Elements of neighbouring variables, and of the variables at `ends`."""
    first = np.arange(0, n - width + 1, stride)
    indices = [first + k for k in range(width)] + [np.full(first.size, k % n) for k in ends]
    return {"fun": summed(element, *indices), "x0": np.resize(np.array(start, float), n)}


def rosenbrock(a, b):
    return 100 * (b - a * a) ** 2 + (1 - a) ** 2


def powell(a, b, c, d):
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def wood(a, b, c, d):
    coupling = 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10
    return rosenbrock(a, b) + 90 * (d - c * c) ** 2 + (1 - c) ** 2 + coupling


def cragg_levy(a, b, c, d):
    chain = (np.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (np.tan(c - d) + c - d) ** 4
    return chain + a**8 + (d - 1) ** 2


def freudenstein_roth(a, b):
    return (a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((b + 1) * b - 14) * b) ** 2


def banded_quartic(a, b, c, d, z):
    return (3 - 4 * a) ** 2 + (a * a + 2 * b * b + 3 * c * c + 4 * d * d + 5 * z * z) ** 2


def low_rank(n, outer):
    """|x - 1|^2 plus a steep function of one weighted sum."""
    w = np.arange(1.0, n + 1)

    def both(x):
        value, slope = outer(w @ (x - 1))
        return (x - 1) @ (x - 1) + value, 2 * (x - 1) + slope * w

    return {"fun": both, "x0": 1 - w / n}


def penalty(n):
    def both(x):
        over = x @ x - 0.25
        return 1e-5 * (x - 1) @ (x - 1) + over**2, 2e-5 * (x - 1) + 4 * over * x

    return {"fun": both, "x0": np.arange(1.0, n + 1)}


def power(n):
    i = np.arange(1.0, n + 1)
    return {"fun": lambda x: ((i @ x**2) ** 2, 4 * (i @ x**2) * i * x), "x0": np.ones(n)}


def trigonometric(n):
    i = np.arange(1.0, n + 1)

    def both(x):
        r = n - np.cos(x).sum() + i * (1 - np.cos(x)) - np.sin(x)
        return r @ r, 2 * (r.sum() * np.sin(x) + r * (i * np.sin(x) - np.cos(x)))

    return {"fun": both, "x0": np.full(n, 1 / n)}


def energy(side, density, edge=0.0, start=0.0, lower=-np.inf):
    """The integral of density(u, u_x, u_y) over the unit square, with u given on its edge."""
    cells, h = np.arange(side * side).reshape(side, side), 1 / (side - 1)
    is_inner = np.pad(np.ones((side - 2, side - 2), bool), 1).ravel()
    whole = summed(
        lambda u, east, north: h * h * density(u, (east - u) / h, (north - u) / h),
        *(part.ravel() for part in (cells[:-1, :-1], cells[:-1, 1:], cells[1:, :-1])),
    )

    def both(x):
        u = edge * np.ones(side * side)
        u[is_inner] = x
        value, g = whole(u)
        return value, g[is_inner]

    x0 = (start * np.ones(side * side))[is_inner]
    return {"fun": both, "x0": x0, "bounds": Bounds(np.full(x0.size, lower), np.inf)}


def network(rng, rows=300, inputs=20, width=50, classes=4, decay=1e-2):
    X, labels = rng.standard_normal((rows, inputs)), rng.integers(classes, size=rows)
    X += rng.standard_normal((classes, inputs))[labels]

    def both(w):
        U, V = w[: inputs * width].reshape(inputs, -1), w[inputs * width :].reshape(width, -1)
        hidden = np.tanh(X @ U)
        logs = hidden @ V - logsumexp(hidden @ V, axis=1, keepdims=True)
        D = (np.exp(logs) - np.eye(classes)[labels]) / rows
        g = np.append(X.T @ (D @ V.T * (1 - hidden**2)), hidden.T @ D)
        return decay * w @ w / 2 - logs[np.arange(rows), labels].mean(), g + decay * w

    return {"fun": both, "x0": 0.2 * rng.standard_normal((inputs + classes) * width)}


def factorisation(rng, side, rank, seen=1.0, start=None, lower=-np.inf):
    """Its minimisers are never unique: W and H can trade a factor."""
    V = rng.exponential(1, (side, rank)) @ rng.exponential(1, (rank, side))
    V, mask = V + 0.1 * rng.random(V.shape), rng.random(V.shape) < seen

    def both(x):
        W, H = x.reshape(2, side, rank)
        R = mask * (W @ H.T - V)
        return np.vdot(R, R) / 2, np.append(R @ H, R.T @ W)

    x0 = rng.random(2 * side * rank) if start is None else np.full(2 * side * rank, start)
    return {"fun": both, "x0": x0, "bounds": Bounds(np.full(x0.size, lower), np.inf)}


def problems(seed=0):
    """Return a builder for each name."""
    rng = np.random.default_rng(seed)
    k = 1 + seed % 3  # other seeds also give other sizes
    wave = np.sin(np.linspace(0, 7, 64))
    saddle = np.outer(wave, wave[::-1]).ravel()
    return {
        "extended Rosenbrock": lambda: chained(rosenbrock, [-1.2, 1], 100_000 // k // 2 * 2, 2, 2),
        "chained Rosenbrock": lambda: chained(rosenbrock, 1.2, 1000 * k, 2),
        "extended Powell": lambda: chained(powell, [3, -1, 0, 1], 10_000 * k, 4, 4),
        "extended Wood": lambda: chained(wood, [-3, -1], 4000 * k, 4, 4),
        "Cragg-Levy": lambda: chained(cragg_levy, 2, 2000 * k, 4, 2),
        "Freudenstein-Roth": lambda: chained(freudenstein_roth, [0.5, -2], 5000 * k, 2),
        "Broyden tridiagonal": lambda: chained(
            lambda a, b, c: ((3 - 2 * b) * b - a - 2 * c + 1) ** 2, -1, 5000 * k, 3
        ),
        "ARWHEAD": lambda: chained(
            lambda a, _, z: (a * a + z * z) ** 2 - 4 * a + 3, 1, 5000 * k, 2, ends=[-1]
        ),
        "BDQRTIC": lambda: chained(banded_quartic, 1, 2000 * k, 4, ends=[-1]),
        "COSINE": lambda: chained(lambda a, b: np.cos(a * a - b / 2), 1, 10_000 * k, 2),
        "EDENSCH": lambda: chained(
            lambda a, b: (a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2, 8, 2000 * k, 2
        ),
        "ENGVAL1": lambda: chained(lambda a, b: (a * a + b * b) ** 2 - 4 * a + 3, 2, 20_000 * k, 2),
        "LIARWHD": lambda: chained(
            lambda a, z: 4 * (a * a - z) ** 2 + (a - 1) ** 2, 4, 10_000 * k, 1, ends=[0]
        ),
        "NONDQUAR": lambda: chained(
            lambda a, b, z: (a + b + z) ** 4, [1, -1], 1000 * k, 2, ends=[-1]
        ),
        "QUARTC": lambda: chained(lambda a: (a - np.arange(a.size)) ** 4, 2, 5000 * k, 1),
        "TRIDIA": lambda: chained(
            lambda a, b, z: np.arange(2, a.size + 2) * (2 * b - a) ** 2 + (z - 1) ** 2 / a.size,
            *(1, 5000 * k, 2),
            ends=[0],
        ),
        "POWER": lambda: power(10_000 * k),
        "penalty I": lambda: penalty(1000 * k),
        "trigonometric": lambda: trigonometric(1000 * k),
        "variably dimensioned": lambda: low_rank(
            3000 * k, lambda s: (s**2 + s**4, 2 * s + 4 * s**3)
        ),
        "identity plus rank one": lambda: low_rank(20_000 * k, lambda s: (s**2, 2 * s)),
        "string under load": lambda: chained(
            lambda a, b, y, z: 500 * (b - a) ** 2 - a / 1000 + y * y + z * z,
            *(0, 1000 + 200 * k, 2),
            ends=[0, -1],
        ),
        "Bratu": lambda: energy(80 + 10 * k, lambda u, p, q: (p * p + q * q) / 2 - 5 * np.exp(u)),
        "minimal surface": lambda: energy(64, lambda u, p, q: np.sqrt(1 + p * p + q * q), saddle),
        "p-Laplacian": lambda: energy(50 + 5 * k, lambda u, p, q: (p * p + q * q) ** 2 / 4 - u),
        "obstacle": lambda: energy(
            90 + 10 * k, lambda u, p, q: (p * p + q * q) / 2 + 9 * u, 0, 0, -0.3
        ),
        "Allen-Cahn": lambda: energy(
            64, lambda u, p, q: (p * p + q * q) / 2 + 100 * (u * u - 1) ** 2, start=saddle / 10
        ),
        "Allen-Cahn from its maximum": lambda: energy(
            40 + 5 * k, lambda u, p, q: (p * p + q * q) / 2 + 100 * (u * u - 1) ** 2
        ),
        "tanh network": lambda: network(rng),
        "matrix completion": lambda: factorisation(rng, 200, 5, seen=0.3),
        "non-negative factors": lambda: factorisation(rng, 130, 4, lower=0),
        "factors from a symmetric start": lambda: factorisation(rng, 170, 3, start=1.0),
    }
