"""The oracle of any loss of a linear model."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import is_complex, namespace
from .._core.problem import Layout
from .._core.smooth import Point, Smooth
from .._core.term import Term
from .._core.vectors import EPS, PIECE, ROUNDINGS, Array, inner
from .._matrices.gram import Curvature, normalised
from .._matrices.local import SMALL_GRAM, Matrix
from .losses import Loss
from .structured import Structured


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
        self.is_quadratic = loss.is_quadratic
        self.width = layout.size // A.shape[1]  # right-hand sides
        self.curvature = (
            Curvature(A.stored, has_intercept, self.is_quadratic, self.width)
            if not layout.is_complex and A.stored is not None
            else None
        )

        self.has_entries = self.curvature is not None
        self.keeps_fits = layout.size <= PIECE  # Newton's steps need them, and momentum does not

    @property
    def can_form_gram(self) -> bool:
        return self.curvature is not None and self.A.shape[1] <= self.curvature.A.gram_limit

    def noise(self, f: float) -> float:
        # The errors of the rows mostly cancel, which matters where digits are few.
        share = min(ROUNDINGS / self.A.shape[0] ** 0.5, 1.0) if self.is_single else 1.0
        return super().noise(f) + self.precision * share * self.loss.sensitivity(f)

    def point_near(self, other: Point, x: Array) -> Point:
        """Return a point that starts from the other's intercept, and uses the stored columns."""
        image = None if self.curvature is None else self.curvature.image(self.layout.unpack(x))
        cache = {"guess": self.fit(other).intercept}
        return Point(x, cache=cache if image is None else {**cache, "image": image})

    def fit(self, point: Point) -> Fit:
        fit: Fit = point.recall("fit", lambda: self._fit(point))
        return fit

    def row_curvatures(self, point: Point) -> Array | None:
        return self.loss.curvature(*self.fit(point)[1:])

    def _fit(self, point: Point) -> Fit:
        if point.f is None:
            self.spend(1)
        z, intercept = self.image(point), 0.0
        if self.has_intercept:
            intercept = self.loss.best_shift(z, point.cached("guess"))
            z = z + intercept
        point.f, slopes = self.loss.evaluate(z)
        if self.has_intercept:  # their sum is zero but for rounding, which large means magnify
            xp, size = namespace(slopes), abs(slopes)
            tiny = float(xp.finfo(size.dtype).smallest_normal)
            slopes = slopes - size * (xp.sum(slopes, axis=0) / (xp.sum(size, axis=0) + tiny))
        return Fit(intercept, z, slopes)

    def _image(self, point: Point) -> Array:
        x = self.layout.unpack(point.x)
        if self.A.is_remote and (self.is_quadratic or not self.has_intercept):
            shift = self.means[0] - self.means[1] @ x if self.has_intercept else 0.0
            image, g = self.A.sweep(x, shift, self.loss)
            point.g = self.layout.pack(g)
            self.njev += 1
            return image
        if self.A.stored is not None and not self.A.is_remote and not point.x.any():
            return np.zeros(self.loss.target.shape, x.dtype)
        return self.A.dot(x)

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
            slopes = self.fit(point).slopes
            self._release(point)
            g = self.A.adjoint_dot(slopes)
            g = namespace(g).real(g) if is_complex(g) and not self.layout.is_complex else g
            point.g = self.layout.pack(g, is_ours=True)
        return point.g

    def gap(self, point: Point, h: Term) -> float | None:
        gap = super().gap(point, h)
        self._release(point)
        return gap

    def _release(self, point: Point) -> None:
        if self.is_quadratic and not self.keeps_fits:
            point.forget("fit", "image")  # a product brings them back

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

    def plain_form(self) -> tuple[Array, Array]:
        """Return B and b with f = |B x - b|^2 / 2, for least squares on a dense matrix."""
        B, b, weights = self.A.data, self.loss.target, self.loss.weights
        if self.has_intercept:
            B, b = B - self.means[1], b - self.means[0]
        return (B, b) if weights is None else (B * np.sqrt(weights)[:, None], b * np.sqrt(weights))

    def intercept(self, point: Point) -> Any:
        shift = self.offsets @ self.layout.unpack(point.x) if np.ndim(self.offsets) else 0.0
        return self.fit(point).intercept - shift

    def scales(self, point: Point) -> Array | None:
        if self.curvature is None:
            return None
        diagonal = self.curvature.diagonal(self.row_curvatures(point))
        return (diagonal**-0.5).repeat(self.width)

    def exact_hessian(self, point: Point, index: Array) -> Array | None:
        if self.curvature is None or self.width > 1:
            return None
        weights = self.row_curvatures(point)
        return self.curvature.gram(self.curvature.A.columns(index), weights)

    def hessian_at_hand(self, point: Point, index: Array) -> Array | None:
        if self.curvature is None or self.width > 1:
            return None
        if self.A.is_remote and self.curvature.whole is None:
            return None
        if not self.is_quadratic:  # the run's own may be out of date
            return self.exact_hessian(point, index)
        entries = self.curvature.hessian(index, self.loss.weights).entries
        return None if entries is None else entries.copy()

    def constant_hessian(self) -> Any:
        if not (self.is_quadratic and self.can_form_gram and self.width == 1):
            return None
        assert self.curvature is not None
        return self.curvature.gram_of_all(self.loss.weights)

    def caveat(self, point: Point, h: Term) -> str:
        if self.is_quadratic:
            return ""
        x = point.x
        is_free = not h.value(x) and np.array_equal(h.unblocked(x), x) and h.admits(2 * x)
        return self.loss.caveat(self.fit(point).predictions) if is_free else ""

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        intercept = {"intercept": self.intercept(point)} if self.has_intercept else {}
        return {**super().report(point, h), **intercept}

    def _gap(self, point: Point, h: Term) -> float | None:
        """Return the duality gap at a dual point made from the slopes of the loss."""
        if not h.has_conjugate:
            is_many = self.width > 1 and self.curvature is not None and h.is_separable
            return self._gap_without_weights(point, h) if is_many else None
        return self._gap_at(point, h, *self._dual_point(point, h))

    def _gap_at(self, point: Point, h: Term, dual: Array, g: Array) -> float:
        """Return the gap at the best multiple of a dual point, where g is A' times it."""
        own_value, overlap = h.value(point.x), inner(g, point.x)
        rounding = self.noise(self.value(point) + own_value + abs(overlap))

        def gap(s: float, conjugate: float) -> float:
            total = self.loss.fenchel_gap(self.fit(point).predictions, s * dual) + conjugate
            return max(total + own_value + s * overlap, 0) + rounding

        scaled = gap(*h.feasible_scale(-g))
        return min(scaled, gap(1.0, h.conjugate(-g))) if h.has_ridge else scaled

    def _gap_without_weights(self, point: Point, h: Term) -> float:
        """Bound the excess of least squares within bounds, where no multiple is feasible."""
        assert self.curvature is not None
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

    def _dual_point(self, point: Point, h: Term) -> tuple[Array, Array]:
        """Return the slopes, made orthogonal to unpenalised columns, and A' times them."""
        fit, g = self.fit(point), self.gradient(point)
        if self.curvature is None or self.width > 1:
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
