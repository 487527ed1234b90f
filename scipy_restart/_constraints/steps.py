"""Sequential quadratic programming: the polish's step, with the constraints linearised into it."""

from __future__ import annotations

import math

from .._core.outcome import Outcome
from .._core.smooth import Array, Point
from .._driver.run import PROGRESS
from .._model.dense import MOST_VARIABLES
from .._terms.separable import Separable
from .course import Course
from .curvature import first_curvature
from .merit import Merit
from .subproblem import Step, Subproblem
from .verdict import Finding, ResidualBound, survey_tangent

SHORT = 1e-3  # of a step: an infeasible run that cuts it this far is misled by its linearisation
MOST_SHORT = 3
PATIENCE = 4  # tests in a row that may fail with nothing gained between them
MOST_IDLE = 10  # steps without a gain, on few variables
# How far a step may violate a constraint, over its size: less after each stray into a worse valley.
LEEWAYS = 10.0, 0.2, 4e-3, 1e-4
AIM = 0.1  # of the limit, for the model's estimate: a test that fails costs more than a step
WORTH_A_STEP = 1e-7  # of the limit; with less left, a last step would not change x noticeably


class Steps:
    def __init__(self, course: Course, h: Separable) -> None:
        self.course, self.h, self.rows, self.f = course, h, course.rows, course.problem.smooth
        self.is_small = course.point.x.size <= MOST_VARIABLES
        self.bound = ResidualBound(course, h)
        self.failures, self.failed_at, self.aim = 0, math.inf, AIM if self.is_small else 1.0
        self.has_followed, self.strays = False, 0
        self._begin()

    def _begin(self) -> None:
        self.curvature = first_curvature(self.course, self.h)
        self.merit = Merit(self.course, LEEWAYS[self.strays])
        self.idle, self.short, self.least = 0.0, 0, math.inf

    def finish(self) -> Outcome:
        course, rows = self.course, self.rows
        while True:
            subproblem, step = self._plan()
            point, is_feasible = course.point, rows.is_feasible(course.point)
            is_stalled = self.idle > MOST_IDLE + (0 if self.is_small else course.record.nit // 4)
            is_misled = (is_stalled or self.short >= MOST_SHORT) and not is_feasible
            if is_misled or not step.is_consistent:
                course.restore(subproblem.B.unit)
                self._begin()
                continue
            course.prices = step.prices
            course.note()
            if course.meets_gtol():
                return Outcome.GTOL
            finding = self._estimate(step, subproblem.B.unit)
            left, limit = finding.left + course.slack_value(), course.limit(finding.limit)
            is_due = left <= self.aim * limit and course.settings.gtol is None
            if is_feasible and (is_due or is_stalled):
                if outcome := self._test(subproblem, is_stalled):
                    return outcome
                if course.point is not point:
                    continue
                subproblem, step = self._plan()
            found, share = self.merit.search(subproblem, step)
            self.short += share < SHORT and not is_feasible
            if found is None:
                self.idle = math.inf
                continue
            gain = self.merit.value(point) - self.merit.value(found)
            has_gained = left < self.least / 2 or (gain > limit and share > SHORT)
            self.idle = 0 if has_gained else self.idle + 1
            self.least = min(left, self.least)
            self._advance(found, step, share)

    def _plan(self) -> tuple[Subproblem, Step]:
        rows, point, B = self.rows, self.course.point, self.curvature.quadric()
        g, J, c = self.f.gradient(point), rows.jacobian(point), rows.values(point)
        subproblem = Subproblem(B, self.h, point.x, g, J, rows.rounding(point))
        return subproblem, subproblem.solve(rows.lower - c, rows.upper - c, self.course.prices)

    def _advance(self, found: Point, step: Step, share: float) -> None:
        course, old = self.course, self.course.point
        before = self.f.gradient(old) + self.rows.jacobian(old).T @ step.prices
        course.move_to(found, step.prices)
        s, y = found.x - old.x, course.gradient() - before
        self.curvature = self.curvature.learn(s, y, share, course.lagrangian())

    def _estimate(self, step: Step, unit: Array) -> Finding:
        course = self.course
        limit = course.default_limit(course.test().resolution(course.point, unit))
        is_modelled = self.is_small or (self.curvature.is_exact and step.is_optimal)
        return Finding(
            step.energy / 2 if is_modelled else self.bound.at(unit, self.curvature.is_diagonal),
            limit,
        )

    def _go_back(self, point: Point, prices: Array) -> Outcome | None:
        """Start again from a better point, and stray less from the constraints."""
        self.course.move_to(point, prices)
        self.strays += 1
        if self.strays == len(LEEWAYS):
            return Outcome.NO_PROGRESS
        self._begin()
        return None

    def _test(self, subproblem: Subproblem, is_stalled: bool) -> Outcome | None:
        """Return how the run ends; or take in what was measured, and perhaps move."""
        course, point = self.course, self.course.point
        self.f.sharpen(point)
        self.rows.sharpen(point)
        if self.is_small:
            finding = survey_tangent(course, self.h, subproblem.B, self.f.differenced or is_stalled)
        else:
            subproblem, step = self._plan()
            course.prices = step.prices
            unit = course.lagrangian().measured_units(subproblem.B.unit, samples=2)
            self.curvature.offer(unit)
            finding = self._estimate(step, unit)
        value, left = course.problem.objective(point), finding.left + course.slack_value()
        limit = course.limit(finding.limit)
        if is_stalled:
            limit = max(limit, finding.limit, course.test().last_resort(value))
        if finding.basis is not None and len(finding.basis):
            self.curvature = self.curvature.adopt(finding.basis)
        stake = max(limit, left) if is_stalled and left < math.inf else limit
        has_gained = value < self.failed_at - PROGRESS * stake
        # Probes are not quite feasible, so a lower one may only lead back here.
        is_refuted = self.has_followed and abs(value - self.failed_at) <= AIM * limit
        if left <= limit and course.best is not None and course.is_beaten(limit):
            return self._go_back(*course.best)
        if left <= limit and (finding.lower is None or is_refuted):
            if self.is_small and left > WORTH_A_STEP * limit:
                step = self._plan()[1]
                if self.merit.allows(end := Point(step.end), PROGRESS * limit):
                    course.move_to(end, step.prices)
            return course.converged()
        self.failures = 1 if has_gained else self.failures + 1
        self.failed_at = min(value, self.failed_at)
        self.aim, self.idle, self.least = max(self.aim * AIM, AIM**4), 0, math.inf
        if self.failures > PATIENCE:
            return Outcome.NO_PROGRESS
        self.has_followed = finding.lower is not None and course.is_finite(finding.lower)
        if finding.lower is not None and self.has_followed:
            course.move_to(finding.lower, course.prices)
        return None
