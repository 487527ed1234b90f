"""Random instances of the paper's lasso and box QP."""

from __future__ import annotations

import numpy as np

from ._smooth import Array


def lasso(m: int, n: int, nonzeros: int, seed: int = 0) -> tuple[Array, Array]:
    """Return a Gaussian A, and b = A x + noise for a sparse x. The paper's weight is 1."""
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((m, n)), np.zeros(n)
    x[rng.choice(n, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return A, A @ x + rng.normal(0, 0.1**0.5, m)


def quadratic_form(n: int, condition: float, seed: int = 0) -> Array:
    """Return a random Q whose eigenvalues fall geometrically from 1 to 1 / condition."""
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]
    root = basis * np.geomspace(1, 1 / condition, n) ** 0.5
    return np.asarray(root @ root.T)


def box_qp(n: int, condition: float, active: int, seed: int = 0) -> tuple[Array, Array]:
    """Return Q and q for the box [-1, 1], with about `active` bounds active at the solution."""
    Q, rng = quadratic_form(n, condition, seed), np.random.default_rng(seed + 1)
    x, multipliers = rng.uniform(-1, 1, n), np.zeros(n)
    x[:active] = rng.choice([-1.0, 1.0], active)
    multipliers[:active] = x[:active] * rng.exponential(condition**-0.75, active)
    return Q, -Q @ x - multipliers
