"""Who takes the steps under constraints: the barrier method and then SQP, or else multipliers."""

from .._core.iterate import Iterates
from .._core.plan import Method
from .._core.smooth import Point
from .._core.vectors import largest
from .._solve.lead import Leader
from .._stopping.verdicts import Resume, Stuck
from .barrier import Barrier
from .conditions import Conditions
from .method_of_multipliers import multiplier_rounds
from .restoration import Restoration
from .sqp import SQP

BARRIER_STARTS = 3  # each takes its scales and its slacks afresh


class ConstrainedLead(Leader):
    def __init__(self, conditions: Conditions, restoration: Restoration) -> None:
        self.conditions, self.problem, plan = conditions, conditions.problem, conditions.plan
        self.restoration, self.is_plain = restoration, Method.SQP not in plan.methods
        self.sqp = None if self.is_plain else SQP(conditions, self.restoration)

    @property
    def aside(self) -> Point | None:  # type: ignore[override]
        return self.restoration.found

    def start(self) -> Iterates:
        conditions, rows = self.conditions, self.conditions.rows
        point = end = self.problem.start
        if self.sqp is None:
            yield from multiplier_rounds(conditions, self.restoration)
            return
        for _ in range(BARRIER_STARTS * (Method.BARRIER in conditions.plan.methods)):
            if (found := (yield from Barrier(conditions, end).iterates())) is None:
                break
            end = found
            is_nearer = largest(rows.violation(end)) <= largest(rows.violation(point))
            point = end if is_nearer or rows.is_feasible(end) else point
        yield from self.sqp.iterates(point)

    def resume(self, verdict: Resume | Stuck, iterates: Iterates) -> Iterates:
        if self.sqp is not None and verdict.evidence.scale is not None:
            self.sqp.curvature.offer(verdict.evidence.scale)
        return super().resume(verdict, iterates)

    def _go_on(self, verdict: Resume, iterates: Iterates | None) -> Iterates:
        point, evidence, is_stalled, _ = verdict
        if self.sqp is None:
            return iterates or iter(())
        if iterates and point is not self.sqp.point and evidence.lower is None and not is_stalled:
            return iterates
        self.is_plain = False
        return self.sqp.iterates(point, evidence.factor, evidence.lower)

    def _fall_back(self, point: Point) -> Iterates:
        """Nothing is plainer than these methods, so the next test that fails ends the run."""
        self.is_plain = True
        return iter(())
