"""A sum over the variables of l1, ridge and box terms, as the solver sees it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._core.term import Face, Orthant, Term, free_face, part_of
from .._core.vectors import EPS, PIECE, Array, Coefficient, inner, largest, some


class Separable(Term):
    """h(x) = sum(weight |x| + ridge x^2 / 2) on lower <= x <= upper. The default is h = 0."""

    is_separable = is_exact = shows_faces = has_subsets = True
    least_curvature = 0.0

    def __init__(
        self,
        weight: Coefficient = 0.0,
        ridge: Coefficient = 0.0,
        lower: Coefficient = -np.inf,
        upper: Coefficient = np.inf,
    ) -> None:
        self.weight, self.ridge, self.lower, self.upper = weight, ridge, lower, upper
        self.has_weight = _differs(weight, 0)
        self.has_ridge = _differs(ridge, 0)
        self.has_lower = _differs(lower, -np.inf)
        self.has_upper = _differs(upper, np.inf)
        self.has_box = self.has_lower or self.has_upper
        self.has_faces = self.has_weight or self.has_box
        self.is_uniform = np.ndarray not in map(type, (weight, ridge, lower, upper))
        self.is_set = not (self.has_weight or self.has_ridge)
        self.is_zero = not (self.has_faces or self.has_ridge)

    @property
    def is_compact(self) -> bool:
        return not some(self.upper - self.lower == math.inf)

    @property
    def fixes_all(self) -> bool:  # type: ignore[override]
        return self.has_box and not some(self.lower != self.upper)

    def admits(self, x: Array) -> bool:
        return not self.has_box or bool(((x >= self.lower) & (x <= self.upper)).all())

    def unblocked(self, move: Array) -> Array:
        if self.is_compact:
            return 0 * move
        return move * np.isinf(np.where(move > 0, self.upper, self.lower))

    def rise(self, x: Array, end: Array, g: Array) -> tuple[float, float]:
        rise = inner(g, end - x)
        if self.has_weight:
            rise += float((self.weight * (np.abs(end) - np.abs(x))).sum())
        if self.has_ridge:
            rise += inner(self.ridge * (end - x), end + x) / 2
        return rise, 0.0

    def clip(self, v: Array) -> Array:
        """Project `v` onto the box, in place."""
        if self.has_lower:
            np.maximum(v, self.lower, out=v)
        if self.has_upper:
            np.minimum(v, self.upper, out=v)
        return v

    def prox(self, v: Array, step: Coefficient) -> Array:
        if self.has_weight:
            v -= clamped(v, step * self.weight)
        if self.has_ridge:
            v /= 1 + step * self.ridge
        return self.clip(v)

    def value(self, x: Array) -> float:
        total = 0.0
        if self.has_weight:
            size, w = np.abs(x), self.weight
            total += inner(w, size) if isinstance(w, np.ndarray) else w * float(size.sum())
        if self.has_ridge:
            total += inner(self.ridge * x, x) / 2
        return total

    def active(self, x: Array) -> Array:
        """Return a mask of the variables that sit on a bound or a kink."""
        if not self.has_weight:
            return (x <= self.lower) | (x >= self.upper)
        mask: Array = (
            (x == 0) & (self.weight != 0) if isinstance(self.weight, np.ndarray) else x == 0
        )
        return mask | (x <= self.lower) | (x >= self.upper) if self.has_box else mask

    def orthant(self, x: Array, g: Array) -> Orthant:
        """Return the orthant that steepest descent from `x` stays in."""
        if self.has_ridge:
            g = g + self.ridge * x
        if not self.has_weight:
            return Orthant(g, self.lower, self.upper)
        side = np.sign(np.where(x == 0, -g, x))
        side[side == 0] = 1
        kinked = side * self.weight
        lower = np.where(kinked > 0, np.maximum(self.lower, 0.0), self.lower)
        upper = np.where(kinked < 0, np.minimum(self.upper, 0.0), self.upper)
        return Orthant(g + kinked, lower, upper)

    def residual(self, x: Array, g: Array, step: Any = 1.0) -> Array:
        """Return the subgradient of f + h of least norm."""
        if self.has_ridge:
            g = g + self.ridge * x
        if self.has_weight:
            support, pull = (x != 0).nonzero(), clamped(g, self.weight)
            pull[support] = np.copysign(part_of(self.weight, support), -x[support])
            g = np.subtract(g, pull, out=pull)
        if self.has_box:
            g = g * np.where(g > 0, x > self.lower, x < self.upper)
        return g

    def projected_gradient(self, x: Array, g: Array, step: float = 1.0) -> Array:
        residual = self.residual(x, g)
        # As in L-BFGS-B, a component counts for no more than the way left to its bound.
        if self.has_box:
            return np.minimum(np.maximum(residual, x - self.upper), x - self.lower)
        return residual

    def metric(self, scale: Array) -> Array:
        return scale

    def without_ridge(self) -> Separable:
        return Separable(self.weight, 0.0, self.lower, self.upper) if self.has_ridge else self

    def face(self, x: Array, g: Array, metric: Array) -> Face:
        return free_face(self.orthant(x, g), x)

    def subset(self, index: Array, x: Array | None = None) -> Separable:
        if self.is_uniform:
            return self
        return Separable(
            *(part_of(p, index) for p in (self.weight, self.ridge, self.lower, self.upper))
        )

    def sparse_point(self, g: Array) -> Array:
        return self.clip(np.zeros(g.size))

    @property
    def has_conjugate(self) -> bool:  # type: ignore[override]
        return self.has_weight or self.has_ridge or self.is_compact

    def conjugate(self, v: Array) -> float:
        pull = v - clamped(v, self.weight) if self.has_weight else v
        x = self.clip(np.where(pull, pull / self.ridge, 0.0))
        return inner(v, x) - self.value(x) if largest(x) < math.inf else math.inf

    def feasible_scale(self, v: Array) -> tuple[float, float]:
        size = np.abs(v)
        if self.has_box:
            size *= np.where(v > 0, np.isinf(self.upper), np.isinf(self.lower))
        if isinstance(self.weight, np.ndarray):
            over = size > self.weight
            scale = float(np.min(self.weight[over] / size[over], initial=1.0))
        else:
            excess = largest(size)
            scale = self.weight / excess if excess > self.weight else 1.0
        scale *= 1 - 2 * EPS  # so that rounding cannot push s v back outside
        return scale, self.conjugate(scale * v) if self.has_box else 0.0

    def unpenalised(self, x: Array, v: Array) -> Array:
        if not some(self.weight == 0):
            return np.empty(0, int)
        open_side = np.where(v > 0, np.isinf(self.upper), np.isinf(self.lower))
        inside = (x > self.lower) & (x < self.upper) & (np.isinf(self.lower) | np.isinf(self.upper))
        return np.flatnonzero((open_side | inside) & (self.weight == 0) & (self.ridge == 0))

    def within(self, box: Separable) -> Separable:
        """Return the term, kept to the box as well."""
        if not box.has_box:
            return self
        lower, upper = np.maximum(box.lower, self.lower), np.minimum(box.upper, self.upper)
        if np.any(lower > upper):
            raise ValueError("`bounds` and `prox` leave no feasible point. Widen one of them.")
        return Separable(self.weight, self.ridge, lower, upper)


def clamped(v: Array, limit: Coefficient) -> Array:
    """Return a copy of `v` clipped to [-limit, limit], in the way that is fastest."""
    if v.size > PIECE and not isinstance(limit, np.ndarray):
        return v.clip(-limit, limit)
    result: Array = np.maximum(v, -limit)
    return np.minimum(result, limit, out=result)


def _differs(part: Coefficient, neutral: float) -> bool:
    return some(part != neutral)


def pinning(weight: Coefficient, ridge: Coefficient) -> Separable:
    """Return the term in which an infinite weight holds its variable at zero."""
    if not _differs(np.isinf(weight), False):
        return Separable(weight, ridge)
    pinned = np.isinf(weight)
    parts = np.where(pinned, 0.0, weight), np.where(pinned, 0.0, np.inf)
    finite, reach = (p if p.ndim else float(p) for p in parts)
    return Separable(finite, ridge, 0.0 - reach, reach)
