"""The Hessian of a regression on some of its columns, formed no more often than it must be."""

import numpy as np

from .._core.vectors import EPS, Array, largest
from .hessian import DenseHessian, Hessian, LowRankHessian, WideHessian
from .kkt import CompactHessian
from .local import BLOCK_ENTRIES, CALL_COST, Dense, Sparse, Stored, scaled_blocks

STRIP = 64
KEPT_HEIGHT = 10  # rows for each column, from which a Gram matrix is dear enough to use again
WIDE, FEW_COLUMNS = 4, 400  # columns for each row, and in all, beyond which rows are cheaper
THIN = 0.05  # of its entries: a Gram matrix with fewer is held sparse
FEW_ROWS = 2  # columns for each row, beyond which a factor takes the rows as a border
SAMPLED = 20  # rows for each column, which give a Gram matrix to about a quarter
STALE = 0.25  # the change in any column's curvature at which it is not


class Curvature:
    """Gives A_S' diag(weights) A_S. A free intercept amounts to centring the columns.

    If `is_constant`, the weights never change, and products are kept from call to call.
    """

    def __init__(
        self, A: Stored, is_centred: bool, is_constant: bool, width: int, whole: Array | None
    ) -> None:
        self.A, self.width = A, width
        self.is_centred = is_centred
        self.is_constant = is_constant
        self.products = 0  # that the latest Hessian without a Gram matrix was asked for
        self.whole = whole
        self.known_diagonal: Array | None = None
        self.rows: tuple[Array, Array, Array | None] | None = None  # Gram rows, mask, means
        self.kept: tuple[Array, Array | None, Array] | None = None  # index, weights, Gram matrix
        self.store: ColumnStore | None = None
        self.latest: tuple[Array, Stored] | None = None

    def hessian(self, index: Array, weights: Array | None, is_rough: bool = False) -> Hessian:
        """Return the Hessian on these columns. If `is_rough`, an estimate will do."""
        A, (m, n) = self.A, self.A.shape
        is_most = 2 * index.size > n and (m >= n or index.size == n)
        if self.is_constant and is_most and self.store is None and self._wants_gram(A):
            self.gram_of_all(weights)
        if self.whole is not None:
            return DenseHessian(_block(self.whole, index))
        if A.is_dense and index.size > max(WIDE * m, FEW_COLUMNS) and self.width == 1:
            B = self._columns(index)
            blocks = scaled_blocks(B.data, weights, self._means(B, weights))
            return WideHessian(np.concatenate(list(blocks)))
        gram = self._extended(index, weights) if self.is_constant else None
        gram = self._kept(index, weights) if gram is None else gram
        return self._afresh(index, weights, is_rough) if gram is None else DenseHessian(gram)

    def _extended(self, index: Array, weights: Array | None) -> Array | None:
        """Return the block of a constant Gram matrix, of which each part is formed only once."""
        A = self.A
        if isinstance(A, Dense) and index.size <= A.gram_limit:
            self.store = self.store or ColumnStore(A, weights, self.is_centred)
            return self.store.gram_of(index)
        if isinstance(A, Sparse) and A.shape[1] ** 2 <= A.entries:
            return self._from_rows(A, index, weights)
        return None

    def _afresh(self, index: Array, weights: Array | None, is_rough: bool) -> Hessian:
        """Return it from a sample of the rows, from all of them, or as products alone."""
        A, B = self.A, self._columns(index)
        means = self._means(B, weights)
        is_tall = not A.is_remote and B.shape[0] > 2 * SAMPLED * (index.size + 30)
        if is_rough and is_tall and weights is not None and index.size <= A.gram_limit:
            return DenseHessian(self._sampled(B, index, weights, means))
        if self._wants_gram(B):
            gram = B.gram(weights, means)
            self.kept = (index, weights, gram) if B.shape[0] > KEPT_HEIGHT * index.size else None
            return DenseHessian(gram)
        self.products = 0

        def dot(v: Array) -> Array:
            self.products += 1
            return B.adjoint_dot(_weighted_image(B, v, weights, means))

        kind = LowRankHessian if index.size > B.shape[0] else Hessian
        return kind(dot, B.gram_diagonal(weights, means), 2 * B.product_cost)

    def _sampled(self, B: Stored, index: Array, weights: Array, means: Array | None) -> Array:
        """Return the Gram matrix of a few rows, each drawn by its share of the curvature."""
        squares = B.squared()
        diagonal = squares.adjoint_dot(weights)
        centred = diagonal if means is None else diagonal - weights.sum() * means**2
        shares = weights * squares.dot(1 / np.where(diagonal > 0, diagonal, np.inf))
        even = weights * (30 * SAMPLED / weights.sum())
        chances = np.minimum(SAMPLED * (1 + 30 / index.size) * shares + even, 1)
        rows = np.flatnonzero(np.diff(chances.cumsum().astype(int), prepend=0))
        sample, weights = self.A.block(rows, index), weights[rows] / chances[rows]
        gram = sample.gram(weights, self._means(sample, weights))
        # A column that the sample has nearly missed must not look flat.
        gram.reshape(-1)[:: index.size + 1] += np.maximum(centred / 2 - gram.diagonal(), 0)
        return gram

    def _from_rows(self, A: Sparse, index: Array, weights: Array | None) -> Array:
        """Return the block from whole rows of the Gram matrix, each formed once."""
        if self.rows is None:
            n = A.shape[1]
            self.rows = np.empty((n, n)), np.zeros(n, bool), self._means(A, weights)
        gram, is_known, means = self.rows
        if (new := index[~is_known[index]]).size:
            gram[new], is_known[new] = A.gram_rows(new, weights, means), True
        return _block(gram, index)

    def _kept(self, index: Array, weights: Array | None) -> Array | None:
        """Return a block of the last Gram matrix, if it covers the index and is about right."""
        if self.kept is None:
            return None
        old_index, old_weights, gram = self.kept
        places = np.searchsorted(old_index, index).clip(0, old_index.size - 1)
        if not np.array_equal(old_index[places], index):
            return None
        if weights is not None and old_weights is not None and weights is not old_weights:
            B = self._columns(old_index)
            drift = B.gram_diagonal(np.abs(weights - old_weights), None)
            if (drift > STALE * gram.diagonal()).any():
                return None
        return _block(gram, places)

    def compact(self, weights: Array | None) -> CompactHessian | None:
        """Return the Hessian of all the columns: by its rows if they are few, sparse, or dense."""
        A, (m, n) = self.A, self.A.shape
        ones, means = np.ones(n), self._means(A, weights)
        if isinstance(A, Sparse) and np.sum(np.diff(A.by_rows.indptr) ** 2.0) < THIN * n * n:
            core = A.sparse_gram(weights)
            if means is None:
                return CompactHessian(ones, core)
            total = m if weights is None else weights.sum()
            return CompactHessian(ones, core, total**0.5 * means[None], np.ones((1, 1)))
        if FEW_ROWS * m < n and m <= A.gram_limit and not A.is_remote:
            rows = A.by_rows.toarray() if isinstance(A, Sparse) else A.data
            rows = np.concatenate(list(scaled_blocks(rows, weights, means)))
            return CompactHessian(ones, 0 * ones, rows, -np.eye(m))
        if n > A.gram_limit:
            return None
        gram = self.gram_of_all(weights) if self.is_constant else A.gram(weights, means)
        return CompactHessian(ones, gram)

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
        typical = 1 if weights is None else weights.mean() ** 0.5
        negligible = 1e3 * EPS * np.linalg.norm(r / typical)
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


def inverse_root(H: Array, floor: float) -> Array:
    """Return G with G'G = inv(H), where no eigenvalue counts as less than `floor`."""
    curvatures, V = np.linalg.eigh(H)
    return (V / np.sqrt(np.maximum(curvatures, floor * max(curvatures[-1], 1)))).T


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
