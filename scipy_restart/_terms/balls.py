"""The l1 and l2 balls."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import number, numeric_array
from .._core.problem import Layout
from .._core.separable import Separable, separable
from .._core.term import Conjugable, Face, Faced, Indicator, Sparsifying, Term, free_face
from .._core.vectors import EPS, Array, inner, largest
from .foreign import Wrapped
from .public import SLACK, PublicTerm, indicator
from .simplex import onto_simplex

ON_EDGE = 1 - 64 * EPS  # of the radius: where rounding may leave a projection
MAX_SECULAR_STEPS = 50


class _Ball(PublicTerm):
    def __init__(self, radius: float = 1.0) -> None:
        self.radius = number("radius", radius, 0)

    def _admits(self, x: ArrayLike, order: int) -> float:
        norm = np.linalg.norm(numeric_array("x", x).reshape(-1), order)
        return indicator(norm <= self.radius * (1 + SLACK))


class L1Ball(_Ball):
    """The set ``sum(|x|) <= radius``.

    Parameters
    ----------
    radius : float, optional
        Non-negative.
    """

    def __call__(self, x: ArrayLike) -> float:
        """Return 0 if `x` is in the set, or else inf."""
        return self._admits(x, 1)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin |x - v|`` over the ball."""
        v = numeric_array("v", v)
        size = np.abs(v)
        if size.sum() <= self.radius:
            return v.copy()
        sizes = onto_simplex(size.reshape(-1), 1.0, self.radius).reshape(v.shape)
        return v / np.where(size > 0, size, 1) * sizes

    def _bind(self, layout: Layout, box: Separable) -> Term | None:
        if box.has_box:
            return None
        return _ComplexL1Ball(self, layout) if layout.is_complex else _L1BallTerm(self.radius)


class L2Ball(_Ball):
    """The set ``|x|_2 <= radius``.

    Parameters
    ----------
    radius : float, optional
        Non-negative.
    """

    def __call__(self, x: ArrayLike) -> float:
        """Return 0 if `x` is in the set, or else inf."""
        return self._admits(x, 2)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin |x - v|`` over the ball."""
        v = numeric_array("v", v)
        norm = float(np.linalg.norm(v.reshape(-1)))
        return v.copy() if norm <= self.radius else v * (self.radius / norm)

    def _bind(self, layout: Layout, box: Separable) -> Term | None:
        return None if box.has_box else _L2BallTerm(self.radius)


class _BallTerm(Faced, Indicator, Conjugable):
    prox_cost = 2.0

    def __init__(self, radius: float) -> None:
        self.radius = radius

    def unblocked(self, move: Array) -> Array:
        return 0 * move


class _L1BallTerm(_BallTerm, Sparsifying):
    def prox(self, v: Array, step: Any) -> Array:
        size = np.abs(v)
        if size.sum() <= self.radius:
            return v
        return np.copysign(onto_simplex(size, step, self.radius), v) + 0.0

    def active(self, x: Array) -> Array:
        return x == 0

    def _multiplier(self, x: Array, g: Array, metric: Any) -> float:
        """Return the l1 weight that the ball amounts to at x."""
        if not self.radius:
            return largest(g)
        if np.abs(x).sum() < ON_EDGE * self.radius:
            return 0.0
        return max(-inner(np.sign(x) * metric, g) / float(((x != 0) * metric).sum()), 0.0)

    def residual(self, x: Array, g: Array, step: Any = 1.0) -> Array:
        return separable(self._multiplier(x, g, step)).residual(x, g)

    def face(self, x: Array, g: Array, metric: Array) -> Face:
        multiplier = self._multiplier(x, g, metric)
        face = free_face(separable(multiplier).orthant(x, g), x)
        steps = metric[face.free]

        def retract(values: Array) -> Array:
            is_inside = np.abs(values).sum() * ON_EDGE <= self.radius
            return values if is_inside else self.prox(values, steps)

        normal = np.where(face.lower == 0, 1.0, -1.0) if multiplier else None
        return face._replace(normal=normal, retract=retract)

    def subset(self, index: Array, x: Array) -> Sparsifying:
        return self

    def conjugate(self, v: Array) -> float:
        return self.radius * largest(v)


class _ComplexL1Ball(Wrapped, Conjugable):
    def conjugate(self, v: Array) -> float:
        return float(self.term.radius * np.abs(v.view(complex)).max())


class _L2BallTerm(_BallTerm):
    def prox(self, v: Array, step: Any) -> Array:
        """Return v / (1 + multiplier * step), at the multiplier that puts it on the sphere."""
        x, multiplier, norm = v, 0.0, math.sqrt(inner(v, v))
        for _ in range(MAX_SECULAR_STEPS if self.radius and np.ndim(step) else 0):
            if norm * ON_EDGE <= self.radius:
                break
            # Newton's method on 1 / norm, which is concave in the multiplier and nearly linear.
            slope = np.sum(x * x / (multiplier + 1 / step))
            multiplier += (norm / self.radius - 1) * norm * norm / slope
            x = v / (1 + multiplier * step)
            norm = math.sqrt(inner(x, x))
        return x if norm <= self.radius else x * (self.radius / norm)

    def residual(self, x: Array, g: Array, step: Any = 1.0) -> Array:
        if not self.radius:
            return 0 * g
        return g + self.curvature(x, g, step) * x

    def curvature(self, x: Array, g: Array, metric: Any = 1.0) -> float:
        """Return the multiplier of the sphere."""
        if not self.radius or math.sqrt(inner(x, x)) < ON_EDGE * self.radius:
            return 0.0
        return max(-inner(x * metric, g) / inner(x * metric, x), 0)

    def face(self, x: Array, g: Array, metric: Array) -> Face:
        far = np.full(x.size, np.inf)
        whole = Face(np.arange(x.size), g, -far, far, radius=self.radius)
        return whole._replace(retract=lambda v: self.prox(v, metric))

    def conjugate(self, v: Array) -> float:
        return self.radius * math.sqrt(inner(v, v))
