"""Smooth functions made of f and the constraints, for the code that knows of no constraints."""

import math
from typing import Any

import numpy as np

from .._core.problem import Problem
from .._core.separable import Separable
from .._core.smooth import Convex, Differenced, Point, Smooth, sharpened
from .._core.vectors import Array, inner, largest
from .._probes.equilibration import LINEAR_REACH, measure_scales
from .rows import Rows


class Blend(Smooth):
    """f, or 0, plus a function of the constraints' values.

    Its points carry the point on which f and the constraints keep their values.
    """

    def __init__(
        self,
        f: Smooth | None,
        rows: Rows,
        box: Separable,
        rounding: float,
        maxfun: float = math.inf,
    ) -> None:
        """`rounding` is what the constraints add to the noise of the value."""
        super().__init__(maxfun)
        self.f, self.rows, self.box, self.lower, self.upper = f, rows, box, box.lower, box.upper
        self.region = rows.region
        self.rounding, self.precision = rounding, self.precision if f is None else f.precision

    def added(self, point: Point) -> tuple[float, Array]:
        """Return what is added to f, and its derivatives in the constraints' values."""
        raise NotImplementedError

    def pulls(self, point: Point) -> Array:
        return self.added(point)[1]

    @staticmethod
    def over(point: Point) -> Point:
        over = Point(point.x)
        over.under = point
        return over

    @staticmethod
    def under(point: Point) -> Point:
        if point.under is None:
            point.under = Point(point.x)
        return point.under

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

    def noise(self, f: float) -> float:
        return super().noise(f) + self.rounding


class Lagrangian(Blend):
    """f + multipliers . (c - c at the centre), with the centre's multipliers."""

    f: Smooth

    def __init__(self, problem: Problem, rows: Rows, centre: Point) -> None:
        f = problem.smooth
        super().__init__(f, rows, problem.box, rows.worth_of_rounding(f, centre)[0])
        self.centre, self.values = centre, rows.values(centre)
        self.multipliers = rows.multipliers(centre)
        self.has_scales = isinstance(f, Differenced) or (rows.is_linear and isinstance(f, Convex))
        self.measured_noise, self.origin = f.measured_noise, self.over(centre)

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

    def __init__(self, multipliers: Array, penalty: Array, *blend: Any) -> None:
        super().__init__(*blend)
        self.multipliers, self.penalty, self.has_no_constant = multipliers, penalty, self.f is None

    def added(self, point: Point) -> tuple[float, Array]:
        slack = self.multipliers / self.penalty
        values = self.rows.values(point)
        ends = np.minimum(np.maximum(values + slack, self.rows.lower), self.rows.upper)
        over = values - ends
        is_on = (ends == self.rows.lower) | (ends == self.rows.upper)
        multipliers = np.where(is_on, self.multipliers + self.penalty * over, 0.0)
        return inner(over, self.multipliers + self.penalty * over / 2), multipliers


class DifferencedBlend(Blend, Differenced):
    f: Smooth

    def sharpen(self, point: Point) -> bool:
        if is_changed := sharpened(self.f, self.under(point)):
            point.drop_gradient()
        return is_changed


class DifferencedLagrangian(Lagrangian, DifferencedBlend):
    pass


class DifferencedAugmented(Augmented, DifferencedBlend):
    def scales(self, point: Point) -> Array | None:
        under = self.under(point)
        scale, J = self.f.scales(under), self.rows.jacobian(under)
        assert scale is not None
        return (scale**-2.0 + (J * J).T @ (self.penalty * (self.added(under)[1] != 0))) ** -0.5


def lagrangian(problem: Problem, rows: Rows, centre: Point) -> Lagrangian:
    kind = DifferencedLagrangian if isinstance(problem.smooth, Differenced) else Lagrangian
    return kind(problem, rows, centre)


def augmented(problem: Problem, rows: Rows, point: Point, penalty: Array) -> Augmented:
    f = problem.smooth
    kind = DifferencedAugmented if isinstance(f, Differenced) else Augmented
    rounding = rows.worth_of_rounding(f, point)[0]
    return kind(rows.multipliers(point), penalty, f, rows, problem.box, rounding)
