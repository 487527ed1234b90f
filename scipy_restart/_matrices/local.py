"""A data matrix, held dense, sparse or as an operator."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from .._core.arrays import Coefficient
from .._core.checks import numeric_array, precision_of, require_finite
from .._core.vectors import EPS, PIECE, Array

BLOCK_ENTRIES = 250_000  # of a temporary block of rows; small enough to stay in cache
OFFSET = 1e-2  # a column's spread over its size, below which centring by sums loses digits
SMALL_GRAM, LARGEST_GRAM = 1000, 4000
OFFSET_FILL = 0.5  # a sparse column with fewer entries than this share has no such offset

# Costs are rough counts in units of one entry of a dense product. They only steer choices.
CALL_COST = 4000
SPARSE_ENTRY_COST = 5


class Matrix:
    """Anything with products by A and by its adjoint. As it stands, an operator."""

    is_remote = False  # every product is a pass over data held elsewhere
    is_operator = True  # its adjoint is the user's own
    is_dense = False  # an array in memory
    precision = EPS  # of the products
    is_real_linear = False  # it takes real vectors to complex ones, or conjugates
    takes_complex = True

    def __init__(self, data: Any) -> None:
        self.data = data
        self.shape: tuple[int, int] = data.shape
        self.is_complex = np.dtype(data.dtype).kind == "c"

    def probed(self, is_complex_linear: bool) -> Matrix:
        """Go by what the operator returns, which need not be the type that it declares."""
        rng = np.random.default_rng(0)
        image = np.asarray(self.data.matvec(rng.standard_normal(self.shape[1])))
        self.is_complex = self.is_complex or image.dtype.kind == "c"
        self.precision = max(precision_of(image), precision_of(self.data))
        if not is_complex_linear:
            self.is_real_linear = True
            r = rng.standard_normal(self.shape[0]) * (1 + 1j if image.dtype.kind == "c" else 1)
            self.takes_complex = np.asarray(self.data.rmatvec(r)).dtype.kind == "c"
        return self

    def dot(self, x: Array) -> Array:
        return self._apply(self.data.dot, x)

    def adjoint_dot(self, r: Array) -> Array:
        try:
            return self._apply(self.data.rmatvec if r.ndim == 1 else self.data.rmatmat, r)
        except NotImplementedError:
            raise ValueError("The LinearOperator `A` needs its adjoint: give `rmatvec`.") from None

    @property
    def stored(self) -> Stored | None:
        """The matrix itself, if its entries can be read."""
        return None

    def sweep(self, x: Array, shift: Any, loss: Any) -> tuple[Array, Array]:
        """Return A x, and the gradient of loss(A x + shift). Only remote data need this."""
        raise NotImplementedError

    def afresh(self) -> Matrix:
        """Return the matrix with nothing cached: the user may have changed its entries."""
        return self

    def recentred(self, rows: Array) -> tuple[Matrix, Array | float]:
        """Return A less offsets that dwarf their columns' spread on these rows, and the offsets."""
        return self, 0.0

    def _apply(self, multiply: Callable[[Array], Any], v: Array) -> Array:
        if v.dtype.kind == "c" and not (self.is_complex or self.is_real_linear):
            # A real operator may cast its input to its own type.
            return self._apply(multiply, v.real) + 1j * self._apply(multiply, v.imag)
        # A copy each way: an operator may change its argument, or reuse its output.
        real, whole = v.real.dtype, np.result_type(v.dtype, np.complex64)
        is_complex = self.is_complex and self.takes_complex
        product = np.asarray(multiply(v.astype(whole if is_complex else v.dtype)))
        return product.astype(whole if product.dtype.kind == "c" else real)


class Stored(Matrix):
    """A matrix whose entries can be read. In `gram`, `means` centres the columns."""

    is_operator = False

    @property
    def stored(self) -> Stored:
        return self

    def recentred(self, rows: Array) -> tuple[Matrix, Array | float]:
        sample = self._rows(rows)
        # One of the entries, not the mean: then a constant column becomes exactly zero.
        is_offset = np.abs(sample - sample[0]).max(axis=0) < OFFSET * np.abs(sample[0])
        if not is_offset.any():
            return self, 0.0
        return self._less(sample[0] * is_offset), sample[0] * is_offset

    def _rows(self, rows: Array) -> Array:
        return np.asarray(self.data[rows])

    def _less(self, offsets: Array) -> Stored:
        return type(self)(self.data - offsets)

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def product_cost(self) -> float:
        return self.entries

    @property
    def gram_limit(self) -> int:
        """The most columns whose Gram matrix may be formed."""
        return min(max(SMALL_GRAM, math.isqrt(self.entries)), LARGEST_GRAM)

    def dot(self, x: Array) -> Array:
        return np.asarray(self.data @ x)

    def adjoint_dot(self, r: Array) -> Array:
        return np.asarray(self.data.T @ r.conj()).conj()

    def squared(self) -> Stored:
        """Return the matrix of the squared entries."""
        return type(self)(self.data**2)

    def block(self, rows: Array, index: Array) -> Stored:
        return type(self)(self.data[rows]).columns(index)

    def columns(self, index: Array) -> Stored:
        return type(self)(self.data[:, index])

    def gram(self, weights: Array | None, means: Array | None) -> Array:
        """Return (A - means)' diag(weights) (A - means)."""
        raise NotImplementedError

    def gram_diagonal(self, weights: Array | None, means: Array | None) -> Array:
        raise NotImplementedError


class Dense(Stored):
    is_dense = True

    def columns(self, index: Array) -> Dense:
        A = self.data
        return Dense(A.take(index, axis=1) if A.flags.c_contiguous else A.T[index].T)

    def gram(self, weights: Array | None, means: Array | None) -> Array:
        if weights is None and means is None:
            return np.asarray(self.data.T @ self.data)
        return np.asarray(sum(B.T @ B for B in scaled_blocks(self.data, weights, means)))

    def gram_diagonal(self, weights: Array | None, means: Array | None) -> Array:
        if weights is not None and means is None:  # it needs no temporary array
            return np.asarray(np.einsum("i,ij,ij->j", weights, self.data, self.data))
        blocks = scaled_blocks(self.data, weights, means)
        return np.asarray(sum(np.einsum("ij,ij->j", B, B) for B in blocks))


class Sparse(Stored):
    """Products use the form that it came in, CSR or CSC. The other is made when it is needed."""

    def __init__(self, data: Any) -> None:
        self.given, self.shape, self.is_complex = data, data.shape, data.dtype.kind == "c"

    @cached_property
    def given(self) -> Any:
        return self.data  # of a matrix that was pickled by columns

    @cached_property
    def data(self) -> Any:  # type: ignore[override]
        return self.given.tocsc()

    @cached_property
    def by_rows(self) -> Any:
        return self.given.tocsr()

    @cached_property
    def transpose(self) -> Any:
        return self.data.T

    @cached_property
    def _flipped(self) -> Any:
        return self.given.T

    def afresh(self) -> Sparse:
        return Sparse(self.given)

    def dot(self, x: Array) -> Array:
        return np.asarray(self.given @ x)

    def recentred(self, rows: Array) -> tuple[Matrix, Array | float]:
        full = np.flatnonzero(np.diff(self.data.indptr) > OFFSET_FILL * self.shape[0])
        if not full.size:
            return self, 0.0
        offsets = np.zeros(self.shape[1], self.data.dtype)
        offsets[full] = Dense(self.data[:, full][rows].toarray()).recentred(np.arange(rows.size))[1]
        if not offsets.any():
            return self, 0.0
        ones = scipy.sparse.csc_array(np.ones((self.shape[0], 1)))
        shifted = self.data - ones @ scipy.sparse.csc_array(offsets[None])
        return Sparse(scipy.sparse.csc_array(shifted)), offsets

    @property
    def entries(self) -> int:
        return int(self.given.nnz)

    @property
    def product_cost(self) -> float:
        return SPARSE_ENTRY_COST * self.entries

    @property
    def gram_cost(self) -> float:
        return min(self._gram_costs())

    def _gram_costs(self) -> tuple[float, float]:
        """Return the costs by a sparse product, and by BLAS on blocks made dense."""
        m, n = self.shape
        return self.entries * (40 + 12 * self.entries / m), 40 * self.entries + m * n * (8 + n / 9)

    def adjoint_dot(self, r: Array) -> Array:
        return np.asarray(self._flipped @ r.conj()).conj()

    def squared(self) -> Sparse:
        return Sparse(self._with_entries(self.data.data**2).T)

    def block(self, rows: Array, index: Array) -> Sparse:
        return Sparse(self.by_rows[rows][:, index])

    def gram_rows(self, index: Array, weights: Array | None, means: Array | None) -> Array:
        """Return some rows of `gram`, at the cost of the entries in their columns' rows."""
        left = self.transpose[index]
        if weights is not None:
            left.data *= weights[left.indices]
        rows: Array = (left @ self.by_rows).toarray()
        return rows - self._centring(weights, means, index)

    def gram(self, weights: Array | None, means: Array | None) -> Array:
        sparse_cost, dense_cost = self._gram_costs()
        if dense_cost < sparse_cost:
            blocks = scaled_blocks(self.by_rows, weights, None)
            return np.asarray(sum(B.T @ B for B in blocks)) - self._centring(weights, means)
        gram: Array = self.sparse_gram(weights).toarray()
        return gram - self._centring(weights, means)

    def sparse_gram(self, weights: Array | None) -> Any:
        left = self.transpose
        if weights is not None:
            left = self._with_entries(left.data * weights[left.indices])
        return scipy.sparse.csr_array(left @ self.by_rows)

    def _centring(
        self, weights: Array | None, means: Array | None, index: Any = ...
    ) -> Coefficient:
        total = self.shape[0] if weights is None else float(weights.sum())
        return 0.0 if means is None else np.outer(total * means[index], means)

    def gram_diagonal(self, weights: Array | None, means: Array | None) -> Array:
        weights = np.ones(self.shape[0]) if weights is None else weights
        if "data" in vars(self) or self.given.format == "csc":
            squares = self._with_entries(self.data.data**2) @ weights
        else:  # a few rows at a time, to need no more memory than a vector does
            height = max(self.shape[0] * max(self.shape[1], PIECE) // max(self.entries, 1), 1)
            strips = (slice(first, first + height) for first in range(0, self.shape[0], height))
            squares = sum(weights[rows] @ self.given[rows].power(2) for rows in strips)
        return squares if means is None else np.maximum(squares - weights.sum() * means**2, 0)

    def _with_entries(self, entries: Array) -> Any:
        """Return the transpose's pattern with other entries."""
        T = self.transpose
        return scipy.sparse.csr_array((entries, T.indices, T.indptr), shape=T.shape)


def scaled_blocks(A: Any, weights: Array | None, means: Array | None) -> Iterator[Array]:
    """Yield sqrt(weights) (A - means) as dense blocks of rows."""
    m, n = A.shape
    height = max(BLOCK_ENTRIES // max(n, 1), min(n, 1000))
    for first in range(0, m, height):
        rows = slice(first, first + height)
        roots = None if weights is None else np.sqrt(weights[rows])
        if scipy.sparse.issparse(A):  # never centred, so its entries can be scaled as they are
            ends = A.indptr[first : first + height + 1]
            entries, columns = (part[ends[0] : ends[-1]] for part in (A.data, A.indices))
            entries = entries if roots is None else entries * roots.repeat(np.diff(ends))
            parts = entries, columns, ends - ends[0]
            yield scipy.sparse.csr_array(parts, (ends.size - 1, n)).toarray()
        elif means is None:
            yield A[rows] if roots is None else A[rows] * roots[:, None]
        else:
            block = A[rows] - means
            yield block if roots is None else np.multiply(block, roots[:, None], out=block)


def hold(name: str, A: Any) -> Matrix:
    """Check the user's matrix, and hold it without a copy where its type allows."""
    if hasattr(type(A), "to_dask_array"):  # reading it would bring it all to the driver
        raise TypeError(f"`{name}` is a Dask DataFrame. Pass {name}.to_dask_array(lengths=True).")
    if hasattr(A, "sparse") and hasattr(type(A.sparse), "to_coo"):  # a sparse DataFrame
        A = _from_sparse_frame(A)
    is_operator = callable(getattr(A, "matvec", None))
    if not (is_operator or scipy.sparse.issparse(A)):
        A = numeric_array(name, A)
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(
            f"`{name}` must be 2-D and not empty, but has shape {A.shape}. For one column, use "
            "reshape(-1, 1)."
        )
    if is_operator:  # pylops marks one that is linear over the reals only
        return Matrix(aslinearoperator(A)).probed(getattr(A, "clinear", True))
    if isinstance(A, np.ndarray):
        # BLAS needs one of the two orders.
        A = A if A.flags.f_contiguous else np.ascontiguousarray(A)
        return Dense(require_finite(name, A))
    form = scipy.sparse.csr_array if A.format == "csr" else scipy.sparse.csc_array
    A = form(A, dtype=complex if A.dtype.kind == "c" else float)
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    require_finite(name, A.data)
    return Sparse(A)


def _from_sparse_frame(frame: Any) -> Any:
    is_zero_filled = all(dtype.fill_value == 0 for dtype in frame.dtypes)
    return frame.sparse.to_coo() if is_zero_filled else frame
