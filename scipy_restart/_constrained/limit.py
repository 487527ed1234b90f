"""How much decrease may be left at a success under constraints."""

from __future__ import annotations

import numpy as np

from .._core.problem import Problem
from .._core.smooth import Point
from .._core.vectors import Coefficient, inner
from .._stopping.limit import NOISES, Limit
from .._stopping.verdicts import Standing
from .rows import Rows


class ConstrainedLimit(Limit):
    """`accuracy`, if the user gave one, takes the place of the share of the objective."""

    def __init__(self, problem: Problem, rows: Rows, log: Standing, accuracy: float | None) -> None:
        super().__init__(problem)
        self.log, self.rows, self.accuracy = log, rows, accuracy
        self.first_violation = rows.violation(problem.start)

    def descent(self, value: float) -> float:
        """Mending the start's violation counts too, at the latest multipliers."""
        mended = inner(np.abs(self.rows.multipliers(self.log.last)), self.first_violation)
        return super().descent(value) + mended

    def noise(self, point: Point, value: float) -> float:
        rounding = self.rows.worth_of_rounding(self.problem.smooth, point)[1]
        return super().noise(point, value) + NOISES * rounding

    def wanted(self, point: Point, value: float, scale: Coefficient | None = None) -> float:
        if self.accuracy is not None:
            return self.accuracy
        wanted = super().wanted(point, value)
        if scale is None:
            return wanted
        # Huge multipliers can fake the curvature behind a resolution, so it is capped.
        return max(wanted, min(self.resolution(point, scale), self.share * self.descent(value)))

    def ceiling(self, value: float) -> float:
        return super().ceiling(value) + (self.accuracy or 0.0)

    def last_resort(self, value: float) -> float:
        """An `accuracy` that is out of reach gives way to the default."""
        return max(super().last_resort(value), super().wanted(self.log.last, value))
