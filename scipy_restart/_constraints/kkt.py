"""Solve [[B + diag(stiffness), J'], [J, -diag(regularisation)]], as its parts allow."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from .._core.vectors import Array, Product
from .rows import Jacobian, dense

FOLDED = 1e-6  # the least regularisation at which a row can be added to B with few digits lost
FEW_ROWS = 30  # so many are cheaper in the border than in a sparse factor


class CompactHessian(NamedTuple):
    """The Hessian B = core - W' inv(middle) W, in a scaling that makes its diagonal about 1."""

    scale: Array
    core: Any  # a diagonal, a dense matrix or a CSR array
    W: Array | None = None
    middle: Array | None = None

    def product(self) -> Product:
        core, W = self.core, self.W
        if W is None:
            return (lambda v: core * v) if core.ndim == 1 else core.dot
        solve = _lu(self.middle)
        return lambda v: core * v - solve(W @ v) @ W


def factor(
    B: CompactHessian,
    J: Jacobian,
    free: Array,
    stiffness: Array,
    active: Array,
    regularisation: Array,
) -> Product:
    """Return a solver on the `free` variables and `active` rows, for the two parts joined.

    It returns NaN or raises LinAlgError if the matrix is singular.
    """
    J = J if active.size == J.shape[0] else J[active]
    J = J if free.size == J.shape[1] else J[:, free]
    is_dense = isinstance(B.core, np.ndarray) and B.core.ndim == 2
    if is_dense:
        H = B.core.take(free, axis=0).take(free, axis=1)
        H.reshape(-1)[:: free.size + 1] += stiffness
        return _dense(H, J, regularisation)
    return _bordered(B, J, free, stiffness, regularisation)


def _dense(H: Array, J: Jacobian, regularisation: Array) -> Product:
    n = len(H)
    is_folded = (regularisation > FOLDED) & (
        regularisation.size > n or not isinstance(J, np.ndarray)
    )
    folded, kept = np.flatnonzero(is_folded), np.flatnonzero(~is_folded)
    F, A = J[folded], dense(J[kept])
    if folded.size:
        H += dense(F.T @ (scipy.sparse.diags(1 / regularisation[folded]) @ F))
    K = np.zeros((n + kept.size, n + kept.size))
    K[:n, :n], K[n:, :n], K[:n, n:] = H, A, A.T
    K.reshape(-1)[n * (len(K) + 1) :: len(K) + 1] = -regularisation[kept]
    solve = _lu(K)
    if not folded.size:
        return solve

    def unfolded(r: Array) -> Array:
        result, rest = np.empty(r.size), r[n + folded] / regularisation[folded]
        found = solve(np.concatenate([r[:n] + F.T @ rest, r[n + kept]]))
        result[:n], result[n + kept] = found[:n], found[n:]
        result[n + folded] = F @ found[:n] / regularisation[folded] - rest
        return result

    return unfolded


def _bordered(
    B: CompactHessian, J: Jacobian, free: Array, stiffness: Array, regularisation: Array
) -> Product:
    """Long rows and the secant pairs would fill a sparse factor, so they form its border."""
    n, is_diagonal = free.size, B.core.ndim == 1
    is_long = np.ones(regularisation.size, bool)
    if not isinstance(J, np.ndarray) and regularisation.size > FEW_ROWS:
        is_long = np.diff(J.indptr) ** 2.0 > 100 * n
    long, short = np.flatnonzero(is_long), np.flatnonzero(~is_long)
    U, k = dense(J[long] if short.size else J), long.size
    if B.W is not None:
        U = np.concatenate([U, B.W if n == B.W.shape[1] else B.W.take(free, axis=1)])
    if k > n and is_diagonal:
        H = np.diag(B.core[free] + stiffness)
        return _dense(H if B.W is None else H - U[k:].T @ _lu(B.middle)(U[k:]), J, regularisation)

    if is_diagonal and not short.size:
        diagonal = B.core[free] + stiffness
        V, inner = U / diagonal, lambda v: v / diagonal
    else:
        core = None if is_diagonal else B.core[free][:, free]
        diagonal = np.append(
            stiffness + (B.core[free] if is_diagonal else 0), -regularisation[short]
        )
        inner = _sparse(core, J[short] if k else J, diagonal)
        V = inner(np.concatenate([U.T, np.zeros((short.size, len(U)))])).T
    schur = -(V[:, :n] @ U.T)
    schur[range(k), range(k)] -= regularisation[long]
    if B.middle is not None:
        schur[k:, k:] += B.middle
    outer = _lu(schur)

    def solve(r: Array) -> Array:
        first = np.concatenate([r[:n], r[n + short]])
        second = -(V @ first)
        second[:k] += r[n + long]
        second = outer(second)
        first, result = inner(first) - second @ V, np.empty(r.size)
        result[:n], result[n + short], result[n + long] = first[:n], first[n:], second[:k]
        return result

    return solve


def _sparse(H: Any, J: Jacobian, diagonal: Array) -> Product:
    """Factor [[H, J'], [J, 0]] plus the diagonal. H may be None, for 0."""
    J, index = scipy.sparse.csr_array(J), np.arange(diagonal.size)
    rows = index[J.shape[1] :].repeat(np.diff(J.indptr))
    parts = [(diagonal, index, index), (J.data, rows, J.indices), (J.data, J.indices, rows)]
    if H is not None:
        parts.append((H.data, index[: H.shape[0]].repeat(np.diff(H.indptr)), H.indices))
    data, i, j = map(np.concatenate, zip(*parts, strict=True))
    K = scipy.sparse.csc_matrix((data, (i, j)), (index.size, index.size))
    try:
        # Supernodes only cost time on matrices as thin as these.
        return splu(K, diag_pivot_thresh=0.01, relax=1, panel_size=1).solve  # type: ignore[no-any-return]
    except RuntimeError:
        raise np.linalg.LinAlgError from None


def _lu(symmetric: Any) -> Product:
    if not symmetric.size:
        return lambda r: r
    factors, pivots, _ = dgetrf(symmetric.T)
    return lambda r: dgetrs(factors, pivots, r)[0]
