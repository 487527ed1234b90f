"""Symmetric positive semidefinite matrices: products, and factors where they are affordable."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.blas import dtrsv
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._core.smooth import EPS, Array
from .local import CALL_COST, LARGEST_GRAM, SPARSE_ENTRY_COST

Product = Callable[[Array], Array]

SMALL_BAND = 4_000_000  # entries; a larger band must be within a few times the matrix itself


class Hessian:
    """Known by its products and its diagonal."""

    def __init__(self, dot: Product, diagonal: Array, product_cost: float) -> None:
        self.dot = dot
        self.product_cost = product_cost
        positive = diagonal > 0
        # A stand-in for zeros keeps the scaling finite.
        filler = diagonal.max() if positive.any() else 1.0
        self.diagonal = np.where(positive, diagonal, filler)

    def factor_cost(self, size: int) -> float:
        """Return the cost of `factor` on this many variables; inf if it is not allowed."""
        return np.inf

    def factor(self, free: Array, damping: Array | float) -> Product:
        """Return a solver for the block on `free`, plus `damping` times its diagonal.

        Raises LinAlgError if that is not positive definite.
        """
        raise NotImplementedError

    def restricted(self, free: Array) -> Product:
        """Return the product with the block on `free`."""
        padded = np.zeros(self.diagonal.size)

        def dot(v: Array) -> Array:
            padded[free] = v
            return self.dot(padded)[free]

        return dot

    def plus_diagonal(self, ridge: Array | float) -> Hessian:
        return Hessian(lambda v: self.dot(v) + ridge * v, self.diagonal + ridge, self.product_cost)


class DenseHessian(Hessian):
    def __init__(self, H: Array) -> None:
        super().__init__(H.dot, H.diagonal(), H.size)
        self.H = H if H.flags.c_contiguous else H.T

    def factor_cost(self, size: int) -> float:
        return size**3 / 18 + 25 * size**2 if size <= LARGEST_GRAM else np.inf

    def factor(self, free: Array, damping: Array | float) -> Product:
        whole = free.size == len(self.H)
        block = self.H.copy() if whole else self.H.take(free, axis=0).take(free, axis=1)
        block.reshape(-1)[:: free.size + 1] += damping * self.diagonal[free]
        # NumPy and SciPy each have a pool of BLAS threads, and the two fight when used in turn.
        # So NumPy factors, and SciPy does only the triangular solves, which use one thread.
        upper = np.linalg.cholesky(block.T).T
        return lambda v: dtrsv(upper, dtrsv(upper, v, trans=1), overwrite_x=1)

    def plus_diagonal(self, ridge: Array | float) -> Hessian:
        H = self.H.copy()
        H.reshape(-1)[:: len(H) + 1] += ridge
        return DenseHessian(H)


class SparseHessian(Hessian):
    """Factored as a band, whose size, unlike general fill, is known beforehand."""

    def __init__(self, H: Any) -> None:
        self.H = scipy.sparse.csr_array(H)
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

    def factor(self, free: Array, damping: Array | float) -> Product:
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


def damped_factor(H: Hessian, free: Array) -> Product | None:
    """Factor with the least damping that hides singularity and rounding."""
    for damping in (4 * EPS * (free.size + 100), 1e-9, 1e-6, 1e-3):
        try:
            return H.factor(free, damping)
        except np.linalg.LinAlgError:
            continue
    return None
