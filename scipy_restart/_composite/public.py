"""A term of A x - b, for any of our terms and any matrix or operator."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.adjoint import dot_test
from .._core.arrays import is_array
from .._core.checks import numeric_array, require_finite
from .._core.problem import Layout
from .._core.separable import ZERO, Separable, separable
from .._core.term import Indicator, Term
from .._core.vectors import EPS, Array, Coefficient
from .._matrices.local import hold
from .._matrices.pickling import HoldsMatrix
from .._matrices.remote import Remote, is_dask_array
from .._terms.dual import Piece
from .._terms.public import PublicTerm, read_flat
from .._terms.transformed import Transformed, exact_prox
from .stack import stacked
from .transform import Chain, Identity, Linear, as_linear, layouts
from .variants import Restricted, Shifted, as_pieces, composed, is_restricted


class Composite(PublicTerm, HoldsMatrix):
    """The term ``term(A x - b)``. It takes `bounds`.

    Without `A`, its prox is exact whenever that of `term` is, within the same bounds. With `A` it
    is iterative, unless ``A A'`` is a multiple of the identity and there are no bounds.

    Parameters
    ----------
    term : term of `scipy_restart.prox`
        It acts on ``A x - b``, so its weights, groups and `shape` refer to the rows of `A`.
    A : array_like, sparse matrix, LinearOperator or Dask array, shape (m, n), optional
        It acts on the flattened x; or on each column, if x has n rows and more entries. By
        default it is the identity.
    b : float or array_like, optional
        One for all rows, or one each. Default 0.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_restart import prox
    >>> fused = prox.Composite(prox.L1(0.5), np.diff(np.eye(3), axis=0))
    >>> fused.prox([0, 0, 3], 1).round(8)
    array([0.25, 0.25, 2.5 ])
    """

    def __init__(self, term: Any, A: Any = None, b: ArrayLike | None = None) -> None:
        if not isinstance(term, PublicTerm) or type(term).__module__ != Composite.__module__:
            raise TypeError(
                "`term` must be a term of scipy_restart.prox, such as prox.L1(0.1), not "
                f"{type(term).__name__}."
            )
        self.term: Any = term
        self._A = None if A is None else Remote(A) if is_dask_array(A) else hold("A", A)
        self._b = require_finite("b", numeric_array("b", 0.0 if b is None else b)).copy()

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        layout, flat = read_flat("x", x)
        A, rows = as_linear(self._A, layout), layouts(self._A, layout)[1]
        value = self.term(rows.unpack(A.dot(flat) - self._offset(rows)))
        if value < math.inf:
            return float(value)
        # A set admits the rounding in A x.
        pieces = as_pieces(self.term._bind(rows, ZERO), rows.size * (1 + rows.is_complex))
        piece = stacked([_after(piece, A, self._offset(rows)) for piece in pieces], A.n)
        return Restricted(piece, ZERO, A.n).value(flat)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x term(A x - b) + |x - v|^2 / (2 step)``."""
        layout, flat = read_flat("v", v)
        return layout.unpack(exact_prox(self._bind(layout, ZERO), flat, step))

    def _offset(self, rows: Layout) -> Coefficient:
        is_too_complex = self._b.dtype.kind == "c" and not rows.is_complex
        if self._b.size not in (1, rows.size) or is_too_complex:
            raise ValueError(
                f"`b` must be a scalar or have one entry for each of the {rows.size} entries of "
                "A x, and be real if that is."
            )
        return rows.pack(np.broadcast_to(self._b.reshape(-1), rows.size)) if self._b.any() else 0.0

    def _bind(self, layout: Layout, box: Separable) -> Term:
        held = self._A and self._A.afresh()
        A, rows = as_linear(held, layout), layouts(held, layout)[1]
        b, size = self._offset(rows), rows.size * (1 + rows.is_complex)
        if held is None:
            g = self._within(layout, box, b)
            if g is not None and not (is_array(b) and isinstance(g, Transformed)):
                return Shifted(g, b, box) if is_array(b) else g
        g = self.term._bind(rows, ZERO)
        if held is not None and held.stored is None:
            mismatch = dot_test(A.dot, A.adjoint_dot, np.zeros(A.n), A.precision)
            if isinstance(g, Indicator):  # the projection on a set does not depend on a factor
                A, mismatch = as_linear(held, layout, mismatch.factor), mismatch.rescaled()
            A.mismatch = mismatch
        piece = stacked([_after(piece, A, b) for piece in as_pieces(g, size)], A.n)
        return composed(piece, box, A.n, is_restricted(g, size))

    def _within(self, layout: Layout, box: Separable, b: Coefficient) -> Term | None:
        """Return the inner term within the bounds less b."""
        if not box.has_box:
            return self.term._bind(layout, box)
        lower, upper = box.lower - b, box.upper - b
        try:
            return self.term._bind(layout, separable(lower=lower, upper=upper))
        except ValueError:  # the two may just meet, but for the rounding of that difference
            lower = lower - EPS * (np.abs(lower) + 2 * np.abs(b))
            upper = upper + EPS * (np.abs(upper) + 2 * np.abs(b))
            return self.term._bind(layout, separable(lower=lower, upper=upper))


def _after(piece: Piece, A: Linear, b: Coefficient) -> Piece:
    """Return the piece as a term of A x - b: one dual problem serves both transforms."""
    shift = piece.A.dot(b) + piece.b if is_array(b) else piece.b
    return piece._replace(A=A if isinstance(piece.A, Identity) else Chain(A, piece.A), b=shift)
