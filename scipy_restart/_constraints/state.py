"""What both constrained iterations keep: the point, its multipliers, and the stakes of the test."""

from __future__ import annotations

import numpy as np

from .._core.outcome import Halt, Outcome
from .._core.problem import Iterate, Problem, Settings
from .._core.smooth import Point
from .._core.vectors import Array, inner, largest
from .._driver.limit import Limit
from .._driver.record import Record
from .._driver.schedule import ESCAPE, LOWEST_VALUE
from .lagrangian import Lagrangian
from .restoration import restore
from .rows import Rows

MOST_RESTORATIONS, FEW_RESTORATIONS = 20, 6
BEATEN = 1e3  # times the limit and what a slight violation gains: then it is another valley
NEARLY = 1e-6  # of a constraint's size: what errors in its Jacobian leave after a huge step
STUCK = 0.9  # of the squared violation: a restoration that leaves more has found its minimum


class SQPState:
    def __init__(self, problem: Problem, rows: Rows, settings: Settings) -> None:
        self.problem, self.rows, self.settings = problem, rows, settings
        self.record = Record(problem, settings)
        self.point = problem.start
        self.best: tuple[Point, Array] | None = None  # the lowest feasible point, and multipliers
        self.multipliers = np.zeros(rows.lower.size)
        self.restorations, self.has_searched = 0, False

    def gradient(self) -> Array:
        """Return that of the Lagrangian."""
        pull = self.rows.jacobian(self.point).T @ self.multipliers
        return self.problem.smooth.gradient(self.point) + pull

    def lagrangian(self) -> Lagrangian:
        problem = self.problem
        return Lagrangian(problem.smooth, self.rows, problem.box, self.point, self.multipliers)

    def slack_value(self) -> float:
        """Return what the distance between the constraints and their ends is worth."""
        distance = np.abs(self.rows.distance(self.point, self.multipliers))
        return inner(
            np.abs(self.multipliers), np.maximum(distance - self.rows.rounding(self.point), 0)
        )

    def test(self) -> Limit:
        """Return the test for this point. Mending the start's violation counts as descent."""
        problem, rows, start = self.problem, self.rows, self.problem.start
        test, value = Limit(problem), problem.objective(self.point)
        mended = inner(np.abs(self.multipliers), np.abs(rows.excess(rows.values(start))))
        test.start_value = value + test.descent(value) + mended
        test.rounding = self.lagrangian().own_rounding
        return test

    def default_limit(self, resolution: float = 0.0) -> float:
        """Return the test's limit. Huge multipliers can fake a `resolution`, so it is capped."""
        test, value = self.test(), self.problem.objective(self.point)
        return max(test.at(self.point, value), min(resolution, test.share * test.descent(value)))

    def limit(self, default: float) -> float:
        """Return `ftol`, if there is one and the noise allows for it."""
        if self.settings.ftol is None:
            return default
        return max(
            self.settings.ftol, self.test().noise(self.point, self.problem.objective(self.point))
        )

    def converged(self) -> Outcome:
        """Return the outcome of a test that has passed."""
        if self.settings.gtol is None or self.settings.ftol is not None:
            return Outcome.CONVERGED
        return Outcome.GTOL if self.meets_gtol() else Outcome.GTOL_UNREACHABLE

    def is_finite(self, point: Point) -> bool:
        return self.problem.smooth.is_finite(point) and self.rows.is_finite(point)

    def meets_gtol(self) -> bool:
        gtol, x = self.settings.gtol, self.point.x
        if not gtol or not self.rows.is_feasible(self.point):
            return False
        projected = self.problem.term.projected_gradient(x, self.gradient(), self.record.step)
        return max(float(np.linalg.norm(projected, self.settings.norm)), self.slack_value()) <= gtol

    def note(self) -> None:
        """Keep the point if it is the best feasible one."""
        objective, point = self.problem.objective, self.point
        self.rows.note(point)
        is_lower = self.best is None or objective(point) <= objective(self.best[0])
        if is_lower and self.rows.is_feasible(point):
            self.best = point, self.multipliers

    def feasible_point(self) -> Point | None:
        """Return the best that is known. So far out that steps lose the rows, go from the start."""
        if self.best is not None or self.has_searched or not self.rows.is_linear:
            return self.best and self.best[0]
        point, self.has_searched = self.problem.start, True
        for _ in range(FEW_RESTORATIONS):
            point = restore(self.problem, self.rows, self.settings, point, 1 + 0 * point.x)[0]
            if self.rows.is_feasible(point) and self.is_finite(point):
                self.best = point, 0 * self.multipliers
                return point
        return None

    def is_beaten(self, limit: float) -> bool:
        """Tell whether a feasible point has been seen that is clearly lower."""
        if self.best is None:
            return False
        (point, multipliers), objective = self.best, self.problem.objective
        worth = inner(np.abs(multipliers) + np.abs(self.multipliers), self.rows.violation(point))
        return objective(point) + BEATEN * (worth + limit) < objective(self.point)

    def move_to(self, point: Point, multipliers: Array, is_polished: bool = True) -> None:
        """Count and report an iteration. Raises Halt if that ends the run."""
        if self.record.is_spent:
            raise Halt(Outcome.MAXITER)
        problem, h = self.problem, self.problem.term
        problem.smooth.gradient(point)
        self.point, self.multipliers = point, multipliers
        self.note()
        residual = h.residual(point.x, self.gradient(), self.record.step)
        iterate = Iterate(point, point, residual, self.record.step, polished=is_polished)
        if outcome := self.record.add(iterate):
            raise Halt(outcome)
        is_far = largest(point.x) > ESCAPE * max(1.0, largest(problem.start.x))
        if is_far or problem.objective(point) < LOWEST_VALUE:
            is_lower = problem.objective(point) < problem.objective(problem.start)
            is_lower &= bool((self.rows.violation(point) <= NEARLY * self.rows.size(point)).all())
            raise Halt(Outcome.UNBOUNDED if is_lower else Outcome.NO_PROGRESS)

    def restore(self, scale: Array) -> None:
        """Move towards the constraints. Raises Halt if they cannot be met."""
        point, left, is_least = restore(self.problem, self.rows, self.settings, self.point, scale)
        self.restorations += 1
        is_usable = self.is_finite(point)
        if is_usable and point is not self.point:
            self.move_to(point, 0 * self.multipliers)
        if left > STUCK or is_least or not is_usable or self.restorations > MOST_RESTORATIONS:
            if self.rows.is_feasible(self.point) and self.restorations <= MOST_RESTORATIONS:
                self.rows.admit(self.point)
            else:
                is_infeasible = is_least and self.best is None
                raise Halt(Outcome.INFEASIBLE if is_infeasible else Outcome.NO_PROGRESS)
