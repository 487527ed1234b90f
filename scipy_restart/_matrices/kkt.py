"""Solve [[B + diag(stiffness), J'], [J, -diag(regularisation)]], as its parts allow."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgetrf, dgetrs

from .._core.deadline import halt_if_late
from .._core.vectors import Array, Product
from .banded import Banded
from .jacobians import Jacobian, dense, scaled
from .local import CALL_COST, LARGEST_GRAM
from .normal import DAMPING, WIDEST_BAND, NormalEquations
from .quasidefinite import Quasidefinite, separator, sparse_system

FOLDED = 1e-6  # the least regularisation at which a row can be added to B with few digits lost
DENSE_SYSTEM = 120  # variables and rows, up to which a dense factor is the fastest
FILLED = 0.2  # of a dense Jacobian's entries: with fewer, it is factored as a sparse one
REDUNDANT = 5e-10  # a singular value of rows of norm 1: below it, either does for the other
SHORT_ROW = 8  # entries; the normal equations of longer ones take too much room to set up
FEW_ROWS = 30  # so many are cheaper in the border than in a sparse factor


class CompactHessian(NamedTuple):
    """The Hessian B = core - W' inv(middle) W, in a scaling that makes its diagonal about 1."""

    scale: Array
    core: Any  # a diagonal, a dense matrix or a CSR array
    W: Array | None = None
    middle: Array | None = None
    is_convex: bool = True

    @property
    def diagonal(self) -> Array:
        """That of the core."""
        return self.core if self.core.ndim == 1 else self.core.diagonal()

    @property
    def whole_diagonal(self) -> Array:
        if self.W is None:
            return self.diagonal
        return self.diagonal - np.einsum("ij,ij->j", self.W, _lu(self.middle)(self.W))

    def rescaled(self, scale: Array) -> CompactHessian:
        ratio, core = scale / self.scale, self.core
        core = core * ratio**2 if core.ndim == 1 else scaled(core, ratio, ratio)
        return self._replace(scale=scale, core=core, W=None if self.W is None else self.W * ratio)

    def block(self, free: Array | None) -> Array:
        """Return a dense copy of the part on these variables; with None, the whole to read."""
        H, W = self.core, self.W
        if free is not None:
            W = None if W is None else W[:, free]
            if H.ndim == 1:
                H = H[free]
            else:
                H = H.take(free, 0).take(free, 1) if isinstance(H, np.ndarray) else H[free][:, free]
        H = np.diag(H) if H.ndim == 1 else dense(H)
        return np.ascontiguousarray(H if W is None else H - W.T @ _lu(self.middle)(W))

    def product(self) -> Product:
        core, W = self.core, self.W
        own: Product = (lambda v: core * v) if core.ndim == 1 else core.dot
        if W is None:
            return own
        solve = _lu(self.middle)
        return lambda v: own(v) - solve(W @ v) @ W


def factor_cost(B: CompactHessian, J: Jacobian) -> float:
    """Return about that of a factor, in entries of a dense product; inf if it would not fit."""
    (m, n), border = J.shape, 0 if B.W is None else len(B.W)
    is_full = isinstance(B.core, np.ndarray) and B.core.ndim == 2
    if isinstance(J, np.ndarray):
        block, entries = n if is_full else min(m + border, n), J.size
        cost = (m + border) * n * (block / 8 + 10)
    else:
        is_long = _long_rows(J)
        core, border = None if B.core.ndim == 1 else B.core, border + int(is_long.sum())
        block = n if is_full else separator(core, J[~is_long] if is_long.any() else J)
        block, entries = min(block + border, n), J.nnz
        cost = (m + n) * (500 + 60 * (border + min(block - border, WIDEST_BAND))) + (
            0 if is_full else 2 * (block - border) ** 3
        )
    return (
        cost + block**3 / 18 + 30 * entries + 300 * CALL_COST if block <= LARGEST_GRAM else math.inf
    )


def _long_rows(J: Any) -> Array:
    return np.diff(J.indptr) ** 2.0 > 100 * J.shape[1]


class KKT:
    """The systems of one B and J. Long rows and the secant pairs form a border of dense columns."""

    def __init__(
        self, B: CompactHessian, J: Jacobian, order: Array | None = None, folds: bool = False
    ) -> None:
        """`order` is that of an earlier sparse factor with much the same pattern.

        If it `folds`, all variables have to be free, and no regularisation may be tiny.
        """
        (m, n), self.B, self.folds = J.shape, B, folds
        is_full = isinstance(B.core, np.ndarray) and B.core.ndim == 2
        self.is_dense = is_full or n + m <= DENSE_SYSTEM
        if isinstance(J, np.ndarray) and not self.is_dense and m > FEW_ROWS:
            J = scipy.sparse.csr_array(J) if np.count_nonzero(J) < FILLED * J.size else J
        self.J, self.order, self.whole = J, order, None
        if n + m <= DENSE_SYSTEM:
            self.whole = _joined(B.block(None), dense(J))
            return
        self.is_long = np.ones(m, bool)
        if not isinstance(J, np.ndarray) and m > FEW_ROWS:
            self.is_long = _long_rows(J)

    @cached_property
    def _sparse(self) -> Banded | NormalEquations | Quasidefinite:
        core, J = self.B.core, self.J[~self.is_long] if self.is_long.any() else self.J
        short = scipy.sparse.csr_array(J) if isinstance(J, np.ndarray) else J
        if self.folds and np.sum(np.diff(short.indptr) ** 2.0) <= SHORT_ROW * short.nnz:
            return NormalEquations(None if core.ndim == 1 else core, short)
        system = sparse_system(
            None if core.ndim == 1 else core, short, self.order, self.B.is_convex
        )
        self.order = system.order
        return system

    def factor(
        self,
        free: Array,
        stiffness: Array,
        active: Array,
        regularisation: Array,
        floor: float = 0.0,
    ) -> Product:
        """Return a solver on the `free` variables and `active` rows, for the two parts joined.

        A sparse factor is taken with both diagonals further from 0 by `floor`. The solver returns
        NaN, or LinAlgError is raised, if the matrix is singular.
        """
        halt_if_late()
        if self.whole is not None:
            used = np.concatenate([free, active + self.B.scale.size])
            K = self.whole.take(used, axis=0).take(used, axis=1)
            K.reshape(-1)[:: used.size + 1] += np.concatenate([stiffness, -regularisation])
            return _lu(K)
        B, n, is_long = self.B, free.size, self.is_long[active]
        if self.is_dense or np.count_nonzero(is_long) > n:
            H = B.block(free)
            H.reshape(-1)[:: n + 1] += stiffness
            return _dense(H, self._part(active, free), regularisation, FOLDED * (not self.folds))
        long, short = np.flatnonzero(is_long), np.flatnonzero(~is_long)
        own = B.core[free] if B.core.ndim == 1 else 0
        diagonal = np.append(stiffness + own, -regularisation[short])
        if B.core.ndim == 1 and not short.size:
            inner: Product = lambda v: (v.T / diagonal).T  # noqa: E731
        else:
            used = np.append(free, B.scale.size + np.cumsum(~self.is_long)[active[short]] - 1)
            steadying = np.repeat([floor, -floor], [n, short.size])
            inner = self._sparse.factor(
                used, diagonal, steadying, None if B.is_convex else short.size
            )
        if B.W is None and not long.size:
            return inner
        U, k = dense(self._part(active[long], free)), long.size
        if B.W is not None:
            U = np.concatenate([U, B.W if n == B.W.shape[1] else B.W.take(free, axis=1)])
        V = inner(np.concatenate([U.T, np.zeros((short.size, len(U)))]) if short.size else U.T).T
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

    def factor_exactly(self, free: Array, stiffness: Array, active: Array) -> Product:
        """Return a solver without regularisation, on an orthonormal basis of the rows.

        Rows at an angle s have a Schur complement of s^2, which any regularisation would swamp.
        """
        H, n = self.B.block(free), free.size
        H.reshape(-1)[:: n + 1] += stiffness
        U, angles, basis = np.linalg.svd(dense(self._part(active, free)), full_matrices=False)
        is_own = angles > REDUNDANT
        mixing = U[:, is_own] / angles[is_own]
        solve = _lu(_joined(H, basis[is_own]))

        def unmixed(r: Array) -> Array:
            found = solve(np.append(r[:n], r[n:] @ mixing))
            return np.append(found[:n], mixing @ found[n:])

        return unmixed

    def _part(self, rows: Array, columns: Array) -> Jacobian:
        J = self.J if rows.size == self.J.shape[0] else self.J[rows]
        return J if columns.size == J.shape[1] else J[:, columns]


def _dense(H: Array, J: Jacobian, regularisation: Array, least: float) -> Product:
    """Rows whose regularisation is above the `least` are added to H."""
    n = len(H)
    is_worth_it = regularisation.size > n or not isinstance(J, np.ndarray)
    is_folded = (regularisation > least) & is_worth_it
    folded, kept = np.flatnonzero(is_folded), np.flatnonzero(~is_folded)
    F, A = J[folded] if kept.size else J, dense(J[kept])
    if folded.size:
        roots = regularisation[folded] ** -0.5
        weighted = F * roots[:, None] if isinstance(F, np.ndarray) else scaled(F, roots, np.ones(n))
        H += dense(weighted.T @ weighted)
        H.reshape(-1)[:: n + 1] *= 1 + DAMPING
    solve = (_compressed if kept.size > 2 * n > 0 else _whole)(H, A, regularisation[kept])
    if not folded.size:
        return solve

    def all_unfolded(r: Array) -> Array:
        z = solve(r[:n] + F.T @ (r[n:] / regularisation))
        return np.concatenate([z, (F @ z - r[n:]) / regularisation])

    def unfolded(r: Array) -> Array:
        result, rest = np.empty(r.size), r[n + folded] / regularisation[folded]
        found = solve(np.concatenate([r[:n] + F.T @ rest, r[n + kept]]))
        result[:n], result[n + kept] = found[:n], found[n:]
        result[n + folded] = F @ found[:n] / regularisation[folded] - rest
        return result

    return unfolded if kept.size else all_unfolded


def _joined(H: Array, A: Array) -> Array:
    n, size = len(H), len(H) + len(A)
    K = np.zeros((size, size))
    K[:n, :n], K[n:, :n], K[:n, n:] = H, A, A.T
    return K


def _whole(H: Array, A: Array, regularisation: Array) -> Product:
    K = _joined(H, A)
    K.reshape(-1)[len(H) * (len(K) + 1) :: len(K) + 1] = -regularisation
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


def _lu(symmetric: Any) -> Product:
    if not symmetric.size:
        return lambda r: r
    factors, pivots, _ = dgetrf(symmetric.T)
    return lambda r: dgetrs(factors, pivots, r)[0]
