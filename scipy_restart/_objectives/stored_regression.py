"""The oracle of a linear model whose real matrix can be read, and so gives Hessians."""

from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.smooth import Entries, Point
from .._core.vectors import inner
from .._matrices.gram import Curvature
from .._matrices.kkt import CompactHessian
from .._matrices.local import Stored
from .regression import RegressionOracle


class StoredRegression(RegressionOracle, Entries):
    A: Stored

    def __init__(self, *given: Any, gram: Array | None = None) -> None:
        """`gram` is that of all the columns, if it is at hand."""
        super().__init__(*given)
        self.curvature = Curvature(self.A, self.has_intercept, self.is_quadratic, self.width, gram)
        self.can_form_gram = self.shape[1] <= self.A.gram_limit

    def point_near(self, other: Point, x: Array) -> Point:
        point = super().point_near(other, x)
        point.image = self.curvature.image(self.layout.unpack(x))
        weights = other.row_curvatures
        if self.has_intercept and point.image is not None and weights is not None:
            change = inner(weights, point.image - self.image(other))
            point.near_intercept -= change / (weights.sum() or 1.0)  # as Newton's model has it
        return point

    def row_curvatures(self, point: Point) -> Array | None:
        if self.is_quadratic:
            return self.loss.weights
        if point.row_curvatures is None:
            point.row_curvatures = self.loss.curvature(*self.fit(point)[1:])
        return point.row_curvatures

    def plain_form(self) -> tuple[Array, Array]:
        """Return B and b with f = |B x - b|^2 / 2, for least squares on a dense matrix."""
        B, b, weights = self.A.data, self.loss.target, self.loss.weights
        if self.has_intercept:
            B, b = B - self.means[1], b - self.means[0]
        return (B, b) if weights is None else (B * np.sqrt(weights)[:, None], b * np.sqrt(weights))

    def scales(self, point: Point) -> Array | None:
        diagonal = self.curvature.diagonal(self.row_curvatures(point))
        return (diagonal**-0.5).repeat(self.width)

    def exact_hessian(self, point: Point, index: Array) -> Array | None:
        if self.width > 1:
            return None
        weights = self.row_curvatures(point)
        return self.curvature.gram(self.A.columns(index), weights)

    def hessian_at_hand(self, point: Point, index: Array) -> Array | None:
        if self.width > 1:
            return None
        if self.A.is_remote and self.curvature.whole is None:
            return None
        if not self.is_quadratic:  # the run's own may be out of date
            return self.exact_hessian(point, index)
        entries = self.curvature.hessian(index, self.loss.weights).entries
        return None if entries is None else entries.copy()

    def whole_hessian(self, point: Point) -> CompactHessian | None:
        return None if self.width > 1 else self.curvature.compact(self.row_curvatures(point))

    def constant_hessian(self) -> Any:
        if not (self.is_quadratic and self.can_form_gram and self.width == 1):
            return None
        return self.curvature.gram_of_all(self.loss.weights)
