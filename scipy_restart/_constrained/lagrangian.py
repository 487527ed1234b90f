"""Smooth functions made of f and the constraints, for the code that knows of no constraints."""

from __future__ import annotations

import math

import numpy as np

from .._core.problem import Problem
from .._core.separable import Separable
from .._core.smooth import Point, Smooth
from .._core.vectors import Array, inner, largest
from .._probes.equilibration import LINEAR_REACH, measure_scales
from .rows import Rows

# Multipliers that cancel by more than this belong to redundant rows, and must not blur the steps.
CANCELLING = 1e3


def worth_of_rounding(f: Smooth, rows: Rows, point: Point) -> tuple[float, float]:
    """Return what rounding in the constraints is worth; and how much of it at any multipliers."""
    if (worth := point.cached("worth of rounding")) is None:
        moved = largest(rows.share) * inner(np.abs(f.gradient(point)), np.abs(point.x))
        whole = inner(np.abs(rows.multipliers(point)), rows.rounding(point))
        worth = point.keep("worth of rounding", (min(whole, CANCELLING * moved), min(whole, moved)))
    return worth


class Blend(Smooth):
    """f, or 0, plus a function of the constraints' values.

    Its points carry the point on which f and the constraints keep their values.
    """

    def __init__(self, f: Smooth | None, rows: Rows, box: Separable) -> None:
        super().__init__()
        self.f, self.rows, self.box, self.lower, self.upper = f, rows, box, box.lower, box.upper
        self.rounding = 0.0  # that the constraints add to the value
        if f is not None:
            self.precision, self.differenced = f.precision, f.differenced

    def added(self, point: Point) -> tuple[float, Array]:
        """Return what is added to f, and its derivatives in the constraints' values."""
        raise NotImplementedError

    def pulls(self, point: Point) -> Array:
        return self.added(point)[1]

    @staticmethod
    def over(point: Point) -> Point:
        return Point(point.x, cache={"under": point})

    @staticmethod
    def under(point: Point) -> Point:
        under: Point = point.cached("under") or point.keep("under", Point(point.x))
        return under

    def near(self, x: Array) -> Point:
        return Point(self.box.clip(x))

    def extrapolate(self, new: Point, old: Point, beta: float, move: Array) -> Point:
        return self.near(super().extrapolate(new, old, beta, move).x)

    def value(self, point: Point) -> float:
        if point.f is None:
            under = self.under(point)
            self.spend(1)
            point.f = (0.0 if self.f is None else self.f.value(under)) + self.added(under)[0]
            if self.witness is not None:
                self.witness(point)
        return point.f

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            under = self.under(point)
            if not math.isfinite(self.value(point)):
                return point.x * np.nan
            g = self.rows.jacobian(under).T.dot(self.pulls(under))
            point.g = g if self.f is None else g + self.f.gradient(under)
        return point.g

    def sharpen(self, point: Point) -> bool:
        if self.f is None or not self.f.sharpen(self.under(point)):
            return False
        point.g = None
        return True

    def noise(self, f: float) -> float:
        return super().noise(f) + self.rounding


class Lagrangian(Blend):
    """f + multipliers . (c - c at the centre), with the centre's multipliers."""

    f: Smooth

    def __init__(self, problem: Problem, rows: Rows, centre: Point) -> None:
        super().__init__(f := problem.smooth, rows, problem.box)
        self.centre, self.values = centre, rows.values(centre)
        self.multipliers = rows.multipliers(centre)
        self.has_scales = f.differenced or (rows.is_linear and f.is_convex)  # without probes
        self.rounding = worth_of_rounding(f, rows, centre)[0]
        self.noise_level, self.noise_measured_at = f.noise_level, f.noise_measured_at
        self.origin = self.over(centre)

    def added(self, point: Point) -> tuple[float, Array]:
        return inner(self.multipliers, self.rows.values(point) - self.values), self.multipliers

    def pulls(self, point: Point) -> Array:
        return self.multipliers

    def scales(self, point: Point) -> Array | None:
        return self.f.scales(self.under(point)) if self.has_scales else None

    def is_clear_of_bounds(self, scale: Array) -> Array:
        """Return a mask of the roomier half: beside a bound, a probe's sign may matter."""
        room = np.minimum(self.centre.x - self.lower, self.upper - self.centre.x) / scale
        ranked = np.sort(room[room > 0])
        return room >= (ranked[ranked.size // 2] if ranked.size else np.inf)

    def measured_scales(self, guess: Array, samples: int = 1) -> Array:
        """Where L is flat, the slopes that cancel in it set the longest scale."""
        g, J = self.f.gradient(self.centre), self.rows.jacobian(self.centre)
        slopes = np.abs(g) + abs(J).T @ np.abs(self.multipliers)
        size = max(abs(self.f.value(self.centre)), np.median((slopes * guess) ** 2) / LINEAR_REACH)
        longest = np.where(slopes * size > 0, (LINEAR_REACH * size) ** 0.5 / slopes, np.inf)
        if size:  # with neither slope nor curvature, a scale would soar with each measurement
            far = (LINEAR_REACH / size) ** 0.5 * max(largest(self.centre.x), 1)
            longest = np.minimum(longest, np.maximum(far, 2 * guess))
        scale = np.minimum(measure_scales(self, self.origin, guess, samples), longest)
        return np.where(scale < np.inf, scale, guess)


class Augmented(Blend):
    """Hestenes and Powell's augmented Lagrangian; without f and multipliers, the violation."""

    cost = 4.0  # it calls f, the constraints and their Jacobian, and puts them together

    def __init__(
        self, f: Smooth | None, rows: Rows, box: Separable, multipliers: Array, penalty: Array
    ) -> None:
        super().__init__(f, rows, box)
        self.multipliers, self.penalty = multipliers, penalty

    def added(self, point: Point) -> tuple[float, Array]:
        slack = self.multipliers / self.penalty
        values = self.rows.values(point)
        ends = np.minimum(np.maximum(values + slack, self.rows.lower), self.rows.upper)
        over = values - ends
        is_on = (ends == self.rows.lower) | (ends == self.rows.upper)
        multipliers = np.where(is_on, self.multipliers + self.penalty * over, 0.0)
        return inner(over, self.multipliers + self.penalty * over / 2), multipliers

    def scales(self, point: Point) -> Array | None:
        if self.f is None or not self.differenced:
            return None
        under = self.under(point)
        scale, J = self.f.scales(under), self.rows.jacobian(under)
        assert scale is not None
        return (scale**-2.0 + (J * J).T @ (self.penalty * (self.added(under)[1] != 0))) ** -0.5
