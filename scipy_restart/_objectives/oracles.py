"""Oracles for objectives that act through a matrix."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.problem import Layout
from .._core.smooth import Array, Point, Smooth, inner
from .._core.term import Separable, Term
from .._matrices.gram import Curvature
from .._matrices.hessian import DenseHessian, Hessian, SparseHessian
from .._matrices.local import SMALL_GRAM, Dense, Matrix, Sparse, Stored
from .._matrices.remote import Remote
from .convexity import require_convex
from .duality import conjugate, feasible_scale, unpenalised
from .losses import Loss, SquaredLoss


class Structured(Smooth):
    """Keeps A x on each point, so that extrapolation needs no product."""

    is_convex = True

    def __init__(self, A: Matrix, layout: Layout, maxfun: float) -> None:
        super().__init__(maxfun)
        self.A, self.precision = A, A.precision
        self.layout = layout

    def image(self, point: Point) -> Array:
        if point.image is None:
            point.image = self.A.dot(self.layout.unpack(point.x))
        return point.image

    def extrapolate(self, new: Point, old: Point, beta: float, move: Array) -> Point:
        point = super().extrapolate(new, old, beta, move)
        if not self.A.is_remote:
            point.image = self.image(new) + beta * (self.image(new) - self.image(old))
        return point

    def require_convex(self) -> None:
        """Raise a ValueError if the data make f non-convex."""

    def gap(self, point: Point, h: Term) -> float | None:
        """Return a bound on the objective's excess over its minimum, if one is known."""
        raise NotImplementedError

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        """Return further fields of the result."""
        gap = self.gap(point, h)
        return {} if gap is None else {"gap": gap}


class QuadraticOracle(Structured):
    def __init__(self, Q: Matrix, q: Array, data_precision: float, maxfun: float) -> None:
        super().__init__(Q, Layout(q.shape), maxfun)
        self.q = q
        self.data_precision = data_precision
        self.slack = 0.0  # the negative curvature that rounding of the data accounts for

    @cached_property
    def hessian(self) -> Hessian | None:
        if isinstance(self.A, Dense):
            return DenseHessian(self.A.data)
        if not isinstance(self.A, Sparse):
            return None
        is_nearly_dense = self.q.size**2 <= 4 * self.A.entries + 40_000
        Q = self.A.transpose
        return DenseHessian(Q.toarray()) if is_nearly_dense else SparseHessian(Q)

    def require_convex(self) -> None:
        self.slack = require_convex(self.A, self.hessian, self.data_precision)

    def units(self, point: Point) -> Array | None:
        return None if self.hessian is None else np.maximum(self.A.data.diagonal(), 0) ** -0.5

    def value(self, point: Point) -> float:
        if point.f is None:
            self.spend(1)
            point.f = inner(point.x, self.image(point)) / 2 + inner(point.x, self.q)
        return point.f

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            self.value(point)
            self.njev += 1
            point.g = self.image(point) + self.q
        return point.g

    def gap(self, point: Point, h: Term) -> float | None:
        if not isinstance(h, Separable):
            return None
        # A convex f lies above its tangent, whose least value with h is known.
        g, x = self.gradient(point), point.x
        parts = h.value(x), conjugate(h, -g), inner(g, x)
        rounding = self.noise(abs(self.value(point)) + sum(map(abs, parts)))
        if self.slack:
            reach = np.maximum(h.upper - x, x - h.lower)
            rounding += self.slack * inner(reach, reach) / 2
        return max(sum(parts), 0) + rounding if math.isfinite(rounding) else None


class Fit(NamedTuple):
    intercept: Any
    predictions: Array
    slopes: Array  # the gradient of the loss in the predictions


class RegressionOracle(Structured):
    """loss(A x + c), at the best intercept c if there is one."""

    def __init__(
        self,
        A: Matrix,
        loss: Loss,
        has_intercept: bool,
        layout: Layout,
        maxfun: float,
        offsets: Array | float = 0.0,
    ) -> None:
        super().__init__(A, layout, maxfun)
        self.offsets = offsets  # that have been taken off the columns
        self.loss = loss
        self.has_intercept = has_intercept
        self.is_quadratic = isinstance(loss, SquaredLoss)
        is_plain = not layout.is_complex and len(layout.shape) == 1
        self.curvature = (
            Curvature(A, has_intercept, self.is_quadratic)
            if is_plain and isinstance(A, Stored)
            else None
        )

    def noise(self, f: float) -> float:
        return super().noise(f) + self.precision * self.loss.sensitivity(f)

    def fit(self, point: Point) -> Fit:
        if point.fit is None:
            self.spend(1)
            z = self.image(point)
            intercept = self.loss.best_shift(z) if self.has_intercept else 0.0
            z = z + intercept if self.has_intercept else z
            point.f, slopes = self.loss.evaluate(z)
            if self.has_intercept:  # their sum is zero but for rounding, which large means magnify
                size = np.abs(slopes)
                slopes = slopes - size * (slopes.sum(axis=0) / (size.sum(axis=0) + 1e-300))
            point.fit = Fit(intercept, z, slopes)
        return point.fit

    def image(self, point: Point) -> Array:
        if point.image is not None:
            return point.image
        x = self.layout.unpack(point.x)
        if isinstance(self.A, Remote) and (self.is_quadratic or not self.has_intercept):
            shift = self.means[0] - self.means[1] @ x if self.has_intercept else 0.0
            point.image, g = self.A.sweep(x, shift, self.loss)
            point.g = self.layout.pack(g)
            self.njev += 1
        elif isinstance(self.A, Stored) and not self.A.is_remote and not point.x.any():
            point.image = np.zeros(self.loss.target.shape, x.dtype)
        return super().image(point)

    @cached_property
    def means(self) -> tuple[Any, Array]:
        """The means of the target and of the columns, which give the intercept in advance."""
        weights = self.loss.weighted(np.ones(self.A.shape[0]))
        return self.loss.mean(self.loss.target), self.A.adjoint_dot(weights / weights.sum()).conj()

    def value(self, point: Point) -> float:
        if point.f is None:
            self.fit(point)
        assert point.f is not None
        return point.f

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            self.fit(point)
        if point.g is None:
            self.njev += 1
            g = self.A.adjoint_dot(self.fit(point).slopes)
            point.g = self.layout.pack(g if self.layout.is_complex else g.real)
        return point.g

    def intercept(self, point: Point) -> Any:
        shift = self.offsets @ self.layout.unpack(point.x) if np.ndim(self.offsets) else 0.0
        return self.fit(point).intercept - shift

    def units(self, point: Point) -> Array | None:
        if self.curvature is None:
            return None
        return self.curvature.diagonal(self.loss.curvature(self.fit(point).predictions)) ** -0.5

    def caveat(self, point: Point, h: Term) -> str:
        x = point.x
        is_free = not h.value(x) and np.array_equal(h.unblocked(x), x) and h.admits(2 * x)
        return self.loss.caveat(self.fit(point).predictions) if is_free else ""

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        intercept = {"intercept": self.intercept(point)} if self.has_intercept else {}
        return {**super().report(point, h), **intercept}

    def gap(self, point: Point, h: Term) -> float | None:
        """Return the duality gap at a dual point made from the slopes of the loss."""
        penalty = h.on_moduli
        if penalty is None or not (penalty.has_weight or penalty.has_ridge or penalty.is_compact):
            return None
        fit = self.fit(point)
        dual, g = self._dual_point(point, penalty)
        v = np.abs(g.view(complex)) if self.layout.is_complex else -g
        own_value, overlap = h.value(point.x), inner(g, point.x)

        def gap_at(s: float, conjugate_value: float) -> float:
            total = self.loss.fenchel_gap(fit.predictions, s * dual) + conjugate_value
            rounding = self.noise(self.value(point) + own_value + abs(overlap))
            return max(total + own_value + s * overlap, 0) + rounding

        s = feasible_scale(penalty, v)
        gap = gap_at(s, conjugate(penalty, s * v) if penalty.has_box else 0.0)
        return min(gap, gap_at(1.0, conjugate(penalty, v))) if penalty.has_ridge else gap

    def _dual_point(self, point: Point, penalty: Separable) -> tuple[Array, Array]:
        """Return the slopes, made orthogonal to unpenalised columns, and A' times them."""
        fit, g = self.fit(point), self.gradient(point)
        if self.layout.is_complex or len(self.layout.shape) > 1 or np.all(penalty.weight):
            return fit.slopes, g
        index = unpenalised(penalty, point.x, -g)
        if not (0 < index.size <= SMALL_GRAM and self.curvature is not None):
            return fit.slopes, g
        dual = self.curvature.orthogonalised(
            fit.slopes, index, self.loss.curvature(fit.predictions)
        )
        if dual is None:
            return fit.slopes, g
        g = self.A.adjoint_dot(dual)
        g[index] = 0
        return dual, g
