"""Make the Q of a quadratic symmetric, and refuse one that is indefinite."""

from contextlib import suppress
from itertools import islice

import numpy as np

from .._core.arrays import some
from .._core.outcome import Halt
from .._core.vectors import Array, Product, inner, largest
from .._matrices.conjugate_gradients import conjugate_gradients
from .._matrices.hessian import Hessian, SparseHessian
from .._matrices.local import Dense, Matrix, Sparse

INDEFINITE = (
    "`Q` is not positive semidefinite, so the quadratic is not convex. Check its sign, add a "
    "multiple of the identity, or pass a plain function to look for a local minimum."
)
PROBE_STEPS = 30
TILE = 128
SAMPLE = 10_000  # entries
FEWEST_DIGITS, MOST_DIGITS = 4, 12  # of a matrix that was saved as text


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
    if len(Q) <= TILE and not some(Q != Q.T):
        return True
    tolerance = 1e-15 * largest(Q.diagonal())
    strips = (slice(first, first + TILE) for first in range(0, len(Q), TILE))
    return all(largest(Q[s.start :, s] - Q[s, s.start :].T) <= tolerance for s in strips)


def require_convex(Q: Matrix, H: Hessian | None, precision: float) -> float:
    """Prove convexity where a factor is affordable; elsewhere search for a counter-example.

    Return the negative curvature that had to be put down to rounding of the entries.
    """
    if _is_convex(Q, H, precision, 0.0):
        return 0.0
    if H is not None:
        # Independent errors of this size move an eigenvalue by about their size times sqrt(n).
        entries = Q.data.ravel() if isinstance(Q, Dense) else Q.data.data
        slack = 2 * Q.shape[0] ** 0.5 * _rounding_of(entries[:: 1 + entries.size // SAMPLE])
        if slack and _is_convex(Q, H.plus_diagonal(slack), precision, slack):
            return slack
    raise ValueError(INDEFINITE)


def _is_convex(Q: Matrix, H: Hessian | None, precision: float, slack: float) -> bool:
    n = Q.shape[0]
    if H is None:
        return not _finds_negative_curvature(Q.dot, n)
    if isinstance(H, SparseHessian) and _is_diagonally_dominant(H):
        return True
    if H.has_zeros and Q.data.diagonal().min() + slack < -precision * largest(H.diagonal):
        return False
    if H.factor_cost(n) == np.inf:
        return not _finds_negative_curvature(H.dot, n)
    try:
        H.factor(np.arange(n), max(1e-9, n * precision))
    except np.linalg.LinAlgError:
        return False
    return True


def _rounding_of(entries: Array) -> float:
    """Return the error in entries that were saved as float32, or to a few digits; else 0."""
    entries = entries[entries != 0]
    top = largest(entries)
    if not top:
        return 0.0
    decades = 10.0 ** np.floor(np.log10(np.abs(entries)))
    for digits in range(1, MOST_DIGITS):
        for quanta in (decades.max() * 10.0 ** (1 - digits), decades * 10.0 ** (1 - digits)):
            counts = entries / quanta
            if largest(counts - counts.round()) < 1e-3:
                # Fewer digits were written by hand, and mean what they say.
                return float(np.max(quanta)) / 2 if digits >= FEWEST_DIGITS else 0.0
    return top * 2.0**-24 if np.array_equal(entries, entries.astype(np.float32)) else 0.0


def _is_diagonally_dominant(H: SparseHessian) -> bool:
    return bool((abs(H.H) @ np.ones(H.H.shape[0]) <= 2 * (1 + 1e-12) * H.H.diagonal()).all())


def _finds_negative_curvature(dot: Product, n: int) -> bool:
    """Conjugate gradients from a random vector meet a direction of negative curvature early."""
    steepest, b = 0.0, np.random.default_rng(0).standard_normal(n)
    with suppress(Halt):  # the run then ends at the same limit
        for step in islice(conjugate_gradients(dot, b, lambda r: r), min(PROBE_STEPS, n)):
            curvature = step.curvature / inner(step.p, step.p)
            steepest = max(steepest, abs(curvature))
            if not curvature > 1e-6 * steepest or step.rz < 1e-20:
                return curvature < -1e-6 * steepest
    return False
