"""The simplex, with caps and floors."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import number, numeric_array
from .._core.problem import Layout
from .._core.separable import Separable, separable
from .._core.term import Conjugable, Face, Indicator, Sparsifying, Term, free_face
from .._core.vectors import EPS, Array, Coefficient, inner
from .public import SLACK, PublicTerm, indicator, require_real

SUM_ROUNDING = 8 * EPS  # of the sum
MAX_MENDS = 4


class Simplex(PublicTerm):
    """The set ``x >= 0, sum(x) = total``. `bounds` add caps and floors.

    Parameters
    ----------
    total : float, optional
        Non-negative.
    """

    def __init__(self, total: float = 1.0) -> None:
        self.total = number("total", total, 0)

    def __call__(self, x: ArrayLike) -> float:
        """Return 0 if `x` is in the set, or else inf."""
        x = numeric_array("x", x, real=True)
        return indicator(x.min() >= 0 and abs(x.sum() - self.total) <= SLACK * self.total)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin |x - v|`` over the simplex."""
        v = numeric_array("x", v, real=True)
        return onto_simplex(v.reshape(-1), 1.0, self.total).reshape(v.shape)

    def _bind(self, layout: Layout, box: Separable) -> Term:
        require_real(self, layout)
        box = separable(lower=0.0).within(box)
        least, most = (np.broadcast_to(end, layout.size).sum() for end in (box.lower, box.upper))
        if least > self.total * (1 + SLACK) or most < self.total * (1 - SLACK):
            raise ValueError(
                f"`bounds` leave no point on the simplex: they allow sums from {least:g} to "
                f"{most:g}, and `total` is {self.total:g}."
            )
        return CappedSimplex(self.total, box)


class CappedSimplex(Sparsifying, Indicator, Conjugable):
    """The points of a box, with finite floors, that sum to `total`."""

    prox_cost = 2.0

    def __init__(self, total: float, box: Separable) -> None:
        self.total, self.box = total, box

    def prox(self, v: Array, step: Any) -> Array:
        box = self.box
        if box.has_upper:
            return _onto_capped(v, step * np.ones(v.size), self.total, box)
        floors = box.lower * np.ones(v.size)
        return floors + onto_simplex(v - floors, step, max(self.total - floors.sum(), 0))

    def active(self, x: Array) -> Array:
        return self.box.active(x)

    def unblocked(self, move: Array) -> Array:
        return 0 * move

    def _multiplier(self, x: Array, g: Array, metric: Any) -> float:
        """Return the multiplier of the sum, as the variables that can move best tell it."""
        inside = ~self.box.active(x)
        if inside.any():
            say = inside * metric
            return inner(say, g) / say.sum()
        can_fall, can_rise = x > self.box.lower, x < self.box.upper
        multipliers = [g[can_fall].max()] if can_fall.any() else []
        multipliers += [g[can_rise].min()] if can_rise.any() else []
        return float(np.mean(multipliers or 0.0))

    def residual(self, x: Array, g: Array, step: Any = 1.0) -> Array:
        return self.box.residual(x, g - self._multiplier(x, g, step))

    def face(self, x: Array, g: Array, metric: Array) -> Face:
        face = free_face(self.box.orthant(x, g - self._multiplier(x, g, metric)), x)
        part, steps = self.subset(face.free, x), metric[face.free]

        def retract(values: Array) -> Array:
            is_on = abs(values.sum() - part.total) <= SUM_ROUNDING * self.total
            return values if is_on else part.prox(values, steps)

        return face._replace(normal=np.ones(face.free.size), retract=retract)

    def subset(self, index: Array, x: Array) -> CappedSimplex:
        others = x.copy()
        others[index] = 0
        return CappedSimplex(self.total - others.sum(), self.box.subset(index))

    def sparse_point(self, g: Array) -> Array:
        """Return the vertex at which g . x is least."""
        x, order = self.box.lower * np.ones(g.size), np.argsort(g)
        spare = max(self.total - x.sum(), 0)
        room = np.minimum(self.box.upper - x, spare)[order]
        x[order] += np.clip(spare - (room.cumsum() - room), 0, room)
        return self.box.clip(x)

    def conjugate(self, v: Array) -> float:
        return inner(v, self.sparse_point(-v))


def onto_simplex(v: Array, step: Any, total: float) -> Array:
    """Return max(v - level * step, 0) at the level where it sums to `total`."""
    steps = step * np.ones(v.size)
    # Measured from the largest entry, so that a huge v does not swallow `total`.
    heights = v / steps
    heights -= heights.max()
    order = np.argsort(-heights)
    levels = (np.cumsum((heights * steps)[order]) - total) / np.cumsum(steps[order])
    return _summing_to(total, np.maximum(heights - levels.max(), 0) * steps, steps, 0.0, np.inf)


def _onto_capped(v: Array, steps: Array, total: float, box: Separable) -> Array:
    """The sum of clip(v - level * steps) is piecewise linear; search among its knots."""
    upper = np.minimum(box.upper, total)
    knots = np.sort(np.concatenate([(v - upper) / steps, (v - box.lower) / steps]))
    low, high = 0, knots.size - 1
    while high - low > 1:
        middle = (low + high) // 2
        is_above = box.clip(v - knots[middle] * steps).sum() > total
        low, high = (middle, high) if is_above else (low, middle)
    x = box.clip(v - (knots[low] + knots[high]) / 2 * steps)
    return _summing_to(total, x, steps, box.lower, box.upper)


def _summing_to(
    total: float, x: Array, steps: Array, lower: Coefficient, upper: Coefficient
) -> Array:
    """Share what the sum lacks among the free entries, and keep the others exact."""
    for _ in range(MAX_MENDS):
        lack = total - x.sum()
        if abs(lack) <= SUM_ROUNDING * total:
            break
        say = steps * ((x > lower) & (x < upper))
        if not say.any():
            say = steps * (x < upper if lack > 0 else x > lower)
        x = np.clip(x + say * (lack / (say.sum() or 1.0)), lower, upper)
    return x
