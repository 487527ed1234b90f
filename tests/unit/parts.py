"""The solver's own types, made by hand."""

import numpy as np

from scipy_restart._core.problem import Layout, Problem
from scipy_restart._core.region import TrustRegion
from scipy_restart._core.separable import ZERO
from scipy_restart._core.smooth import Point
from scipy_restart._objectives.function import FunctionWithGradient, UserCall


def oracle(both, n, maxfun=np.inf):
    f = FunctionWithGradient(UserCall(both, (), Layout((n,))), True, ZERO, maxfun)
    f.begin(np.zeros(n), TrustRegion(np.zeros(n), is_enforced=False))
    return f


def posed(both, x0, term=ZERO, maxfun=np.inf):
    x0 = np.array(x0, float)
    f = oracle(both, x0.size, maxfun)
    f.begin(x0, TrustRegion(x0))
    return Problem(f, term, Point(x0), Layout(x0.shape))


def definite(rng, n, condition=100.0):
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return basis * np.geomspace(1, 1 / condition, n) @ basis.T


def planted(rng, n, weight, edge):
    """Return an x with zeros and active bounds, and a subgradient of the l1 term and the box."""
    x = rng.choice([0, 1, 1], n) * rng.uniform(-1.5 * edge, 1.5 * edge, n).clip(-edge, edge)
    signs = np.where(x == 0, rng.uniform(-0.8, 0.8, n), np.sign(x))
    return x, weight * signs + np.trunc(x / edge) * rng.uniform(0.1, 1, n)
