"""A term of A x - b, for any of our terms and any matrix or operator."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import is_array
from .._core.checks import numeric_array, require_finite
from .._core.problem import Layout
from .._core.separable import ZERO, Separable, separable
from .._core.term import Term
from .._core.vectors import Array, Coefficient
from .._matrices.local import Matrix, hold
from .._matrices.pickling import HoldsMatrix
from .._matrices.remote import Remote, is_dask_array
from .._terms.dual import Conjugate, Discs
from .._terms.public import PublicTerm
from .._terms.transformed import Transformed, exact_prox
from .polyhedral import Polyhedral
from .transform import Linear, as_linear
from .variants import Restricted, Shifted, is_restricted, kind_of


class Composite(PublicTerm, HoldsMatrix):
    """The term ``term(A x - b)``. It takes `bounds`.

    Its prox is iterative, unless ``A A'`` is a multiple of the identity and there are no bounds.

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
        layout, flat = _read("x", x)
        A, rows = as_linear(self._A, layout)
        value = self.term(rows.unpack(A.dot(flat) - self._offset(rows)))
        if value < math.inf:
            return float(value)
        # A set admits the rounding in A x.
        g = Conjugate(self.term._bind(rows, ZERO))
        return Restricted(g, A, self._offset(rows), ZERO, 1.0, A.n).value(flat)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x term(A x - b) + |x - v|^2 / (2 step)``."""
        layout, flat = _read("v", v)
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
        A, rows = as_linear(held, layout)
        b = self._offset(rows)
        if self._A is None:
            within = separable(lower=box.lower - b, upper=box.upper - b) if box.has_box else box
            g = self.term._bind(layout, within)
            if g is not None and not (is_array(b) and isinstance(g, Transformed)):
                return Shifted(g, b, box) if is_array(b) else g
        g = self.term._bind(rows, ZERO)
        assert g is not None  # only bounds make a term refuse
        if isinstance(g, Transformed):
            return _nested(g, A, b, box)
        kind = kind_of(A, box, is_restricted(g, rows.size * (1 + rows.is_complex)))
        if not isinstance(g, Separable) or g.has_ridge:
            return kind(Conjugate(g), A, b, box, 1.0, A.n)
        dual = Conjugate(g) if g.has_box else Discs(1, g.weight)
        return kind(dual, A, b, box, 1.0, A.n, _direct_method(g, held, A, b, box))


def _nested(g: Transformed, A: Linear, b: Coefficient, box: Separable) -> Transformed:
    """Return g(A x - b), where g has a transform of its own: one dual problem serves both."""
    both = Linear(g.A.dot, g.A.adjoint_dot, g.n).after(A)
    b = g.A.dot(b) + g.b if is_array(b) else g.b
    return kind_of(both, box, isinstance(g, Restricted))(g.g, both, b, box, g.weight, both.n)


def _direct_method(
    g: Separable, held: Matrix | None, A: Linear, b: Coefficient, box: Separable
) -> Polyhedral | None:
    if held is not None and held.is_remote:
        return None
    stored = held.stored if held and held.shape[1] == A.n and not held.is_complex else None
    return Polyhedral(g, A, stored, b, box)


def _read(name: str, x: ArrayLike) -> tuple[Layout, Array]:
    x = numeric_array(name, x)
    layout = Layout(x.shape, x.dtype.kind == "c")
    return layout, layout.pack(x)
