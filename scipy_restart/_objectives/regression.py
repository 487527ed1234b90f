"""The oracle of any loss of a linear model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._core.adjoint import MATCHED, Mismatch, dot_test
from .._core.arrays import eps, is_complex, is_single, namespace
from .._core.plan import is_long
from .._core.problem import Layout
from .._core.smooth import Fit, LinearFit, Point, Smooth
from .._core.term import Term
from .._core.vectors import ROUNDINGS, Array, inner
from .._matrices.local import Matrix
from .losses import Loss
from .structured import Structured


class RegressionOracle(Structured, LinearFit):
    """loss(A x + c), at the best intercept c if there is one."""

    divisor = misscaled = 1.0  # the factor that is taken out of the adjoint, and that is left in
    is_real = False  # the intercept is, whatever the data are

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
        self.is_quadratic = loss.is_quadratic
        self.width = layout.size // A.shape[1]  # right-hand sides
        self.shape, self.is_dense = A.shape, A.is_dense
        self.is_single = layout.native is not None and is_single(layout.native)
        self.keeps_fits = not is_long(layout.size)  # Newton's steps need them, momentum not

    def kept_real(self, is_real: bool) -> RegressionOracle:
        self.is_real = is_real
        return self

    def _own_part(self, v: Any) -> Any:
        return namespace(v).real(v) if self.is_real and "complex" in str(v.dtype) else v

    def check_adjoint(self, like: Array, is_unpenalised: bool, is_named: bool) -> None:
        self.mismatch = self.measure_mismatch(like)
        if is_unpenalised:  # a factor then changes only the steps, and a named scheme keeps those
            self.misscaled = self.mismatch.factor if is_named else 1.0
            self.divisor = 1.0 if is_named else self.mismatch.factor
            self.mismatch = self.mismatch.rescaled()

    def measure_mismatch(self, like: Array) -> Mismatch:
        if not self.A.is_operator:
            return MATCHED
        layout, target = self.layout, self.loss.target
        is_complex_image = (
            layout.is_complex or self.is_real or self.A.is_complex or is_complex(target)
        )
        rows = Layout(tuple(target.shape), is_complex_image, layout.native)
        return dot_test(
            lambda x: rows.pack(self.A.dot(layout.unpack(x)), is_ours=True),
            lambda r: self._pulled(rows.unpack(r)),
            like,
            max(self.precision, eps(like)),
            rows.pack(self.loss.weighted(target)),
        )

    def noise(self, f: float) -> float:
        # The errors of the rows mostly cancel, which matters where digits are few.
        share = min(ROUNDINGS / self.A.shape[0] ** 0.5, 1.0) if self.is_single else 1.0
        return super().noise(f) + self.precision * share * self.loss.sensitivity(f)

    def keep_fits(self) -> None:
        self.keeps_fits = True

    def point_near(self, other: Point, x: Array) -> Point:
        """Return a point whose search for the intercept starts from the other's."""
        point = Point(x)
        point.near_intercept = self.fit(other).intercept
        return point

    def fit(self, point: Point) -> Fit:
        if point.fit is None:
            point.fit = self._fit(point)
        return point.fit

    def _fit(self, point: Point) -> Fit:
        if point.f is None:
            self.spend(1)
        z, intercept = self.image(point), 0.0
        if self.has_intercept:
            intercept = self._own_part(self.loss.best_shift(z, point.near_intercept))
            z = z + intercept
        point.f, slopes = self.loss.evaluate(z)
        if self.has_intercept:  # their sum is zero but for rounding, which large means magnify
            xp, size = namespace(slopes), abs(slopes)
            tiny = float(xp.finfo(size.dtype).smallest_normal)
            slopes = slopes - size * (
                self._own_part(xp.sum(slopes, axis=0)) / (xp.sum(size, axis=0) + tiny)
            )
        return Fit(intercept, z, slopes)

    def _image(self, point: Point) -> Array:
        x = self.layout.unpack(point.x)
        if self.A.is_remote and (self.is_quadratic or not self.has_intercept):
            shift = self.means[0] - self.means[1] @ x if self.has_intercept else 0.0
            image, g = self.A.sweep(x, shift, self.loss)
            point.g = self.layout.pack(g if self.layout.is_complex else g.real)
            self.njev += 1
            return image
        if self.A.stored is not None and not self.A.is_remote and not point.x.any():
            return np.zeros(self.loss.target.shape, x.dtype)
        return self.A.dot(x)

    @cached_property
    def means(self) -> tuple[Any, Array]:
        """The means of the target and of the columns, which give the intercept in advance."""
        weights = self.loss.weighted(np.ones(self.A.shape[0]))
        columns = self.A.adjoint_dot(weights / weights.sum()).conj()
        return self._own_part(self.loss.mean(self.loss.target)), self._own_part(columns)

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
            slopes = self.fit(point).slopes
            self._release(point)
            point.g = self._pulled(slopes)
        return point.g

    def _pulled(self, slopes: Array) -> Array:
        g = self.A.adjoint_dot(slopes if self.divisor == 1 else slopes / self.divisor)
        g = namespace(g).real(g) if is_complex(g) and not self.layout.is_complex else g
        return self.layout.pack(g, is_ours=True)

    def _release(self, point: Point) -> None:
        if self.is_quadratic and not self.keeps_fits:
            point.fit = point.image = None  # a product brings them back

    def extrapolate(self, new: Point, old: Point, beta: float, move: Array) -> Point:
        """The value and gradient of a quadratic follow from those at the two points."""
        if not self.is_quadratic or self.A.is_remote:
            return super().extrapolate(new, old, beta, move)
        g = self.gradient(new)
        change = g - self.gradient(old)
        value = self.value(new) + beta * (inner(move, g) + beta * inner(move, change) / 2)
        if beta != 1:
            change *= beta
        change += g
        return Point(Smooth.extrapolate(self, new, old, beta, move).x, value, change)

    def intercept(self, point: Point) -> Any:
        shift = self.offsets @ self.layout.place(point.x) if np.ndim(self.offsets) else 0.0
        return self.fit(point).intercept - shift

    def caveat(self, point: Point, h: Term) -> str:
        if self.is_quadratic:
            return ""
        x = point.x
        is_free = not h.value(x) and np.array_equal(h.unblocked(x), x) and h.admits(2 * x)
        return self.loss.caveat(self.fit(point).predictions) if is_free else ""

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        return {"intercept": self.intercept(point)} if self.has_intercept else {}
