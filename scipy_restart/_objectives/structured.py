"""What the oracles of objectives that act through a matrix share."""

from __future__ import annotations

from typing import Any

from .._core.problem import Layout
from .._core.smooth import Point, Smooth
from .._core.term import Term
from .._core.vectors import Array
from .._matrices.local import Matrix


class Structured(Smooth):
    """Keeps A x on each point, so that extrapolation needs no product."""

    is_convex = True

    def __init__(self, A: Matrix, layout: Layout, maxfun: float) -> None:
        super().__init__(maxfun)
        self.A, self.precision = A, A.precision
        self.layout = layout

    def image(self, point: Point) -> Array:
        return point.recall("image", lambda: self._image(point))

    def _image(self, point: Point) -> Array:
        return self.A.dot(self.layout.unpack(point.x))

    def extrapolate(self, new: Point, old: Point, beta: float, move: Array) -> Point:
        point = super().extrapolate(new, old, beta, move)
        if not self.A.is_remote:
            image = self.image(new)
            point.cache = {"image": image + beta * (image - self.image(old))}
        return point

    def exact_hessian(self, point: Point, index: Array) -> Array | None:
        """Return the Hessian of these variables, if the matrix can be read."""
        raise NotImplementedError

    def hessian_at_hand(self, point: Point, index: Array) -> Array | None:
        """Return a new array with the same, if that is cheap beside the run."""
        return self.exact_hessian(point, index)

    def constant_hessian(self) -> Any:
        """Return the Hessian as an array or a CSR array, if it is constant and can be formed."""
        raise NotImplementedError

    def require_convex(self) -> None:
        """Raise a ValueError if the data make f non-convex."""

    def gap(self, point: Point, h: Term) -> float | None:
        gap: float | None = point.recall(("gap", h), lambda: self._gap(point, h))
        return gap

    def _gap(self, point: Point, h: Term) -> float | None:
        raise NotImplementedError

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        """Return further fields of the result."""
        gap = self.gap(point, h)
        return {} if gap is None else {"gap": gap}
