"""The one test of convergence: the decrease that is left, as measured, is within `limit`."""

from __future__ import annotations

import math

from .._core.problem import Problem
from .._core.smooth import Point
from .._core.vectors import EPS, Coefficient, scaled_norm2

# Of the objective's size and of its descent. The first alone would depend on a constant added
# to f, the second alone on how far off the start was.
SHARE = 1e-9
# A line search cannot confirm a decrease that is only a little above the noise in f.
NOISES = 4
# The nearest floats to the minimum may be this many units in the last place from x.
ULPS = 2
# Where the minimum is 0 the objective has no size. It counts as having vanished below all of:
VANISHED_DESCENT = 1e-18  # of its descent, which leaves x about nine digits;
VANISHED_TRAVEL = 1e-7  # of the way travelled, squared in today's units: steep starts fall fast;
VANISHED = 1e-13  # and outright, so that L-BFGS-B's absolute test never gives a better answer.
VANISHED_TAIL = 1e-30  # Or below this share of a descent of at most 1: a tail such as exp(-x).
STALLED_DESCENT = 1e-11  # the first of these, where a gradient of a few digits stalls the run
VANISHED_LIMIT = 1e4  # times that level: leaves room for the bounds that large problems rest on


class Convergence:
    """Knows how much decrease is negligible at each point of one run."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.share = max(SHARE, problem.term.accuracy)
        self.start_value = problem.objective(problem.start)
        self.rounding = 0.0  # what rounding in the constraints is worth

    def descent(self, value: float) -> float:
        return abs(self.start_value - value)

    def limit(self, point: Point, value: float, scale: Coefficient | None) -> float:
        """Return the most that may be left at a success. `value` is the objective at the point."""
        return max(self.wanted(point, value, scale), self.noise(point, value))

    def last_resort(self, value: float) -> float:
        """Return the limit for a run that can get no closer to a minimum of 0."""
        is_near_zero = abs(value) <= min(STALLED_DESCENT * self.descent(value), SHARE)
        return NOISES * abs(value) if is_near_zero else 0.0

    def noise(self, point: Point, value: float) -> float:
        """Return the decrease that the values of f are too rough to show."""
        f = self.problem.smooth
        smooth_value = value if point.f is None else point.f
        return NOISES * (f.noise(abs(smooth_value) + abs(value - smooth_value)) + self.rounding)

    def wanted(self, point: Point, value: float, scale: Coefficient | None) -> float:
        """Return the limit that would hold if f had no noise."""
        descent, size = self.descent(value), abs(value)
        level = VANISHED_TAIL * min(descent, 1)
        if size <= min(VANISHED_DESCENT * descent, VANISHED):
            travel = (
                math.inf if scale is None else scaled_norm2(point.x - self.problem.start.x, scale)
            )
            level = max(level, min(VANISHED_DESCENT * descent, VANISHED, VANISHED_TRAVEL * travel))
        share = VANISHED_LIMIT * level if size <= level else self.share * min(size, descent)
        return share if scale is None else max(share, self.resolution(point, scale))

    def resolution(self, point: Point, scale: Coefficient) -> float:
        """Return the excess that rounding x would cause. Variables on a face are exact."""
        x = point.x if self.problem.term.is_zero else point.x * ~self.problem.term.active(point.x)
        return (ULPS * EPS) ** 2 * scaled_norm2(x, scale)
