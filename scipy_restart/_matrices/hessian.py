"""Symmetric positive semidefinite matrices: products, and factors where they are affordable."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._core.arrays import Coefficient, is_array
from .._core.term import NormHessian
from .._core.vectors import EPS, Array, Product
from .local import CALL_COST, LARGEST_GRAM, SPARSE_ENTRY_COST

JACOBI_SHARE = 0.01  # of the diagonal: enough to tame columns in raw units
WOODBURY = 1e-8  # the least ridge, over the diagonal, at which that formula keeps enough digits
ONE_THREAD = 120  # variables; OpenBLAS factors no more than these without its threads
SMALL_BAND = 4_000_000  # entries; a larger band must be within a few times the matrix itself


class Hessian:
    """Known by its products and its diagonal."""

    has_short_rows = False
    entries: Array | None = None  # if it is held dense
    matrix: Any = None  # dense or sparse, if it is held at all

    def __init__(
        self, dot: Product, diagonal: Array, product_cost: float, spared: Coefficient = 0.0
    ) -> None:
        """So much of the diagonal is `spared` from the preconditioner of conjugate gradients."""
        self.dot, self.product_cost = dot, product_cost
        self.diagonal = self.own_diagonal = diagonal
        self.has_zeros = np.count_nonzero(diagonal > 0) < diagonal.size
        if self.has_zeros:  # a stand-in for zeros keeps the scaling finite
            self.diagonal = np.where(diagonal > 0, diagonal, max(diagonal.max(), 0) or 1.0)
        self.preconditioner = self.diagonal - spared if is_array(spared) else self.diagonal

    def factor_cost(self, size: int) -> float:
        """Return the cost of `factor` on this many variables; inf if it is not allowed."""
        return np.inf

    def can_factor(self, free: Array, norms: NormHessian | None) -> bool:
        return norms is None and self.factor_cost(free.size) < np.inf

    def factor(
        self, free: Array, damping: Coefficient, norms: NormHessian | None = None
    ) -> Product:
        """Return a solver for the block on `free`, plus `norms` and `damping` times its diagonal.

        Raises LinAlgError if that is not positive definite.
        """
        raise NotImplementedError

    def restricted(self, free: Array) -> Product:
        """Return the product with the block on `free`."""
        if free.size == self.diagonal.size:
            return self.dot
        padded = np.zeros(self.diagonal.size)

        def dot(v: Array) -> Array:
            padded[free] = v
            return self.dot(padded)[free]

        return dot

    def plus_diagonal(self, ridge: Array | float) -> Hessian:
        return _shifted(self, ridge)


class LowRankHessian(Hessian):
    def plus_diagonal(self, ridge: Array | float) -> Hessian:
        """Most eigenvalues then equal the ridge, and Jacobi's method would spread them."""
        return _shifted(self, ridge, (1 - JACOBI_SHARE) * self.own_diagonal)


def _shifted(H: Hessian, ridge: Array | float, spared: Coefficient = 0.0) -> Hessian:
    return Hessian(lambda v: H.dot(v) + ridge * v, H.own_diagonal + ridge, H.product_cost, spared)


class WideHessian(Hessian):
    """C'C + diag(ridge), for a C with few rows. With a ridge, Woodbury's formula factors it."""

    def __init__(self, C: Array, ridge: Array | float = 0.0, squares: Array | None = None) -> None:
        self.C, self.ridge = C, ridge * np.ones(C.shape[1])
        self.squares = np.einsum("ij,ij->j", C, C) if squares is None else squares
        super().__init__(lambda v: C @ v @ C + ridge * v, self.squares + ridge, 2 * C.size)
        self.is_definite = bool((self.ridge > WOODBURY * self.squares).all())

    def factor_cost(self, size: int) -> float:
        m = len(self.C)
        return size * m * (m / 8 + 6) + m**3 / 18 if self.is_definite else np.inf

    def factor(
        self, free: Array, damping: Coefficient, norms: NormHessian | None = None
    ) -> Product:
        roots = self.ridge[free] ** -0.5
        C = (self.C if free.size == self.ridge.size else self.C.take(free, axis=1)) * roots
        upper = cholesky(C @ C.T + np.eye(len(C)))
        return lambda v: roots * (roots * v - cholesky_solve(upper, C @ (roots * v)) @ C)

    def plus_diagonal(self, ridge: Array | float) -> Hessian:
        return WideHessian(self.C, self.ridge + ridge, self.squares)


class DenseHessian(Hessian):
    def __init__(self, H: Array) -> None:
        super().__init__(H.dot, H.diagonal(), H.size)
        self.H = self.entries = self.matrix = H if H.flags.c_contiguous else H.T

    def factor_cost(self, size: int) -> float:
        return size**3 / 18 + 25 * size**2 if size <= LARGEST_GRAM else np.inf

    def can_factor(self, free: Array, norms: NormHessian | None) -> bool:
        return free.size <= LARGEST_GRAM

    def factor(
        self, free: Array, damping: Coefficient, norms: NormHessian | None = None
    ) -> Product:
        whole = free.size == len(self.H)
        block = self.H.copy() if whole else self.H.take(free, axis=0).take(free, axis=1)
        block.reshape(-1)[:: free.size + 1] += damping * self.diagonal[free]
        if norms is not None:
            blocks, u, stiffness = norms
            block -= (blocks[:, None] == blocks) * np.outer(stiffness * u, u)
            block.reshape(-1)[:: free.size + 1] += (1 + damping) * norms.stiffness
        upper = cholesky(block)
        return lambda v: cholesky_solve(upper, v)

    def plus_diagonal(self, ridge: Array | float) -> Hessian:
        H = self.H.copy()
        H.reshape(-1)[:: len(H) + 1] += ridge
        return DenseHessian(H)


class SparseHessian(Hessian):
    """Factored as a band, whose size, unlike general fill, is known beforehand."""

    has_short_rows = True

    def __init__(self, H: Any) -> None:
        self.H = self.matrix = scipy.sparse.csr_array(H)
        super().__init__(self.H.dot, self.H.diagonal(), SPARSE_ENTRY_COST * self.H.nnz)

    @cached_property
    def _entries(self) -> Any:
        return self.H.tocoo()

    @cached_property
    def _band(self) -> tuple[Array, int]:
        """Return each variable's place in an order that makes the band narrow, and its width."""
        entries = self._entries
        orders = np.arange(self.H.shape[0]), reverse_cuthill_mckee(self.H, symmetric_mode=True)
        places = [np.argsort(order) for order in orders]
        widths = [int((p[entries.row] - p[entries.col]).max(initial=0)) for p in places]
        return places[np.argmin(widths)], min(widths)

    def factor_cost(self, size: int) -> float:
        width = min(self._band[1], size) + 1
        if size * width > max(SMALL_BAND, 4 * self.H.nnz):
            return np.inf
        return size * (width**2 / 3 + 30 * width + 500) + 300 * CALL_COST

    def factor(
        self, free: Array, damping: Coefficient, norms: NormHessian | None = None
    ) -> Product:
        order = np.argsort(self._band[0][free], kind="stable")
        place = np.full(self.diagonal.size, -1)
        place[free[order]] = np.arange(free.size)
        row, column = place[self._entries.row], place[self._entries.col]
        kept = ((row >= column) & (column >= 0)).nonzero()[0]
        below = row[kept] - column[kept]
        band = np.zeros((below.max(initial=0) + 1, free.size), order="F")
        band[below, column[kept]] = self._entries.data[kept]
        band[0] += (damping * self.diagonal[free])[order]
        band = scipy.linalg.cholesky_banded(band, True, lower=True, check_finite=False)

        def solve(v: Array) -> Array:
            result = np.empty(v.size)
            result[order] = scipy.linalg.cho_solve_banded((band, True), v[order], False, False)
            return result

        return solve

    def restricted(self, free: Array) -> Product:
        return self.H[free][:, free].dot

    def plus_diagonal(self, ridge: Array | float) -> Hessian:
        return SparseHessian(self.H + scipy.sparse.diags(ridge * np.ones(self.H.shape[0])))


class RepeatedHessian(Hessian):
    """The same Hessian for each of the `width` columns of a matrix x."""

    def __init__(self, single: Hessian, width: int) -> None:
        self.single, self.width = single, width
        cost = single.product_cost * (1 + width / 8)
        super().__init__(self._dot, single.diagonal.repeat(width), cost)

    def _dot(self, v: Array) -> Array:
        return self.single.dot(v.reshape(-1, self.width)).reshape(-1)

    def factor_cost(self, size: int) -> float:
        return 8 * self.single.factor_cost(size // self.width)

    def can_factor(self, free: Array, norms: NormHessian | None) -> bool:
        """Tell whether whole rows are free, each a block of its own."""
        if self.single.entries is None or norms is None or free.size % self.width:
            return False
        rows = (free // self.width).reshape(-1, self.width)
        blocks = norms.blocks.reshape(-1, self.width)
        is_aligned = (rows == rows[:, :1]).all() and (blocks == blocks[:, :1]).all()
        return bool(is_aligned and np.unique(blocks[:, 0]).size == len(blocks))

    def factor(
        self, free: Array, damping: Coefficient, norms: NormHessian | None = None
    ) -> Product:
        """Each block is a multiple of I less a rank of one, so Woodbury's formula applies."""
        assert norms is not None and self.single.entries is not None
        rows, stiffness = free[:: self.width] // self.width, norms.stiffness[:: self.width]
        U, block = norms.u.reshape(-1, self.width), self.single.entries.take(rows, 0).take(rows, 1)
        diagonal = self.single.diagonal[rows] + stiffness
        block.reshape(-1)[:: rows.size + 1] += stiffness + damping * diagonal
        inverse, roots = np.linalg.inv(block), np.sqrt(stiffness)[:, None]
        U = U * roots
        upper = cholesky((1 + damping) * np.eye(rows.size) - inverse * (U @ U.T))

        def solve(v: Array) -> Array:
            D = inverse @ v.reshape(U.shape)
            radial = cholesky_solve(upper, (U * D).sum(axis=1))
            return (D + inverse @ (U * radial[:, None])).reshape(-1)

        return solve

    def plus_diagonal(self, ridge: Array | float) -> Hessian:
        if np.ndim(ridge):
            return super().plus_diagonal(ridge)
        return RepeatedHessian(self.single.plus_diagonal(ridge), self.width)


def cholesky(block: Array) -> Array:
    """Return the upper factor, in Fortran order. The block may be overwritten."""
    # NumPy and SciPy each have a pool of BLAS threads, and the two fight when used in turn. So
    # SciPy, which has less overhead, does only what runs on one thread.
    if len(block) > ONE_THREAD:
        return np.linalg.cholesky(block.T).T
    upper, failure = dpotrf(block.T, overwrite_a=1, clean=0)
    if failure:
        raise np.linalg.LinAlgError
    return upper


def cholesky_solve(upper: Array, v: Array) -> Array:
    return dtrsv(upper, dtrsv(upper, v, trans=1), overwrite_x=1)


def damped_factor(
    H: Hessian, free: Array, norms: NormHessian | None = None, least: float = 0.0
) -> Product | None:
    """Factor with the least damping that hides singularity and rounding."""
    for damping in (4 * EPS * (free.size + 100), 1e-9, 1e-6, 1e-3):
        try:
            return H.factor(free, max(damping, least), norms)
        except np.linalg.LinAlgError:
            continue
    return None
