"""A sum over the variables of l1, ridge and box terms, as the solver sees it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .arrays import (
    beside,
    clip,
    eps,
    filled,
    is_array,
    least,
    masked,
    maximum,
    minimum,
    namespace,
    quotient,
    some,
    total,
    where,
)
from .term import Conjugable, Face, Indicator, Orthant, Sparsifying, free_face, part_of
from .vectors import EPS, PIECE, Array, Coefficient, inner, largest


class Separable(Sparsifying):
    """h(x) = sum(weight |x| + ridge x^2 / 2) on lower <= x <= upper. `separable` makes one."""

    least_curvature = 0.0

    def __init__(
        self, weight: Coefficient, ridge: Coefficient, lower: Coefficient, upper: Coefficient
    ) -> None:
        self.weight, self.ridge, self.lower, self.upper = weight, ridge, lower, upper
        self.has_weight, self.has_ridge = some(weight != 0), some(ridge != 0)
        self.has_lower, self.has_upper = some(lower != -np.inf), some(upper != np.inf)
        self.has_box = self.has_lower or self.has_upper
        self.has_faces = self.has_weight or self.has_box
        self.is_uniform = not any(map(is_array, (weight, ridge, lower, upper)))

    @property
    def fixes_all(self) -> bool:
        return self.has_box and not some(self.lower != self.upper)

    def moved(self, native: Array) -> Separable:
        weight, ridge, lower, upper = self.weight, self.ridge, self.lower, self.upper
        if eps(native) > EPS:  # rounding must not take x outside the user's bounds
            lower, upper = _single_above(lower), -_single_above(-upper)
            if np.any(lower > upper):
                raise ValueError("`bounds` hold no number of the type of `x0`. Widen them.")
        return separable(*(beside(native, part) for part in (weight, ridge, lower, upper)))

    def admits(self, x: Array) -> bool:
        return not (self.has_box and some(~((x >= self.lower) & (x <= self.upper))))

    def unblocked(self, move: Array) -> Array:
        return masked(move, self._is_open(move))

    def _is_open(self, move: Array) -> Array:
        """Tell for each variable whether no bound lies ahead."""
        is_up = move > 0
        return is_up & (self.upper == math.inf) | ~is_up & (self.lower == -math.inf)

    def rise(self, x: Array, end: Array, g: Array) -> tuple[float, float]:
        rise = inner(g, end - x)
        if self.has_weight:
            rise += total(self.weight * (abs(end) - abs(x)))
        if self.has_ridge:
            rise += inner(self.ridge * (end - x), end + x) / 2
        return rise, 0.0

    def clip(self, v: Array) -> Array:
        """Project `v` onto the box. It may be overwritten."""
        if self.has_lower:
            v = maximum(v, self.lower, overwrite=True)
        if self.has_upper:
            v = minimum(v, self.upper, overwrite=True)
        return v

    def prox(self, v: Array, step: Coefficient) -> Array:
        if self.has_weight:
            v -= clamped(v, step * self.weight)
        if self.has_ridge:
            v /= 1 + step * self.ridge
        return self.clip(v)

    def value(self, x: Array) -> float:
        value = weighted_total(self.weight, abs(x)) if self.has_weight else 0.0
        return value + inner(self.ridge * x, x) / 2 if self.has_ridge else value

    def active(self, x: Array) -> Array:
        """Return a mask of the variables that sit on a bound or a kink."""
        if not self.has_weight:
            return (x <= self.lower) | (x >= self.upper)
        mask: Array = (x == 0) & (self.weight != 0) if is_array(self.weight) else x == 0
        return mask | (x <= self.lower) | (x >= self.upper) if self.has_box else mask

    def orthant(self, x: Array, g: Array) -> Orthant:
        """Return the orthant that steepest descent from `x` stays in."""
        if self.has_ridge:
            g = g + self.ridge * x
        if not self.has_weight:
            return Orthant(g, self.lower, self.upper)
        side = namespace(x).sign(x - masked(g, x == 0))
        kinked = (side + 1 - abs(side)) * self.weight
        zero = filled(x, 0.0)
        lower = where(kinked > 0, maximum(zero, self.lower), self.lower)
        upper = where(kinked < 0, minimum(zero, self.upper), self.upper)
        return Orthant(g + kinked, lower, upper)

    def residual(self, x: Array, g: Array, step: Any = 1.0) -> Array:
        """Return the subgradient of f + h of least norm."""
        if self.has_ridge:
            g = g + self.ridge * x
        if self.has_weight:
            g = g + (namespace(x).sign(x) * self.weight - masked(clamped(g, self.weight), x == 0))
        if self.has_box:
            g = masked(g, (g > 0.0) & (x > self.lower) | (g < 0.0) & (x < self.upper))
        return g

    def projected_gradient(self, x: Array, g: Array, step: float = 1.0) -> Array:
        residual = self.residual(x, g)
        # As in L-BFGS-B, a component counts for no more than the way left to its bound.
        if self.has_box:
            return clip(residual, x - self.upper, x - self.lower)
        return residual

    def domain(self) -> Separable:
        return separable(lower=self.lower, upper=self.upper)

    def without_ridge(self) -> Separable:
        return separable(self.weight, 0.0, self.lower, self.upper) if self.has_ridge else self

    def face(self, x: Array, g: Array, metric: Array) -> Face:
        return free_face(self.orthant(x, g), x)

    def subset(self, index: Array, x: Array | None = None) -> Separable:
        if self.is_uniform:
            return self
        parts = self.weight, self.ridge, self.lower, self.upper
        return separable(*(part_of(part, index) for part in parts))

    def sparse_point(self, g: Array) -> Array:
        return self.clip(np.zeros(g.size))

    def conjugate(self, v: Array) -> float:
        pull = v - clamped(v, self.weight) if self.has_weight else v
        x = self.clip(quotient(pull, self.ridge))
        return inner(v, x) - self.value(x) if largest(x) < math.inf else math.inf

    def feasible_scale(self, v: Array) -> tuple[float, float]:
        size = masked(abs(v), self._is_open(v)) if self.has_box else abs(v)
        if is_array(self.weight):
            scale = least(where(size > self.weight, quotient(self.weight, size), 1.0))
        else:
            excess = largest(size)
            scale = float(self.weight) / excess if excess > self.weight else 1.0
        scale *= 1 - 2 * eps(v)  # so that rounding cannot push s v back outside
        return scale, self.conjugate(scale * v) if self.has_box else 0.0

    def unpenalised(self, x: Array, v: Array) -> Array:
        if not some(self.weight == 0):
            return np.empty(0, int)
        inside = (x > self.lower) & (x < self.upper) & (np.isinf(self.lower) | np.isinf(self.upper))
        return np.flatnonzero((self._is_open(v) | inside) & (self.weight == 0) & (self.ridge == 0))

    def within(self, box: Separable) -> Separable:
        """Return the term, kept to the box as well."""
        if not box.has_box:
            return self
        lower, upper = np.maximum(box.lower, self.lower), np.minimum(box.upper, self.upper)
        if np.any(lower > upper):
            raise ValueError("`bounds` and `prox` leave no feasible point. Widen one of them.")
        return separable(self.weight, self.ridge, lower, upper)


class Penalty(Separable, Conjugable):
    """It has a weight or a ridge."""


class BoxSet(Separable, Indicator):
    """It has neither."""


class CompactBox(BoxSet, Conjugable):
    """All its bounds are finite."""


class Zero(BoxSet):
    """It has no bounds either."""

    def active(self, x: Array) -> Array:
        return x < -math.inf


ZERO = Zero(0.0, 0.0, -np.inf, np.inf)


def separable(
    weight: Coefficient = 0.0,
    ridge: Coefficient = 0.0,
    lower: Coefficient = -np.inf,
    upper: Coefficient = np.inf,
) -> Separable:
    """Return the term, of the class that says what it can do."""
    if some(weight != 0) or some(ridge != 0):
        return Penalty(weight, ridge, lower, upper)
    if not (some(lower != -np.inf) or some(upper != np.inf)):
        return Zero(weight, ridge, lower, upper)
    return (BoxSet if some(upper - lower == math.inf) else CompactBox)(weight, ridge, lower, upper)


def clamped(v: Array, limit: Coefficient) -> Array:
    """Return a copy of `v` clipped to [-limit, limit], in the way that is fastest."""
    if type(v) is np.ndarray and v.size > PIECE and not is_array(limit):
        return v.clip(-limit, limit)
    return clip(v, -limit, limit)


def weighted_total(weight: Coefficient, size: Array) -> float:
    return inner(weight, size) if is_array(weight) else float(weight) * total(size)


def _single_above(end: Coefficient) -> Any:
    """Return the least numbers of single precision that are not below these."""
    least_normal = np.finfo(np.float32).smallest_normal  # some libraries flush the others to 0
    with np.errstate(over="ignore", under="ignore"):
        nearest = np.asarray(end, np.float32)
        following = np.nextafter(nearest, np.float32(np.inf))
    above = np.where(nearest.astype(float) < end, following, nearest)
    above = np.where(np.abs(above) < least_normal, least_normal * (above > 0), above)
    return above if above.ndim else float(above)


def pinning(weight: Coefficient, ridge: Coefficient) -> Separable:
    """Return the term in which an infinite weight holds its variable at zero."""
    if not some(np.isinf(weight)):
        return separable(weight, ridge)
    pinned = np.isinf(weight)
    parts = np.where(pinned, 0.0, weight), np.where(pinned, 0.0, np.inf)
    finite, reach = (p if p.ndim else float(p) for p in parts)
    return separable(finite, ridge, 0.0 - reach, reach)
