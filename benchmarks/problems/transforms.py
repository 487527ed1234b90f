"""Curves and graphs under a term of their differences, and fits by absolute residuals."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree


def differences(n, order):
    D = sp.identity(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def problems(rng, n):
    """Yield a name, the seen rows and values, the transform, and its weight; None for K x >= 0."""
    t, every = np.linspace(0, 1, n), sp.identity(n, format="csr")
    half, noise = every[rng.random(n) < 0.5], rng.normal(0, 0.1, n)
    curve, places = np.sin(7 * t) + abs(t - 0.4) + noise, rng.random((n, 2))
    neighbours = KDTree(places).query(places, 5)[1][:, 1:].ravel()
    edges, regions = every[np.arange(n).repeat(4)] - every[neighbours], (places > 0.4).sum(axis=1)
    for seen, S in (("", every), (", half seen", half)):
        for order, weight in ((1, 1), (2, n / 50), (3, n**2 / 1000)):
            yield f"differences of order {order}{seen}", S, S @ curve, differences(n, order), weight
        yield f"graph lasso{seen}", S, S @ (regions + 3 * noise), edges, 0.3
    yield "rising curve", every, t + noise, differences(n, 1), None
    yield "convex curve", every, (t - 0.4) ** 2 + noise, differences(n, 2), None


def fused_lasso(rng, m, n):
    """Return rows that are smooth like spectra, a target, and differences above 0.1 I."""
    X = rng.standard_normal((m, n)).cumsum(axis=1)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = X[:, n // 3 : n // 2].sum(axis=1) / 10 + 0.2 * rng.standard_normal(m)
    return X, y, sp.vstack([differences(n, 1), 0.1 * sp.identity(n)]).tocsr()


def skewed_sample(rng, m, n):
    """Return a column of ones beside uncentred features, and a target with heavy tails."""
    X = np.c_[np.ones(m), rng.lognormal(0, 0.5, (m, n - 1))]
    return X, X @ rng.standard_normal(n) + X[:, 1] * rng.standard_t(3, m)


def pinball(X, y, quantile):
    """Return the linear part of the loss, whose other part is half the absolute residuals."""
    slope, constant = (0.5 - quantile) * X.sum(axis=0), (quantile - 0.5) * y.sum()
    return lambda x: (slope @ x + constant, slope)
