"""Sequential quadratic programming, with elastic subproblems and an l1 merit function."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._core.outcome import Halt, Outcome
from .._core.problem import Iterate
from .._core.smooth import Point
from .._core.vectors import Array, inner
from .._qp.quadratic_program import QuadraticProgram, Step
from .._secants.damped_bfgs import Curvature
from .curvature import modelled_curvature
from .merit import Merit
from .optimality import ConstrainedTest
from .restoration import Restoration
from .subproblem import solve_elastic, solve_linearised
from .unbounded import falls_without_end

SHORT = 1e-3  # of a step: an infeasible run that cuts it this far is misled by its linearisation
MOST_SHORT = 3
MODEL_BORNE = 10  # times what f changes by: multipliers that are worth more come from the model
MOST_IDLE = 10  # steps without a gain, on few variables
# How far a step may violate a constraint, over its size: less after each stray into a worse valley.
VIOLATION_CEILINGS = 10.0, 0.2, 4e-3, 1e-4


class SQP:
    curvature: Curvature

    def __init__(self, test: ConstrainedTest, restoration: Restoration) -> None:
        self.test, self.problem, self.rows, self.h = test, test.problem, test.rows, test.separable
        self.f, self.restoration = test.problem.smooth, restoration
        self.point: Point | None = None
        self.strays = 0

    def iterates(self, point: Point, factor: Array | None = None) -> Iterator[Iterate]:
        """Yield each point with the multipliers of its subproblem, until the steps stall.

        `factor` holds what a test has measured there.
        """
        is_first, is_new = self.point is None, False
        if point is not self.point:
            self.strays = min(self.strays + (not is_first), len(VIOLATION_CEILINGS) - 1)
            self._begin(point)
        elif factor is not None:
            self.curvature = self.curvature.adopt(factor)
        if self.test.lower is not None and self.test.record.last is point and not is_first:
            point, is_new = self.test.lower, True
        rows, idle, short, least = self.rows, 0.0, 0, math.inf
        while True:
            self.point, B = point, self.curvature.hessian()
            is_qp = is_new and self.curvature.is_exact and rows.is_linear
            if is_qp and (bound := self.test.certificate(point, B.scale)) is not None:
                yield self.iterate(point, bound)
                is_new = False
            subproblem, step = solve_linearised(self.f, self.h, rows, point, B)
            is_feasible = rows.is_feasible(point)
            is_stalled = idle > MOST_IDLE + (0 if self.test.is_small else self.test.record.nit // 4)
            is_misled = (is_stalled or short >= MOST_SHORT) and not is_feasible
            if not (is_misled or step.is_consistent or rows.is_linear):
                step = solve_elastic(rows, point, subproblem) or step
            if is_misled or not step.is_consistent:
                if is_new:
                    yield self.iterate(point, math.inf)
                point = yield from self.restoration.restored(point, B.scale)
                self._begin(point)
                is_first, is_new, idle, short, least = True, False, 0, 0, math.inf
                continue
            rows.press(point, step.multipliers)
            left = self._expected(point, step, B.scale)
            if is_new or (is_first and is_stalled):
                yield self.iterate(point, left if is_feasible else math.inf)
            if is_stalled:
                return
            found, share, gain = self.merit.search(point, subproblem, step)
            short = short + (share < SHORT and not is_feasible) if share < 1 else 0
            if found is None:
                if is_feasible and not is_first:
                    return
                is_new, idle = False, math.inf
                continue
            has_gained = left < least / 2 or (
                share > SHORT and gain > self.test.limit.at(point, self.problem.objective(point))
            )
            idle, least = 0 if has_gained else idle + 1, min(left, least)
            self._learn(point, found, subproblem, step, share)
            point, is_first, is_new = found, False, True

    def iterate(self, point: Point, left: float) -> Iterate:
        residual = self.h.residual(point.x, self.problem.gradient(point))
        source, scale = self.curvature, self.curvature.latest.scale
        return Iterate(
            point, point, residual, 1.0, polished=True, left=left, scale=scale, curvature=source
        )

    def _begin(self, point: Point) -> None:
        self.curvature = self._first_curvature(point)
        self.merit = Merit(self.problem, self.rows, point, VIOLATION_CEILINGS[self.strays])

    def _first_curvature(self, point: Point) -> Curvature:
        pairs = self.test.record.settings.memory
        return modelled_curvature(self.f, self.rows, self.h, point, pairs)

    def _expected(self, point: Point, step: Step, scale: Array) -> float:
        """Return about the decrease that is left. It only times the test."""
        if self.test.is_small or (self.curvature.is_exact and step.is_optimal):
            return step.curvature / 2 + self.rows.slack_value(point)
        return self.test.residual_bound(point, scale, self.curvature.is_diagonal)

    def _learn(
        self, old: Point, new: Point, subproblem: QuadraticProgram, step: Step, share: float
    ) -> None:
        rows, g, multipliers = self.rows, self.f.gradient(old), step.multipliers
        before = self.problem.gradient(old)
        # The multipliers of a step that mostly mends the violation tell of the model, not of f.
        # But a step that had to be cut shows curvature of the rows that the model has to learn.
        is_borne = rows.slack_value(old) > MODEL_BORNE * inner(np.abs(g), np.abs(step.end - old.x))
        if is_borne and share == 1 and not (self.curvature.is_exact or rows.is_feasible(new)):
            c = rows.values(old) - rows.excess(rows.values(old))
            multipliers = subproblem.solve(rows.lower - c, rows.upper - c, multipliers).multipliers
            before = g + multipliers @ rows.jacobian(old)
        rows.press(new, multipliers)
        rows.note(new)
        s, y = new.x - old.x, self.problem.gradient(new) - before
        if falls_without_end(self.restoration, old, new, s):
            self.test.record.last = new
            raise Halt(Outcome.UNBOUNDED)
        if share == 1 and self.curvature.is_stale(s, y, g):
            self.curvature = self._first_curvature(new)
        else:
            self.curvature = self.curvature.learn(s, y, share, partial(self.test.lagrangian, new))
