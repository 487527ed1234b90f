"""What the oracles of objectives that act through a matrix share."""

from typing import Any

from .._core.problem import Layout
from .._core.smooth import Convex, Point
from .._core.term import Term
from .._core.vectors import Array
from .._matrices.local import Matrix


class Structured(Convex):
    """Keeps A x on each point, so that extrapolation needs no product."""

    def __init__(self, A: Matrix, layout: Layout, maxfun: float) -> None:
        super().__init__(maxfun)
        self.A, self.precision = A, A.precision
        self.layout = layout

    def check_adjoint(self, like: Array, is_unpenalised: bool, is_named: bool) -> None:
        """Test that of an operator, on vectors like this one."""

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

    def gap(self, point: Point, h: Term) -> float | None:
        if point.gap is None or point.gap[0] is not h:
            point.gap = h, self._gap(point, h)
        return point.gap[1]

    def _gap(self, point: Point, h: Term) -> float | None:
        raise NotImplementedError

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        """Return further fields of the result."""
        gap = self.gap(point, h)
        return {} if gap is None else {"gap": gap}
