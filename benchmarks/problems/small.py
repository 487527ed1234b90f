"""Cheap functions of few variables, and the kinds of call that people make on them."""

import numpy as np
from scipy.optimize import Bounds, rosen, rosen_der
from scipy.special import expit


def bowl(n, rng):
    B, centre = rng.standard_normal((2 * n, n)), rng.standard_normal(n)
    Q = B.T @ B
    return lambda x: (x - centre) @ Q @ (x - centre) / 2 + 1, lambda x: Q @ (x - centre)


def log_loss(n, rng):
    A = rng.standard_normal((10 * n + 40, n))
    y = rng.random(len(A)) < expit(A @ rng.standard_normal(n) / np.sqrt(n))
    return lambda x: np.logaddexp(0, A @ x).sum() - y @ A @ x, lambda x: (expit(A @ x) - y) @ A


def robust_fit(n, rng):
    A = rng.standard_normal((5 * n + 20, n))
    b = A @ rng.standard_normal(n) + rng.standard_t(2, len(A))

    def gradient(x):
        residual = A @ x - b
        return (residual / np.hypot(1, residual)) @ A

    return lambda x: np.hypot(1, A @ x - b).sum(), gradient


def valley(n, rng):
    return rosen, rosen_der


def calls(fun, jac, n):
    """Yield each kind of call, with its arguments and SciPy's method for it."""
    ball = {"type": "ineq", "fun": lambda x: n / 8 - x @ x}
    with_jacobian = ball | {"jac": lambda x: -2 * x}
    yield "a gradient", {"jac": jac}, "L-BFGS-B"
    yield "no gradient", {}, "L-BFGS-B"
    yield "bounds", {"jac": jac, "bounds": Bounds(np.full(n, -0.5), np.full(n, 0.5))}, "L-BFGS-B"
    yield "a constraint", {"jac": jac, "constraints": with_jacobian}, "SLSQP"
    yield "a constraint, no gradients", {"constraints": ball}, "SLSQP"
