"""What the oracles of objectives that act through a matrix share."""

from typing import Any

from .._core.problem import Layout
from .._core.separable import Separable
from .._core.smooth import BuiltIn, Convex, Point
from .._core.term import Term
from .._core.vectors import Array
from .._matrices.local import Matrix


class Structured(BuiltIn):
    """Keeps A x on each point, so that extrapolation needs no product."""

    def __init__(self, A: Matrix, layout: Layout, maxfun: float) -> None:
        super().__init__(maxfun)
        self.A, self.precision = A, A.precision
        self.layout = layout

    def check_adjoint(self, like: Array, is_unpenalised: bool, is_named: bool) -> None:
        """Test that of an operator, on vectors like this one."""

    def keep_within(self, box: Separable) -> None:
        """Take note of the bounds, if a function of the user's will be called."""

    def image(self, point: Point) -> Array:
        if point.image is None:
            point.image = self._image(point)
        return point.image

    def _image(self, point: Point) -> Array:
        return self.A.dot(self.layout.unpack(point.x))

    def extrapolate(self, new: Point, old: Point, beta: float, move: Array) -> Point:
        point = super().extrapolate(new, old, beta, move)
        if not self.A.is_remote:
            image = self.image(new)
            point.image = image + beta * (image - self.image(old))
        return point


class Certified(Structured, Convex):
    """Keeps its gap on each point, and reports it."""

    def gap(self, point: Point, h: Term) -> float | None:
        if point.gap is None or point.gap[0] is not h:
            point.gap = h, self._gap(point, h)
        return point.gap[1]

    def _gap(self, point: Point, h: Term) -> float | None:
        raise NotImplementedError

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        gap = self.gap(point, h)
        return ({} if gap is None else {"gap": gap}) | super().report(point, h)
