"""How far a point is from the Karush-Kuhn-Tucker conditions, and how much of that is negligible.

Both are in the units of the objective. The methods steer by them, and the test starts from them.
"""

import numpy as np

from .._core.arrays import Array
from .._core.plan import Plan
from .._core.problem import Problem
from .._core.separable import Separable
from .._core.smooth import DEVIATIONS, Point
from .._core.vectors import Coefficient, inner, largest
from .._stopping.limit import ADVICE, NOISES, Limit
from .._stopping.polyak_lojasiewicz import LeastCurvature, pl_bound
from .._stopping.verdicts import Standing
from .lagrangian import Lagrangian, lagrangian
from .rows import CANCELLING, Rows


class ConstrainedLimit(Limit):
    """`accuracy`, if the user gave one, takes the place of the share of the objective."""

    def __init__(self, problem: Problem, rows: Rows, log: Standing, accuracy: float | None) -> None:
        super().__init__(problem)
        self.log, self.rows, self.accuracy = log, rows, accuracy
        self.first_violation = rows.violation(problem.start)

    def descent(self, value: float) -> float:
        """Mending the start's violation counts too, at the latest multipliers."""
        last, start = self.log.last, self.problem.start
        mended = inner(np.abs(self.rows.multipliers(last)), self.first_violation)
        if (
            mended > abs(value) and last.g is not None
        ):  # redundant rows have multipliers of any size
            most = CANCELLING * inner(np.abs(last.g), np.abs(last.x - start.x))
            mended = min(mended, max(most, abs(value)))
        return super().descent(value) + mended

    def noise(self, point: Point, value: float, scale: Coefficient | None = None) -> float:
        rounding = self.rows.worth_of_rounding(self.problem.smooth, point)[1]
        return super().noise(point, value, scale) + NOISES * rounding

    @property
    def level(self) -> float:
        return super().level + self._worth_of_noise()

    def _worth_of_noise(self) -> float:
        rows, f = self.rows, self.problem.smooth
        return rows.worth_of_rounding(f, self.log.last)[1] if rows.is_noisy else 0.0

    def noise_remark(self) -> str:
        if self._worth_of_noise() <= super().level:
            return super().noise_remark()
        scatter = largest(self.rows.noise) / DEVIATIONS
        return f" The values of `constraints` scatter by about {scatter:.1g}. {ADVICE}"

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


class Conditions:
    def __init__(self, problem: Problem, rows: Rows, plan: Plan, log: Standing) -> None:
        self.problem, self.rows, self.plan, self.log = problem, rows, plan, log
        self.limit = ConstrainedLimit(problem, rows, log, plan.settings.accuracy)
        self.least_curvature = LeastCurvature(plan.size, problem.term)

    @property
    def separable(self) -> Separable:
        assert isinstance(self.problem.term, Separable)
        return self.problem.term

    def lagrangian(self, point: Point) -> Lagrangian:
        return lagrangian(self.problem, self.rows, point)

    def negligible(self, point: Point) -> float:
        return self.limit.at(point, self.problem.objective(point))

    def residual_bound(self, point: Point, scale: Array, is_diagonal: bool) -> float:
        """Return the most that the residual of the Lagrangian and the slack can hide."""
        h, x, least = self.separable, point.x, self.least_curvature
        residual = h.residual(x, self.problem.gradient(point))
        least.note(x, residual, scale)
        if is_diagonal:  # then a move that seems flat only shows that the scales have changed
            least.forget()
        room = np.where(residual > 0, x - h.lower, h.upper - x)
        return pl_bound(residual, scale, least.mu(scale), room) + self.rows.slack_value(point)

    def certificate(self, point: Point, scale: Array) -> float | None:
        """Return a bound that passes, if the multipliers in hand settle a convex QP."""
        self.rows.resolve(point, scale)
        if not self.rows.is_feasible(point):
            return None
        left = self.residual_bound(point, scale, is_diagonal=True)
        return left if left <= self.negligible(point) else None
