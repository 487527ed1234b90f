"""Curves and graphs under a term of their differences."""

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
