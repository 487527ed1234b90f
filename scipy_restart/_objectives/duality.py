"""Duality gaps of regressions with a convex loss, by Fenchel's duality.

The slopes of the loss, scaled until the term's conjugate is finite, are a point of the dual.
"""

from typing import Any

import numpy as np

from .._core.arrays import some
from .._core.separable import Separable
from .._core.smooth import Point
from .._core.term import Conjugable, Term
from .._core.vectors import EPS, ROUNDINGS, Array, inner
from .._matrices.gram import normalised
from .._matrices.local import SMALL_GRAM
from .regression import RegressionOracle
from .stored_regression import StoredRegression
from .structured import Certified


class ConvexRegression(Certified, RegressionOracle):
    def gap(self, point: Point, h: Term) -> float | None:
        gap = super().gap(point, h)
        self._release(point)
        return gap

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        fields = super().report(point, h)
        if isinstance(h, Conjugable) and (self.mismatch.matters or self.misscaled != 1):
            fields["gap"] = self.value(point) + h.value(point.x)  # neither is ever negative
        elif "gap" in fields:
            fields["gap"] += self.mismatch.whole * self.loss.sensitivity(self.value(point))
        return fields

    def _gap(self, point: Point, h: Term) -> float | None:
        """Return the duality gap at a dual point made from the slopes of the loss."""
        if not isinstance(h, Conjugable) or self.mismatch.matters or self.misscaled != 1:
            return None
        return self._gap_at(point, h, *self._dual_point(point, h))

    def _dual_point(self, point: Point, h: Conjugable) -> tuple[Array, Array]:
        """Return it, and A' times it."""
        return self.fit(point).slopes, self.gradient(point)

    def _gap_at(self, point: Point, h: Conjugable | Separable, dual: Array, g: Array) -> float:
        """Return the gap at the best multiple of a dual point, where g is A' times it."""
        own_value, overlap = h.value(point.x), inner(g, point.x)
        rounding = self.noise(self.value(point) + own_value + abs(overlap))

        def gap(s: float, conjugate: float) -> float:
            total = self.loss.fenchel_gap(self.fit(point).predictions, s * dual) + conjugate
            return max(total + own_value + s * overlap, 0) + rounding

        scaled = gap(*h.feasible_scale(-g))
        return min(scaled, gap(1.0, h.conjugate(-g))) if some(h.ridge) else scaled


class StoredConvexRegression(ConvexRegression, StoredRegression):
    def _gap(self, point: Point, h: Term) -> float | None:
        if self.width > 1 and isinstance(h, Separable) and not isinstance(h, Conjugable):
            return self._gap_without_weights(point, h)
        return super()._gap(point, h)

    def _gap_without_weights(self, point: Point, h: Separable) -> float:
        """Bound the excess of least squares within bounds, where no multiple is feasible."""
        value, g = self.value(point), self.gradient(point)
        if (
            self.can_form_gram and self.shape[0] >= self.shape[1]
        ):  # f rises at least as fast as its Gram matrix says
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
