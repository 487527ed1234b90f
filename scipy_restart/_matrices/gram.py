"""The Hessian of a regression on some of its columns, formed no more often than it must be."""

from __future__ import annotations

import numpy as np

from .._core.smooth import EPS, Array, largest
from .hessian import DenseHessian, Hessian
from .local import BLOCK_ENTRIES, CALL_COST, Dense, Sparse, Stored

STRIP = 64


class Curvature:
    """Gives A_S' diag(weights) A_S. A free intercept amounts to centring the columns.

    If `is_constant`, the weights never change, and products are kept from call to call.
    """

    def __init__(self, A: Stored, is_centred: bool, is_constant: bool) -> None:
        self.A = A
        self.is_centred = is_centred
        self.is_constant = is_constant
        self.products = 0  # that the latest Hessian without a Gram matrix was asked for
        self.whole: Array | None = None
        self.known_diagonal: Array | None = None
        self.store: ColumnStore | None = None
        self.latest: tuple[Array, Stored] | None = None

    def hessian(self, index: Array, weights: Array | None) -> Hessian:
        A, n = self.A, self.A.shape[1]
        is_most = 2 * index.size > n and (A.shape[0] >= n or index.size == n)
        is_unformed = self.whole is None and self.store is None
        if self.is_constant and is_unformed and is_most and self._wants_gram(A):
            self.whole = self.gram(A, weights)
        if self.whole is not None:
            return DenseHessian(_block(self.whole, index))
        if self.is_constant and isinstance(A, Dense) and index.size <= A.gram_limit:
            self.store = self.store or ColumnStore(A, weights, self.is_centred)
            return DenseHessian(self.store.gram_of(index))
        B = self._columns(index)
        means = self._means(B, weights)
        if self._wants_gram(B):
            return DenseHessian(B.gram(weights, means))
        self.products = 0

        def dot(v: Array) -> Array:
            self.products += 1
            return B.adjoint_dot(_weighted_image(B, v, weights, means))

        return Hessian(dot, B.gram_diagonal(weights, means), 2 * B.product_cost)

    def gram_of_all(self, weights: Array | None) -> Array:
        if self.whole is None:
            self.whole = self.gram(self.A, weights)
        return self.whole

    def gram(self, B: Stored, weights: Array | None) -> Array:
        return B.gram(weights, self._means(B, weights))

    def diagonal(self, weights: Array | None) -> Array:
        if self.whole is not None:
            return self.whole.diagonal()
        if self.known_diagonal is None or not self.is_constant:
            self.known_diagonal = self.A.gram_diagonal(weights, self._means(self.A, weights))
        return self.known_diagonal

    def image(self, x: Array) -> Array | None:
        """Return A x, if columns at hand are enough for it."""
        count = np.count_nonzero(x)
        if self.store is not None and np.count_nonzero(x[self.store.index]) == count:
            return self.store.image(x)
        if self.latest is None or self.A.is_remote:
            return None
        index, B = self.latest
        return B.dot(x[index]) if np.count_nonzero(x[index]) == count else None

    def orthogonalised(self, r: Array, index: Array, weights: Array | None) -> Array | None:
        """Return `r` less its weighted fit by the columns, or None if rounding prevents it."""
        B = self.A.columns(index)
        means = self._means(B, weights)
        cosines, norms = normalised(B.gram(weights, means))
        inverse = np.linalg.pinv(cosines, 1e-14, hermitian=True)
        negligible = (
            1e3 * EPS * np.linalg.norm(r / (1 if weights is None else weights.mean() ** 0.5))
        )
        for attempt in range(4):
            overlap = B.adjoint_dot(r) / norms
            if attempt and largest(overlap) <= negligible:
                return r
            r = r - _weighted_image(B, inverse @ overlap / norms, weights, means)
        return None

    def _columns(self, index: Array) -> Stored:
        if self.latest is None or not np.array_equal(self.latest[0], index):
            self.latest = None  # frees the old copy first
            self.latest = index, self.A if index.size == self.A.shape[1] else self.A.columns(index)
        return self.latest[1]

    def _wants_gram(self, B: Stored) -> bool:
        size = B.shape[1]
        if size > self.A.gram_limit:
            return False
        if not isinstance(B, Sparse):
            return True
        saving = max(self.products, 15) * (2 * B.product_cost + 10 * CALL_COST)
        return B.gram_cost + 15 * size**2 <= saving

    def _means(self, B: Stored, weights: Array | None) -> Array | None:
        if not self.is_centred:
            return None
        weights = np.ones(B.shape[0]) if weights is None else weights
        return B.adjoint_dot(weights / (weights.sum() or 1.0))


class ColumnStore:
    """The columns of a dense matrix that have been asked for, and their Gram matrix."""

    def __init__(self, A: Dense, weights: Array | None, is_centred: bool) -> None:
        self.A, self.weights, self.is_centred = A, weights, is_centred
        self.capacity = min(A.gram_limit, A.shape[1])
        self.slot = np.full(A.shape[1], -1)
        self.index = np.empty(0, int)
        self.columns = np.empty((0, A.shape[0]))  # one in each row
        self.gram = np.empty((0, 0))

    def image(self, x: Array) -> Array:
        return self.columns[: self.index.size].T @ x[self.index]

    def gram_of(self, index: Array) -> Array:
        new = index[self.slot[index] < 0]
        if new.size:
            if self.index.size + new.size > min(self.capacity, 2 * index.size + 100):
                self._keep(index[self.slot[index] >= 0])
            self._append(new)
        return _block(self.gram, self.slot[index])

    def _keep(self, index: Array) -> None:
        slots, k = self.slot[index], index.size
        self.columns[:k], self.gram[:k, :k] = self.columns[slots], _block(self.gram, slots)
        self.slot[self.index] = -1
        self.slot[index], self.index = np.arange(k), index

    def _append(self, new: Array) -> None:
        A, old, total = self.A.data, self.index.size, self.index.size + new.size
        if total > len(self.gram):
            room = min(self.capacity, max(3 * total, 200))
            columns, gram = np.empty((room, len(A))), np.empty((room, room))
            columns[:old], gram[:old, :old] = self.columns[:old], self.gram[:old, :old]
            self.columns, self.gram = columns, gram
        self.slot[new], self.index = np.arange(old, total), np.concatenate([self.index, new])

        fresh = self.columns[old:total]
        if A.flags.f_contiguous:
            A.T.take(new, axis=0, out=fresh, mode="clip")
        else:
            height = BLOCK_ENTRIES // (8 * new.size) + 16
            for first in range(0, len(A), height):
                fresh[:, first : first + height] = A[first : first + height].take(new, axis=1).T
        if self.is_centred:
            fresh = fresh - np.average(fresh, axis=1, weights=self.weights)[:, None]
        weighted = fresh if self.weights is None else fresh * self.weights
        np.matmul(weighted, fresh.T, out=self.gram[old:total, old:total])
        cross = np.matmul(weighted, self.columns[:old].T, out=self.gram[old:total, :old])
        self.gram[:old, old:total] = cross.T


def normalised(gram: Array) -> tuple[Array, Array]:
    """Return the Gram matrix of the unit columns, and the norms; a zero column's counts as 1."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    return gram / norms / norms[:, None], norms


def _block(gram: Array, index: Array) -> Array:
    block, width = np.empty((index.size, index.size)), index.max(initial=0) + 1
    for first in range(0, index.size, STRIP):  # strips stay in cache between the two gathers
        rows = slice(first, first + STRIP)
        gram[index[rows], :width].take(index, axis=1, out=block[rows], mode="clip")
    return block


def _weighted_image(B: Stored, v: Array, weights: Array | None, means: Array | None) -> Array:
    z = B.dot(v)
    if means is not None:
        z -= means.dot(v)
    return z if weights is None else (z.T * weights).T
