"""The oracle of a linear model whose real matrix can be read, and so gives Hessians."""

from typing import Any

import numpy as np

from .._core.arrays import EPS, Array
from .._core.separable import Separable
from .._core.smooth import Entries, Point
from .._core.term import Conjugable, Term
from .._core.vectors import ROUNDINGS, inner
from .._matrices.gram import Curvature, normalised
from .._matrices.kkt import CompactHessian
from .._matrices.local import SMALL_GRAM, Stored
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
        return point

    def row_curvatures(self, point: Point) -> Array | None:
        return self.loss.curvature(*self.fit(point)[1:])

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

    def _gap(self, point: Point, h: Term) -> float | None:
        if self.width > 1 and isinstance(h, Separable) and not isinstance(h, Conjugable):
            return self._gap_without_weights(point, h)
        return super()._gap(point, h)

    def _gap_without_weights(self, point: Point, h: Separable) -> float:
        """Bound the excess of least squares within bounds, where no multiple is feasible."""
        value, g = self.value(point), self.gradient(point)
        if self.can_form_gram:  # f rises at least as fast as its Gram matrix says
            cosines, norms = normalised(self.curvature.gram_of_all(self.loss.weights))
            least = np.linalg.eigvalsh(cosines)[0] - len(norms) * ROUNDINGS * EPS
            scaled = h.residual(point.x, g, 1.0) / norms.repeat(self.width)
            if least > 0:
                return min(inner(scaled, scaled) / (2 * least) + self.noise(value), value)
        # Columns that all lean one way, as spectra do, let a shift make the dual point feasible.
        lean = self.loss.weighted(self.A.dot(np.ones(self.A.shape[1])))
        pull, G = self.A.adjoint_dot(lean)[:, None], g.reshape(-1, self.width)
        if self.has_intercept or not pull.min() > 0:
            return value
        shift = (np.maximum(-G, 0) / pull).max(axis=0) * (1 + ROUNDINGS * EPS)
        dual = self.fit(point).slopes + np.outer(lean, shift)
        return min(self._gap_at(point, h, dual, (G + pull * shift).reshape(-1)), value)

    def _dual_point(self, point: Point, h: Conjugable) -> tuple[Array, Array]:
        """Return the slopes, made orthogonal to unpenalised columns, and A' times them."""
        fit, g = self.fit(point), self.gradient(point)
        if self.width > 1:
            return fit.slopes, g
        index = h.unpenalised(point.x, -g)
        if not 0 < index.size <= SMALL_GRAM:
            return fit.slopes, g
        dual = self.curvature.orthogonalised(fit.slopes, index, self.row_curvatures(point))
        if dual is None:
            return fit.slopes, g
        g = self.A.adjoint_dot(dual)
        g[index] = 0
        return dual, g
