"""The user's `gtol` and `ftol`, with SciPy's meanings."""

import math

from .._core.iterate import Iterate
from .._core.outcome import Outcome
from .._core.problem import Problem
from .._core.separable import Separable
from .._core.settings import Settings
from .._core.smooth import Point
from .._core.term import Valueless
from .._core.vectors import largest, norm

NEAR = 100  # times a tolerance: what an estimate may overrate the true figure by


class Tolerances:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.start_value = self.previous_value = problem.feasible_objective(problem.start)
        self.previous_step = 0.0
        self.is_near, self.was_asked = False, True

    def check(self, iterate: Iterate) -> Outcome | None:
        """Return the outcome if the iterate meets one of them."""
        gtol, ftol, point = self.settings.gtol, self.settings.ftol, iterate.point
        if gtol is None and ftol is None:
            return None
        # The estimate goes first where the check would cost an evaluation or a prox.
        is_free = point is iterate.evaluated and isinstance(self.problem.term, Separable)
        reach = NEAR if point is iterate.evaluated else 1
        is_worth_it = gtol and (is_free or largest(iterate.residual) <= reach * gtol)
        if is_worth_it and self.meets_gtol(point, iterate.step):
            return Outcome.GTOL
        return Outcome.FTOL if ftol is not None and self._meets_ftol(iterate, ftol) else None

    def at_minimum(self, point: Point, step: float) -> Outcome:
        """Return the outcome for a point that has passed the test."""
        settings = self.settings
        if self.meets_gtol(point, step):
            return Outcome.GTOL
        if settings.gtol is None or settings.accuracy is not None:
            return Outcome.CONVERGED
        return Outcome.GTOL_UNREACHABLE if settings.ftol is None else Outcome.FTOL

    def meets_gtol(self, point: Point, step: float) -> bool:
        f, h, gtol = self.problem.smooth, self.problem.term, self.settings.gtol
        if not (gtol and f.is_finite(point)):
            return False
        projected = self.problem.projected_gradient(point, self.problem.gradient(point), step)
        if not norm(projected, self.settings.norm) <= gtol:
            return False
        rows = self.problem.rows
        if rows is not None and not (rows.is_feasible(point) and rows.slack_value(point) <= gtol):
            return False
        return isinstance(h, Valueless) or self._is_no_worse(self.problem.objective(point))

    def _meets_ftol(self, iterate: Iterate, ftol: float) -> bool:
        # Momentum has values at other points. They show when the iterate's own is worth asking for.
        is_asked = self.settings.is_named or self.is_near or iterate.point.f is not None
        point = iterate.point if is_asked else iterate.evaluated
        old, new = self.previous_value, self.problem.objective(point)
        # While the step is still being searched for, its gain says little.
        is_fair = iterate.polished or iterate.step <= 2 * self.previous_step
        self.previous_value, self.previous_step = new, iterate.step
        # Momentum may rise on its way; a curvature step does so only within the noise.
        is_fair &= new <= old or iterate.polished
        is_small = old - new <= ftol * max(abs(old), abs(new), 1) < math.inf
        was_asked, self.was_asked = self.was_asked, is_asked
        self.is_near = abs(old - new) <= NEAR * ftol * max(abs(new), 1)
        return is_asked and was_asked and is_fair and is_small and self._is_no_worse(new)

    def _is_no_worse(self, value: float) -> bool:
        return value <= self.start_value + self.problem.smooth.noise(self.start_value)
