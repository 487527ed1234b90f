"""The public objectives."""

from __future__ import annotations

import copy
import math
from typing import Any, TypeGuard, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .._core.arrays import is_complex, is_foreign, least, namespace, some
from .._core.checks import numeric_array, precision_of, require_finite, switch, weights
from .._core.problem import Layout
from .._core.smooth import Point
from .._core.vectors import Array, inner
from .._matrices.local import Matrix, hold
from .._matrices.native import native_array, native_matrix
from .._matrices.pickling import HoldsMatrix
from .._matrices.remote import Remote, is_dask_array
from .convexity import require_convex, symmetrised
from .duality import ConvexRegression, StoredConvexRegression
from .losses import LogLoss, Loss, SquaredLoss
from .quadratic import QuadraticOracle, StoredQuadratic
from .regression import RegressionOracle
from .structured import Structured

SAMPLED_ROWS = 16  # enough to show that a column's offset dwarfs its spread


class Objective(HoldsMatrix):
    """A plain callable that can also hand the solver its structure."""

    _shape: tuple[int, ...]  # of x
    _is_complex: bool  # the data make x complex
    _is_real = False  # they do not, as the user has said so

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        f, point, _ = self._at(x)
        return f.value(point)

    def gradient(self, x: ArrayLike) -> Array:
        """Return the gradient at `x`, in the shape of `x`."""
        f, point, layout = self._at(x)
        return layout.unpack(f.gradient(point))

    def _at(self, x: ArrayLike) -> tuple[Structured, Point, Layout]:
        x = numeric_array("x", x)
        layout = self._layout_for(Layout(x.shape, x.dtype.kind == "c"), "x")
        return self._oracle(layout, np.inf), Point(layout.pack(x)), layout

    def _layout_for(self, layout: Layout, name: str) -> Layout:
        """Check the shape of x. Complex data make it complex, unless it is declared real."""
        expected = Layout(self._shape)
        is_shaped = len(self._shape) == 1 or layout.shape in (self._shape, (expected.size,))
        if layout.size != expected.size or not is_shaped:
            raise ValueError(
                f"`{name}` has shape {layout.shape}, but this {type(self).__name__} needs shape "
                f"{expected.shape}."
            )
        if layout.is_complex and not isinstance(self, LeastSquares):
            raise ValueError(f"`{name}` must be real for {type(self).__name__}.")
        if layout.is_complex and self._is_real:
            raise ValueError(f"With `real=True`, `{name}` must be real. Pass {name}.real.")
        if layout.native is not None or self._is_real:
            return layout
        return Layout(layout.shape, layout.is_complex or self._is_complex)

    def _bounded(self, layout: Layout) -> Objective:
        """Return the objective for a solve in which a real x has bounds, and so stays real."""
        if layout.is_complex or (layout.native is None and not self._is_complex):
            return self
        twin = copy.copy(self)
        twin._is_real = True
        return twin

    def _oracle(self, layout: Layout, maxfun: float) -> Structured:
        raise NotImplementedError

    def _for_solve(self, layout: Layout, maxfun: float) -> Structured:
        """Return the oracle for a whole solve, which may spend a little on getting ready."""
        raise NotImplementedError


def has_structure(fun: Any) -> TypeGuard[Objective]:
    """A subclass that changes the value no longer has the structure that we know."""
    return isinstance(fun, Objective) and type(fun).__call__ is Objective.__call__


class Regression(Objective):
    """A loss of A x, or of A x + c at the best intercept c."""

    _loss: Loss
    _loss_type: type[Loss]
    _on_products: type[RegressionOracle] = ConvexRegression
    _on_entries: type[RegressionOracle] = StoredConvexRegression

    def __init__(self, A: Any, intercept: bool) -> None:
        self._has_intercept = switch("intercept", intercept)
        self._A = Remote(A) if is_dask_array(A) else hold("A", A)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {**state, "_loss": self._loss.parts} if "_loss" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(state.get("_loss"), tuple):
            self._loss = self._loss_type(*state["_loss"])

    def intercept(self, x: ArrayLike) -> Any:
        """Return the best intercept for the coefficients `x`; 0 if none is fitted."""
        f, point, _ = self._at(x)
        assert isinstance(f, RegressionOracle)
        return f.fit(point).intercept

    def _oracle(self, layout: Layout, maxfun: float) -> RegressionOracle:
        own = Layout(self._shape, layout.is_complex)
        return self._on_products(self._A, self._loss, self._has_intercept, own, maxfun).kept_real(
            self._is_real
        )

    def _for_solve(self, layout: Layout, maxfun: float) -> RegressionOracle:
        A, loss = self._data()
        offsets: Array | float = 0.0
        if self._has_intercept:  # it absorbs any offset, and the sums then keep their digits
            rows = np.arange(A.shape[0]) if loss.weights is None else np.flatnonzero(loss.weights)
            A, offsets = A.recentred(rows[:: 1 + rows.size // SAMPLED_ROWS])
        own = Layout(self._shape, layout.is_complex, origin=layout.origin)
        if layout.origin is not None:
            loss = loss.shifted(A.dot(own.unpack(layout.origin.shift)))
        kind = self._on_products if A.stored is None or own.is_complex else self._on_entries
        return kind(A, loss, self._has_intercept, own, maxfun, offsets).kept_real(self._is_real)

    def _data(self) -> tuple[Matrix, Loss]:
        """Return them with nothing cached."""
        return self._A.afresh(), self._loss.on_rows(slice(None))

    def _per_row(self, name: str, values: Array, ndim: int = 1) -> Array:
        rows = self._A.shape[0]
        if values.shape == (rows, 1):
            values = values[:, 0]
        if not 1 <= values.ndim <= ndim or len(values) != rows or not values.size:
            raise ValueError(
                f"`{name}` has shape {values.shape}, but needs one entry for each of the {rows} "
                "rows of `A`."
            )
        return require_finite(name, values)

    def _for_each_row(self, name: str, given: Array) -> Array:
        """A scalar stands for all the rows."""
        return self._per_row(name, given if given.ndim else given.repeat(self._A.shape[0]))

    def _read_real_target(self, y: ArrayLike, ndim: int = 1) -> Array:
        if self._A.is_complex:
            raise TypeError("`A` must be real, not complex.")
        self._shape = (self._A.shape[1],)
        return self._per_row("y", numeric_array("y", y, real=True), ndim)

    def _read_offset(self, offset: ArrayLike | None) -> Array:
        given = numeric_array("offset", 0.0 if offset is None else offset, real=True)
        return self._for_each_row("offset", given).copy()

    def _read_weights(self, sample_weight: ArrayLike | None) -> Array | None:
        if sample_weight is None:
            return None
        given = weights("sample_weight", sample_weight)
        if not given.any():
            raise ValueError("`sample_weight` must have a positive entry.")
        return self._for_each_row("sample_weight", given)


class LeastSquares(Regression):
    """The objective ``sum(sample_weight * |A x + c - b|^2) / 2``.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Dask array, shape (m, n)
        Real or complex. It is never changed, and not copied if its type allows.
    b : array_like, shape (m,) or (m, k)
        With k right-hand sides, x has shape (n, k), or is that matrix flattened.
    sample_weight : array_like, shape (m,), optional
        Non-negative. Default 1.
    intercept : bool, optional
        If True, c is the best unpenalised intercept for each x. It is not part of x: read it
        from ``result.intercept``. By default c is 0.
    real : bool, optional
        If True, x and c are real though the data are complex. With a real `x0`, a finite bound,
        `prox.Box` or `prox.NonNegative` implies it.

    Examples
    --------
    >>> from scipy_restart import LeastSquares, minimize, prox
    >>> f = LeastSquares([[1, 1], [0, 1]], [3, 1])
    >>> minimize(f, [0, 0], options={"prox": prox.L1(0.5)}).x.round(8)
    array([1.5, 1. ])
    """

    _loss_type = SquaredLoss
    _foreign: tuple[Any, Any, Any] | None = None

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        real: bool = False,
    ) -> None:
        self._is_real = switch("real", real)
        # An operator that is not SciPy's may be for another library, and is not tried on NumPy's.
        is_unknown = callable(getattr(A, "matvec", None)) and not hasattr(A, "dtype")
        if not (is_unknown or any(map(is_foreign, (A, b, sample_weight)))):
            self._read(A, b, sample_weight, intercept)
            return
        # Another library's arrays stay where they are, until a solve without `native` reads them.
        self._foreign = A, b, sample_weight
        self._has_intercept = switch("intercept", intercept)
        sides, rows, count = (tuple(np.shape(part)) for part in cast(Any, self._foreign))
        if len(sides) != 2 or not 1 <= len(rows) <= 2 or rows[0] != sides[0] or 0 in sides + rows:
            raise ValueError(f"`A` has shape {sides} and `b` {rows}, but need (m, n) and (m,).")
        if count not in ((), sides[:1], (sides[0], 1)):
            raise ValueError(f"`sample_weight` has shape {count}, but `A` has {sides[0]} rows.")
        self._shape = (sides[1], rows[1]) if math.prod(rows) > rows[0] else (sides[1],)

    def __getattr__(self, name: str) -> Any:
        if name not in ("_A", "_loss", "_is_complex") or self._foreign is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._read(*self._foreign, self._has_intercept)
        return vars(self)[name]

    def _for_solve(self, layout: Layout, maxfun: float) -> RegressionOracle:
        if layout.native is None:
            return super()._for_solve(layout, maxfun)
        A, b, w = self._foreign or (self._A, self._loss.target, self._loss.weights)
        own, xp = layout._replace(shape=self._shape), namespace(layout.native)
        A, b = native_matrix(A, own, self._is_real), native_array("b", b, own)
        is_complex_fit = A.takes_complex and (A.is_complex or is_complex(b))
        if is_complex_fit and not (layout.is_complex or self._is_real):
            raise TypeError("With `native`, complex data need a complex `x0`, or `real=True`.")
        if w is not None:
            w = xp.reshape(native_array("sample_weight", w, own), (-1,))
            w = xp.broadcast_to(w, b.shape[:1])
            if is_complex(w) or least(w) < 0 or not some(w > 0):
                raise ValueError("`sample_weight` must be non-negative, with a positive entry.")
        loss = SquaredLoss(xp.reshape(b, (A.shape[0], *self._shape[1:])), w)
        return ConvexRegression(A, loss, self._has_intercept, own, maxfun).kept_real(self._is_real)

    def _data(self) -> tuple[Matrix, Loss]:
        """For a real x, the two parts of a stored complex row are two real rows."""
        A, loss = super()._data()
        if not (self._is_real and self._is_complex) or A.stored is None:
            return A, loss
        # Turned by 45 degrees, a real intercept adds the same to both.
        turn, w = (
            (1 + 1j, loss.weighted(np.full(A.shape[0], 0.5)))
            if self._has_intercept
            else (1, loss.weights)
        )
        rows, b = A.data * turn, loss.target * turn
        join = scipy.sparse.vstack if scipy.sparse.issparse(rows) else np.concatenate
        stacked, b = join([rows.real, rows.imag]), np.concatenate([b.real, b.imag])
        A = Remote(stacked) if A.is_remote else hold("A", stacked)
        return A, SquaredLoss(b, None if w is None else np.tile(w, 2))

    def _read(self, A: Any, b: Any, sample_weight: Any, intercept: bool) -> None:
        super().__init__(A, intercept)
        b = self._per_row("b", numeric_array("b", b), ndim=2)
        self._is_complex = self._A.takes_complex and (self._A.is_complex or b.dtype.kind == "c")
        self._shape = (self._A.shape[1], b.shape[1]) if b.size > len(b) else (self._A.shape[1],)
        b = b.reshape(len(b), *self._shape[1:])
        self._loss = SquaredLoss(b, self._read_weights(sample_weight))


class Logistic(Regression):
    """The objective ``sum(sample_weight * log(1 + exp(-y * (A x + offset + c))))``.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Dask array, shape (m, n)
        Real. It is never changed, and not copied if its type allows.
    y : array_like, shape (m,)
        Labels: -1 and 1, or 0 and 1, where 0 stands for -1. Or proportions from 0 to 1: a row
        then counts as that share of label 1, and the rest of label 0.
    offset : array_like, shape (m,), optional
        A known part of each row's log odds. Default 0.
    sample_weight : array_like, shape (m,), optional
        Non-negative. Default 1. For proportions, it is the number of trials.
    intercept : bool, optional
        As for `LeastSquares`.
    """

    _is_complex, _loss_type = False, LogLoss

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        super().__init__(A, intercept)
        y = self._read_real_target(y)
        y = (y + 1) / 2 if (np.abs(y) == 1).all() else y
        if y.min() < 0 or y.max() > 1:
            raise ValueError(
                "`y` must hold the labels 0 and 1, or -1 and 1, or proportions from 0 to 1. Try "
                "y == positive, or successes / trials."
            )
        minority = np.minimum(y, 1 - y)
        self._loss = LogLoss(
            np.where(y > 0.5, 1.0, -1.0),
            self._read_weights(sample_weight),
            None if offset is None else self._read_offset(offset),
            minority if minority.any() else None,
        )
        if intercept and not (self._loss.mean(y) and self._loss.mean(1 - y)):
            raise ValueError("With `intercept`, `y` must hold both labels, at positive weight.")


class Quadratic(Objective):
    """The objective ``x' Q x / 2 + q' x``.

    Parameters
    ----------
    Q : array_like, sparse matrix or LinearOperator, shape (n, n)
        Real and positive semidefinite. A matrix that is not symmetric is replaced by its
        symmetric part, which gives the same objective; an operator must be symmetric.
    q : array_like, shape (n,)
        Real.

    Examples
    --------
    >>> from scipy_restart import Quadratic, minimize
    >>> minimize(Quadratic([[2, 1], [1, 2]], [-4, 1]), [0, 0], bounds=[(0, 1)] * 2).x
    array([1., 0.])
    """

    _is_complex = False

    def __init__(self, Q: Any, q: ArrayLike) -> None:
        matrix = hold("Q", Q)
        n = matrix.shape[0]
        if matrix.shape != (n, n) or matrix.is_complex:
            raise ValueError(
                f"`Q` must be real and square, not {matrix.data.dtype} {matrix.shape}."
            )
        q = require_finite("q", numeric_array("q", q, real=True))
        if q.size != n or q.squeeze().ndim > 1:
            raise ValueError(f"`q` has shape {q.shape}, but needs {n} entries, like a row of `Q`.")
        self._Q, self._q, self._shape = symmetrised(matrix), q.reshape(n), (n,)
        self._precision = max(precision_of(Q), matrix.precision)

    def _oracle(self, layout: Layout, maxfun: float) -> QuadraticOracle:
        return QuadraticOracle(self._Q, self._q, maxfun)

    def _for_solve(self, layout: Layout, maxfun: float) -> QuadraticOracle:
        Q, q, constant = self._Q, self._q, 0.0
        if layout.origin is not None:
            q = q + Q.dot(shift := layout.origin.shift)
            constant = inner(shift, q + self._q) / 2
        if Q.stored is not None:
            return StoredQuadratic(Q, q, maxfun, constant, self._precision)
        require_convex(Q, None, self._precision)
        return QuadraticOracle(Q, q, maxfun, constant)
