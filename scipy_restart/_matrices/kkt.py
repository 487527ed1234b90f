"""Solve [[B + diag(stiffness), J'], [J, -diag(regularisation)]], as its parts allow."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from .._core.vectors import Array, Product, largest

Jacobian = Any  # an array, or a CSR array

FOLDED = 1e-6  # the least regularisation at which a row can be added to B with few digits lost
DENSE_SYSTEM = 120  # variables and rows, up to which a dense factor is the fastest
FILLED = 0.2  # of a dense Jacobian's entries: with fewer, it is factored as a sparse one
SYMMETRIC = {"SymmetricMode": True}
MOST_REFINEMENTS, REFINED_TO = 3, 1e-6
FEW_ROWS = 30  # so many are cheaper in the border than in a sparse factor


class CompactHessian(NamedTuple):
    """The Hessian B = core - W' inv(middle) W, in a scaling that makes its diagonal about 1."""

    scale: Array
    core: Any  # a diagonal, a dense matrix or a CSR array
    W: Array | None = None
    middle: Array | None = None

    @property
    def diagonal(self) -> Array:
        """That of the core."""
        return self.core if self.core.ndim == 1 else self.core.diagonal()

    def block(self, free: Array) -> Array:
        if self.core.ndim == 1:
            H = np.diag(self.core[free])
        elif isinstance(self.core, np.ndarray):
            H = self.core.take(free, axis=0).take(free, axis=1)
        else:
            H = (
                self.core.toarray()[np.ix_(free, free)]
                if self.scale.size <= DENSE_SYSTEM
                else self.core[free][:, free].toarray(order="C")
            )
        if self.W is not None:
            H -= self.W[:, free].T @ _lu(self.middle)(self.W[:, free])
        return np.ascontiguousarray(H)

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
    is_definite: bool = False,
) -> Product:
    """Return a solver on the `free` variables and `active` rows, for the two parts joined.

    If it `is_definite`, both diagonals are clear of rounding, and no pivoting is needed.
    It returns NaN or raises LinAlgError if the matrix is singular.
    """
    J = J if active.size == J.shape[0] else J[active]
    J = J if free.size == J.shape[1] else J[:, free]
    is_dense = isinstance(B.core, np.ndarray) and B.core.ndim == 2
    n, m = free.size, active.size
    if (
        not is_dense
        and isinstance(J, np.ndarray)
        and m > FEW_ROWS
        and np.count_nonzero(J) < FILLED * J.size
    ):
        J = scipy.sparse.csr_array(J)
    if is_dense or n + m <= DENSE_SYSTEM or (m > n and isinstance(J, np.ndarray)):
        H = B.block(free)
        H.reshape(-1)[:: n + 1] += stiffness
        return _dense(H, J, regularisation)
    return _bordered(B, J, free, stiffness, regularisation, is_definite)


def _dense(H: Array, J: Jacobian, regularisation: Array) -> Product:
    n = len(H)
    is_folded = (regularisation > FOLDED) & (
        regularisation.size > n or not isinstance(J, np.ndarray)
    )
    folded, kept = np.flatnonzero(is_folded), np.flatnonzero(~is_folded)
    F, A = J[folded], dense(J[kept])
    if folded.size:
        H += dense(F.T @ (scipy.sparse.diags(1 / regularisation[folded]) @ F))
    solve = (_compressed if kept.size > 2 * n > 0 else _whole)(H, A, regularisation[kept])
    if not folded.size:
        return solve

    def unfolded(r: Array) -> Array:
        result, rest = np.empty(r.size), r[n + folded] / regularisation[folded]
        found = solve(np.concatenate([r[:n] + F.T @ rest, r[n + kept]]))
        result[:n], result[n + kept] = found[:n], found[n:]
        result[n + folded] = F @ found[:n] / regularisation[folded] - rest
        return result

    return unfolded


def _whole(H: Array, A: Array, regularisation: Array) -> Product:
    n, size = len(H), len(H) + len(A)
    K = np.zeros((size, size))
    K[:n, :n], K[n:, :n], K[:n, n:] = H, A, A.T
    K.reshape(-1)[n * (size + 1) :: size + 1] = -regularisation
    return _lu(K)


def _compressed(H: Array, A: Array, regularisation: Array) -> Product:
    """Many stiff rows amount to as many as there are variables, by a QR decomposition."""
    n, roots = len(H), np.sqrt(regularisation)
    Q, R = np.linalg.qr(A / roots[:, None])
    solve = _whole(H, R, np.ones(n))

    def expanded(r: Array) -> Array:
        rest = r[n:] / roots
        found = solve(np.append(r[:n], along := rest @ Q))
        return np.append(found[:n], (Q @ (found[n:] + along) - rest) / roots)

    return expanded


def _bordered(
    B: CompactHessian,
    J: Jacobian,
    free: Array,
    stiffness: Array,
    regularisation: Array,
    is_definite: bool,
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

    if is_diagonal and not short.size:
        diagonal = B.core[free] + stiffness
        V, inner = U / diagonal, lambda v: v / diagonal
    else:
        core = None if is_diagonal else B.core if n == B.scale.size else B.core[free][:, free]
        diagonal = np.append(
            stiffness + (B.core[free] if is_diagonal else 0), -regularisation[short]
        )
        inner = _sparse(core, J[short] if k else J, diagonal, is_definite)
        V = inner(np.concatenate([U.T, np.zeros((short.size, len(U)))])).T
    if not len(U):
        return inner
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


def _sparse(H: Any, J: Jacobian, diagonal: Array, is_definite: bool) -> Product:
    """Factor [[H, J'], [J, 0]] plus the diagonal. H may be None, for 0."""
    J, index = scipy.sparse.csr_array(J), np.arange(diagonal.size)
    rows = index[J.shape[1] :].repeat(np.diff(J.indptr))
    parts = [(diagonal, index, index), (J.data, rows, J.indices), (J.data, J.indices, rows)]
    if H is not None:
        parts.append((H.data, index[: H.shape[0]].repeat(np.diff(H.indptr)), H.indices))
    data, i, j = map(np.concatenate, zip(*parts, strict=True))
    K = scipy.sparse.csc_matrix((data, (i, j)), (index.size, index.size))
    if not is_definite:
        return _superlu(K, diag_pivot_thresh=0.01)
    try:
        solvers = [_superlu(K, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=SYMMETRIC)]
    except np.linalg.LinAlgError:
        return _superlu(K, diag_pivot_thresh=0.01)

    def refined(r: Array) -> Array:
        found = solvers[-1](r)
        for _ in range(MOST_REFINEMENTS):
            found += (change := solvers[-1](r - K @ found))
            if largest(change) <= REFINED_TO * largest(found) or len(solvers) > 1:
                return found
        solvers.append(_superlu(K, diag_pivot_thresh=0.01))  # the diagonal pivots were unstable
        return refined(r)

    return refined


def _superlu(K: Any, **options: Any) -> Product:
    try:
        # Supernodes only cost time on matrices as thin as these.
        return splu(K, relax=1, panel_size=1, **options).solve  # type: ignore[no-any-return]
    except RuntimeError:
        raise np.linalg.LinAlgError from None


def _lu(symmetric: Any) -> Product:
    if not symmetric.size:
        return lambda r: r
    factors, pivots, _ = dgetrf(symmetric.T)
    return lambda r: dgetrs(factors, pivots, r)[0]


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    """Return diag(rows) @ matrix @ diag(columns), dense or sparse as it came."""
    if isinstance(matrix, np.ndarray):
        result = matrix * columns
        result *= rows[:, None]
        return result
    data = matrix.data * columns[matrix.indices] * rows.repeat(np.diff(matrix.indptr))
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def row_norms(J: Jacobian, scale: Array) -> Array:
    return np.sqrt((J * J) @ scale**2)
