"""Who takes the steps under constraints: Newton's method, then SQP, then the floor."""

from __future__ import annotations

from collections.abc import Iterator

import scipy.sparse

from .._core.outcome import Halt, Outcome
from .._core.problem import Evidence, Iterate, Problem, Scheme, Settings
from .._core.separable import Separable
from .._core.smooth import Differenced, Entries, Point
from .._core.vectors import largest
from .._solve.lead import FIRST_TURN
from .barrier import Barrier
from .method_of_multipliers import multiplier_rounds
from .optimality import ConstrainedTest
from .restoration import Restoration
from .sqp import SQP

BARRIER_STARTS = 3  # each takes its scales and its slacks afresh
ROUND_STEPS = 200, 100_000  # of the loop in one round: for each of `maxiter`, and at most


def uses_sqp(problem: Problem, settings: Settings) -> bool:
    return isinstance(problem.term, Separable) and not settings.is_named


class ConstrainedLead:
    def __init__(self, test: ConstrainedTest) -> None:
        self.test, self.restoration = test, Restoration(test.record, test.rows)
        settings = test.record.settings
        self.is_plain = not uses_sqp(test.problem, settings)
        self.sqp = None if self.is_plain else SQP(test, self.restoration)
        self.most_steps = min(ROUND_STEPS[0] * settings.maxiter, ROUND_STEPS[1])

    def start(self, point: Point) -> Iterator[Iterate]:
        if self.sqp is None:
            yield from multiplier_rounds(self.test, self.restoration, point, self.most_steps)
            return
        end, violation = point, self.test.rows.violation
        for _ in range(BARRIER_STARTS * self._suits_barrier(point)):
            if (found := (yield from Barrier(self.test, end).iterates())) is None:
                break
            end = found
            is_nearer = largest(violation(end)) <= largest(violation(point))
            point = end if is_nearer or self.test.rows.is_feasible(end) else point
        yield from self.sqp.iterates(point)

    def _suits_barrier(self, point: Point) -> bool:
        """It measures a Hessian in each step. SQP solves a QP that is known as one in a step."""
        f, rows = self.test.problem.smooth, self.test.rows
        is_qp = rows.is_linear and isinstance(f, Entries) and f.constant_hessian() is not None
        is_rough = isinstance(f, Differenced) or rows.is_differenced
        return not (is_qp or is_rough) and scipy.sparse.issparse(rows.jacobian(point))

    def resume(
        self, iterates: Iterator[Iterate] | None, point: Point, evidence: Evidence, is_stalled: bool
    ) -> Iterator[Iterate]:
        if self.sqp is None:
            return iterates or iter(())
        if iterates and point is not self.sqp.point and self.test.lower is None and not is_stalled:
            return iterates
        self.is_plain = False
        return self.sqp.iterates(point, evidence.factor)

    def fall_back(self, point: Point, scheme: Scheme) -> Iterator[Iterate]:
        """Give the rounds as many steps as SQP has had. Its test goes on judging them."""
        self.is_plain = True
        if self.sqp is None or self.sqp.point is None:
            return
        steps = min(max(FIRST_TURN, self.test.record.nit), self.most_steps)
        try:
            for iterate in multiplier_rounds(self.test, self.restoration, point, steps):
                assert iterate.left is not None
                yield self.sqp.iterate(iterate.point, iterate.left)
        except Halt as halt:
            if halt.outcome is not Outcome.MAXITER:
                raise
