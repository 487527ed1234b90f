"""The user's matrix as a map between flat real vectors, with its norm."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._core.problem import Layout
from .._core.vectors import Array, Product, inner, norm
from .._matrices.local import Matrix

NORM_TOLERANCE = 0.02  # of Lanczos's method; twice this is added to what it finds
LANCZOS_VECTORS = 10
TIGHT = 1e-13  # the relative distance of A A' p from a multiple of p that rounding explains


class Linear:
    takes_single = False

    def __init__(self, dot: Product, adjoint_dot: Product, n: int) -> None:
        self.dot, self.adjoint_dot, self.n = dot, adjoint_dot, n

    def after(self, first: Linear) -> Linear:
        """Return the map that applies `first`, and then this one."""
        dot, back = self.dot, self.adjoint_dot
        return Linear(lambda x: dot(first.dot(x)), lambda p: first.adjoint_dot(back(p)), first.n)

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


def as_linear(A: Matrix | None, layout: Layout) -> tuple[Linear, Layout]:
    """Return the map on an x of this layout, and the layout of A x."""
    n = layout.size * (1 + layout.is_complex)
    if A is None:
        return Linear(np.copy, np.copy, n), layout
    columns = layout.shape[1:] if layout.shape[:1] == A.shape[1:] else ()
    own = Layout((A.shape[1], *columns), layout.is_complex)
    if own.size != layout.size or len(columns) > 1:
        raise ValueError(
            f"`A` has {A.shape[1]} columns, but x has shape {layout.shape}. Give it one for each "
            "entry of x, or for each row of a matrix x."
        )
    rows = Layout((A.shape[0], *columns), layout.is_complex or A.is_complex)

    def adjoint_dot(p: Array) -> Array:
        x = A.adjoint_dot(rows.unpack(p))
        return own.pack(x if own.is_complex else x.real, is_ours=True)

    return Linear(lambda x: rows.pack(A.dot(own.unpack(x)), is_ours=True), adjoint_dot, n), rows
