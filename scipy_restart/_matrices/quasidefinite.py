"""Sparse LDL' factors of [[H, J'], [J, -D]], in an order that is found once.

Where H and D are definite, any order of diagonal pivots will do (Vanderbei). Iterative refinement
mends their rounding, and where it cannot, SuperLU pivots.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from .._core.vectors import Array, Product, largest
from .banded import NARROW, Banded, band_order

UNPIVOTED = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
MOST_REFINEMENTS, REFINED_TO = 4, 1e-6
NUDGES = 0.0, 1e-10, 1e-8, 1e-6  # of a diagonal of size 1, away from a pivot that has cancelled
HUB = 100  # entries; minimum degree is slow on fuller columns, which belong last anyway


class NotConvex(np.linalg.LinAlgError):
    """H curves downwards in the null space of J."""


def sparse_system(H: Any, J: Any, order: Array | None, is_convex: bool) -> Banded | Quasidefinite:
    """Both are CSR arrays; H may be None, for 0. A band cannot tell whether it is convex."""
    data, i, j = _entries(H, J)
    if is_convex and np.bincount(i).max() <= NARROW:
        places, width = band_order(i, j, sum(J.shape))
        if width <= NARROW:
            return Banded(data, i, j, places, width)
    return Quasidefinite(data, i, j, order)


def separator(H: Any, J: Any) -> int:
    """Return about the most variables that a factor joins into a dense block."""
    _, i, j = _entries(H, J)
    is_hub = _hubs(i, sum(J.shape))
    kept = ~(is_hub[i] | is_hub[j])
    places, width = band_order(i[kept], j[kept], is_hub.size)
    # The rows are eliminated first, so only the variables within the band count.
    variables = np.sort(places[: J.shape[1]])
    crowd = np.searchsorted(variables, variables + width) - np.arange(variables.size)
    return int(np.count_nonzero(is_hub) + crowd.max())


def _entries(H: Any, J: Any) -> tuple[Array, Array, Array]:
    """Return those of the whole matrix with their rows and columns, and zeros on the diagonal."""
    n, index = J.shape[1], np.arange(sum(J.shape))
    rows = index[n:].repeat(np.diff(J.indptr))
    parts = [(0.0 * index, index, index), (J.data, rows, J.indices), (J.data, J.indices, rows)]
    if H is not None:
        parts.append((H.data, index[:n].repeat(np.diff(H.indptr)), H.indices))
    data, i, j = map(np.concatenate, zip(*parts, strict=True))
    return data, i, j


class Quasidefinite:
    def __init__(self, data: Array, i: Array, j: Array, order: Array | None) -> None:
        index = np.arange(size := int(i.max()) + 1)
        is_known = order is not None and order.size == size
        self.order: Array = order if is_known else minimum_degree(i, j, size)  # type: ignore[assignment]
        self.places = np.argsort(self.order)
        self.K = K = _square(data, self.places[i], self.places[j], size)
        self.columns = index.repeat(np.diff(K.indptr))
        self.on_diagonal = np.flatnonzero(K.indices == self.columns)

    def factor(
        self, used: Array, diagonal: Array, steadying: Array, negative: int | None
    ) -> Product:
        """Return a solver on the `used` entries, with this added diagonal.

        `steadying` is added to the diagonal of the factor alone, to keep its pivots from 0. If the
        `negative` eigenvalues are to be counted, and may be more, NotConvex is raised.
        """
        places = self.places[used]
        K = self._matrix(places, diagonal)
        if negative is not None:
            solvers = [self._convex(places, diagonal + steadying, negative).solve]
        elif lu := unpivoted(
            self._matrix(places, diagonal + steadying) if np.any(steadying) else K
        ):
            solvers = [lu.solve]
        else:
            solvers = [np.zeros_like, _superlu(K, diag_pivot_thresh=0.01).solve]

        def solve(r: Array) -> Array:
            whole = np.zeros((K.shape[0], *r.shape[1:]))
            whole[places] = r
            while True:  # a call of itself would keep the factor alive in a cycle
                found = solvers[-1](whole)
                for _ in range(MOST_REFINEMENTS):
                    found += (change := solvers[-1](whole - K @ found))
                    if len(solvers) > 1 or largest(change) <= REFINED_TO * largest(found):
                        return found[places]
                solvers.append(_superlu(K, diag_pivot_thresh=0.01).solve)

        return solve

    def _convex(self, places: Array, diagonal: Array, negative: int) -> Any:
        """Return a factor whose pivots show no more negative eigenvalues than the last entries'.

        That is Sylvester's law of inertia. It fails if a zero pivot has made SuperLU swap rows.
        """
        signs = np.repeat([1.0, -1.0], [places.size - negative, negative])
        for nudge in NUDGES:
            lu = unpivoted(self._matrix(places, diagonal + nudge * signs))
            if lu and np.array_equal(lu.perm_r, lu.perm_c):
                if np.count_nonzero(lu.U.diagonal() < 0) <= negative:
                    return lu
                break
        raise NotConvex

    def _matrix(self, places: Array, diagonal: Array) -> Any:
        """What is not in use gets a row of the identity."""
        K, added = self.K, np.ones(self.places.size)
        is_used = np.bincount(places, minlength=added.size) > 0
        added[places] = diagonal
        data = K.data * (is_used[K.indices] & is_used[self.columns])
        data[self.on_diagonal] += added
        matrix = scipy.sparse.csc_matrix((data, K.indices.copy(), K.indptr.copy()), K.shape)
        matrix.eliminate_zeros()
        return matrix


def _hubs(i: Array, size: int) -> Array:
    return np.bincount(i) > HUB + np.sqrt(size)


def minimum_degree(i: Array, j: Array, size: int) -> Array:
    is_hub = _hubs(i, size)
    kept = ~(is_hub[i] | is_hub[j]) | (i == j)
    pattern = _square(np.where(i == j, i.size, -1.0)[kept], i[kept], j[kept], size)
    places = _superlu(pattern, permc_spec="MMD_AT_PLUS_A", **UNPIVOTED).perm_c
    return np.argsort(places + size * is_hub)


def _square(data: Array, i: Array, j: Array, size: int) -> Any:
    return scipy.sparse.csc_matrix((data, (i, j)), (size, size))


def unpivoted(K: Any) -> Any:
    try:
        return _superlu(K, permc_spec="NATURAL", **UNPIVOTED)
    except np.linalg.LinAlgError:
        return None


def _superlu(K: Any, **options: Any) -> Any:
    try:
        # Supernodes only cost time on matrices as thin as most are.
        return splu(K, relax=1, panel_size=1, **options)
    except RuntimeError:
        raise np.linalg.LinAlgError from None
