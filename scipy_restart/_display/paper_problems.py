"""Random instances of the paper's lasso and box QP."""

import numpy as np

from .._core.vectors import Array


def lasso(m: int, n: int, nonzeros: int, seed: int = 0) -> tuple[Array, Array]:
    """Return a Gaussian A, and b = A x + noise for a sparse x. The paper's weight is 1."""
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((m, n)), np.zeros(n)
    x[rng.choice(n, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return A, A @ x + rng.normal(0, 0.1**0.5, m)


def box_qp(seed: int = 0) -> tuple[Array, Array]:
    """Return Q and q for n = 500: L is 1, mu is 1e-7, and about 70 of the bounds +-1 are active.

    The paper does not give its distribution. This Q has the squared uniform spectrum that B'B
    has, roughly, for a square Gaussian B.
    """
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((500, 500)))[0]
    root = basis * np.linspace(1, 1e-7**0.5, 500)
    return root @ root.T, 0.026 * rng.standard_normal(500)
