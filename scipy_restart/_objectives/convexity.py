"""Make the Q of a quadratic symmetric, and refuse one that is indefinite."""

from __future__ import annotations

import numpy as np

from .._core.smooth import Array, largest
from .._matrices.hessian import Hessian, SparseHessian
from .._matrices.local import Dense, Matrix, Sparse

INDEFINITE = (
    "`Q` is not positive semidefinite, so the quadratic is not convex. Check its sign, add a "
    "multiple of the identity, or pass a plain function to look for a local minimum."
)
PROBE_STEPS = 30
TILE = 128


def symmetrised(Q: Matrix) -> Matrix:
    """Return (Q + Q') / 2, which has the same quadratic form."""
    data = Q.data
    if isinstance(Q, Dense):
        return Q if _is_symmetric(data) else Dense((data + data.T) / 2)
    if isinstance(Q, Sparse):
        return Sparse(((data + data.T) / 2).tocsc()) if (data != data.T).nnz else Q
    u, v = np.random.default_rng(0).standard_normal((2, Q.shape[0]))
    Qu, Qv = Q.dot(u), Q.dot(v)
    if abs(v @ Qu - u @ Qv) > 1e-5 * (np.linalg.norm(Qu) + np.linalg.norm(Qv)):
        raise ValueError("The LinearOperator `Q` is not symmetric. Pass (Q + Q.T) / 2.")
    return Q


def _is_symmetric(Q: Array) -> bool:
    """Compare up to rounding, in strips that stay in cache."""
    tolerance = 1e-15 * largest(Q.diagonal())
    strips = (slice(first, first + TILE) for first in range(0, len(Q), TILE))
    return all(largest(Q[s.start :, s] - Q[s, s.start :].T) <= tolerance for s in strips)


def require_convex(Q: Matrix, H: Hessian | None, precision: float) -> None:
    """Prove convexity where a factor is affordable; elsewhere search for a counter-example."""
    n = Q.shape[0]
    if isinstance(H, SparseHessian) and _is_diagonally_dominant(H):
        return
    if H is not None and Q.data.diagonal().min() < -precision * largest(H.diagonal):
        raise ValueError(INDEFINITE)
    if H is not None and H.factor_cost(n) < np.inf:
        try:
            H.factor(np.arange(n), max(1e-9, n * precision))
        except np.linalg.LinAlgError:
            raise ValueError(INDEFINITE) from None
    elif _finds_negative_curvature(Q):
        raise ValueError(INDEFINITE)


def _is_diagonally_dominant(H: SparseHessian) -> bool:
    return bool((abs(H.H) @ np.ones(H.H.shape[0]) <= 2 * (1 + 1e-12) * H.H.diagonal()).all())


def _finds_negative_curvature(Q: Matrix) -> bool:
    """Run conjugate gradients, which meet a direction of negative curvature early."""
    p = r = np.random.default_rng(0).standard_normal(Q.shape[0])
    scale = 0.0
    for _ in range(min(PROBE_STEPS, p.size)):
        Qp = Q.dot(p)
        curvature = float(p @ Qp / (p @ p))
        scale = max(scale, abs(curvature))
        if not curvature > 1e-6 * scale:
            return bool(curvature < -1e-6 * scale)
        r, previous = r - (r @ r) / (p @ Qp) * Qp, r
        if r @ r < 1e-20:
            break
        p = r + (r @ r) / (previous @ previous) * p
    return False
