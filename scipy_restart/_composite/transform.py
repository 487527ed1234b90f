"""The user's matrix as a map between flat real vectors, with its norm and its entries."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .._core.adjoint import MATCHED, worst
from .._core.deadline import is_late
from .._core.problem import Layout
from .._core.vectors import EPS, Array, Product, inner, norm
from .._matrices.local import Matrix, Sparse
from .._terms.dual import Transform

NORM_TOLERANCE = 0.02  # of Lanczos's method; twice this is added to what it finds
LANCZOS_VECTORS = 10
TIGHT = 1e-13  # the relative distance of A A' p from a multiple of p that rounding explains
SPARSE_COLUMN = 30  # entries in the mean; an operator with more is not worth reading,
FEW_ENTRIES = 2_000_000  # unless it could have no more than these


class Linear:
    """As it stands, an operator."""

    takes_single = is_stored = False
    precision, mismatch = EPS, MATCHED

    def __init__(self, dot: Product, adjoint_dot: Product, n: int) -> None:
        self.dot, self.adjoint_dot, self.n = dot, adjoint_dot, n

    @cached_property
    def _probe(self) -> tuple[Array, float, bool]:
        """A random x; and A A' on a random vector, as a multiple of that, and whether it is one."""
        rng = np.random.default_rng(0)
        x = rng.standard_normal(self.n)
        image = self.dot(x)
        # Rows that are always zero, as those past the edge of an image, stay out of it.
        p = rng.standard_normal(image.size) * (image != 0)
        back = self.dot(self.adjoint_dot(p))
        multiple = inner(p, back) / (inner(p, p) or 1.0)
        if not math.isfinite(multiple):
            raise ValueError("`A` gives products that are not finite.")
        return x, multiple, bool(image.all()) and norm(back - multiple * p) <= TIGHT * norm(back)

    @property
    def is_tight(self) -> bool:
        return self._probe[2]

    @cached_property
    def norm2(self) -> float:
        x, multiple, is_tight = self._probe
        if is_tight or not multiple:
            return multiple or 1.0

        def gram(v: Array) -> Array:
            return self.adjoint_dot(self.dot(v.reshape(-1))) / multiple

        if self.n <= LANCZOS_VECTORS:
            top = np.linalg.eigvalsh([gram(e) for e in np.eye(self.n)])[-1]
        else:
            operator = LinearOperator((self.n, self.n), gram, dtype=float)
            top = eigsh(operator, 1, v0=x, ncv=LANCZOS_VECTORS, tol=NORM_TOLERANCE)[0][0]
        # Rounded, as the last digits depend on the state of ARPACK's generator.
        return multiple * float(f"{top * (1 + 2 * NORM_TOLERANCE):.3g}")

    def row_sums(self, shares: Array) -> float:
        return self.norm2

    def entries(self) -> Any:
        """Read them column by column, unless they prove too many."""
        rows, values, count = [], [], 0
        for k in range(self.n):
            column = self.dot(np.eye(1, self.n, k)[0])
            rows.append(column.nonzero()[0])
            values.append(column[rows[-1]])
            count += rows[-1].size
            is_dense = count > SPARSE_COLUMN * (k + SPARSE_COLUMN)
            if (is_dense and self.n * column.size > FEW_ENTRIES) or is_late():
                return None
        parts = np.concatenate(values), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        A = scipy.sparse.csc_array(parts, (column.size, self.n))
        return A.toarray() if 2 * count > self.n * column.size else A.tocsr()


class Identity(Linear):
    is_stored, is_tight, norm2 = True, True, 1.0

    def __init__(self, n: int) -> None:
        super().__init__(np.copy, np.copy, n)

    def entries(self) -> Any:
        return scipy.sparse.csr_array(scipy.sparse.identity(self.n))


class OfMatrix(Linear):
    """It acts on each column of an x of the layout `own`, and gives one of the layout `rows`."""

    def __init__(self, A: Matrix, own: Layout, rows: Layout, factor: float) -> None:
        """The adjoint is divided by the `factor`."""

        def adjoint_dot(p: Array) -> Array:
            x = A.adjoint_dot(rows.unpack(p if factor == 1 else p / factor))
            return own.pack(x if own.is_complex else x.real, is_ours=True)

        n = own.size * (1 + own.is_complex)
        super().__init__(lambda x: rows.pack(A.dot(own.unpack(x)), is_ours=True), adjoint_dot, n)
        self.A, self.precision = A, A.precision
        self.is_stored = not (A.stored is None or A.is_remote or A.is_complex)

    def entries(self) -> Any:
        if not self.is_stored:
            return None if self.A.is_remote else super().entries()
        J = self.A.by_rows if isinstance(self.A, Sparse) else self.A.data
        if (width := self.n // J.shape[1]) == 1:
            return J
        return scipy.sparse.csr_array(scipy.sparse.kron(J, scipy.sparse.identity(width)))


class Chain(Linear):
    """The map that applies `first`, and then `second`."""

    def __init__(self, first: Linear, second: Transform) -> None:
        dot, back = second.dot, second.adjoint_dot
        super().__init__(lambda x: dot(first.dot(x)), lambda p: first.adjoint_dot(back(p)), first.n)
        self.parts, self.is_stored = (first, second), first.is_stored and second.is_stored
        self.precision = max(first.precision, second.precision)
        self.mismatch = worst(first.mismatch, second.mismatch)

    def entries(self) -> Any:
        first, second = (part.entries() for part in self.parts)
        return None if first is None or second is None else second @ first


def layouts(A: Matrix | None, layout: Layout) -> tuple[Layout, Layout]:
    """Return that in which A takes an x of this layout, and that of A x."""
    if A is None:
        return layout, layout
    columns = layout.shape[1:] if layout.shape[:1] == A.shape[1:] else ()
    own = Layout((A.shape[1], *columns), layout.is_complex)
    if own.size != layout.size or len(columns) > 1:
        raise ValueError(
            f"`A` has {A.shape[1]} columns, but x has shape {layout.shape}. Give it one for each "
            "entry of x, or for each row of a matrix x."
        )
    return own, Layout((A.shape[0], *columns), layout.is_complex or A.is_complex)


def as_linear(A: Matrix | None, layout: Layout, factor: float = 1.0) -> Linear:
    if A is None:
        return Identity(layout.size * (1 + layout.is_complex))
    return OfMatrix(A, *layouts(A, layout), factor)
