"""Sequential quadratic programming (Han; Powell), with elastic subproblems.

Each step minimises g'd + d'Bd / 2 + h(x + d) under the linearised constraints, where B models the
Lagrangian's Hessian, and is cut back on an l1 merit function. Where that gets nowhere from an
infeasible point, the violation is lessened alone. See Nocedal and Wright, chapter 18.
"""

import math
from collections.abc import Generator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.iterate import Iterate, Iterates
from .._core.outcome import Halt, Outcome
from .._core.plan import Memory
from .._core.smooth import Point
from .._core.vectors import Array, inner
from .._qp.quadratic_program import QuadraticProgram, Step
from .._secants.damped_bfgs import Curvature
from .conditions import Conditions
from .curvature import modelled_curvature
from .merit import Merit
from .restoration import Restoration
from .subproblem import Unfinished, solve_elastic, solve_linearised
from .unbounded import falls_without_end

SHORT = 1e-3  # of a step: an infeasible run that cuts it this far is misled by its linearisation
MOST_SHORT = 3
MODEL_BORNE = 10  # times what f changes by: multipliers that are worth more come from the model
MOST_IDLE = 10  # steps without a gain, on few variables
# How far a step may violate a constraint, over its size: less after each stray into a worse valley.
VIOLATION_CEILINGS = 10.0, 0.2, 4e-3, 1e-4


class _Pace(NamedTuple):
    idle: float = 0  # steps in a row without a gain
    short: int = 0  # steps from infeasible points that were cut far back, since the last whole one
    least: float = math.inf  # decrease that a subproblem has promised


class SQP:
    curvature: Curvature

    def __init__(self, conditions: Conditions, restoration: Restoration) -> None:
        self.conditions, self.problem, self.rows = conditions, conditions.problem, conditions.rows
        self.f, self.h, self.restoration = self.problem.smooth, conditions.separable, restoration
        self.is_small, self.log = conditions.plan.memory is Memory.FULL, conditions.log
        self.point: Point | None = None
        self.strays = 0

    def iterates(
        self, point: Point, factor: Array | None = None, lower: Point | None = None
    ) -> Iterates:
        """Yield each point with the multipliers of its subproblem, until the steps stall.

        A test may have measured a `factor` there, and met a `lower` point.
        """
        is_first, is_new = self.point is None, False
        if point is not self.point:
            self.strays = min(self.strays + (not is_first), len(VIOLATION_CEILINGS) - 1)
            self._begin(point)
        elif factor is not None:
            self.curvature = self.curvature.adopt(factor)
        if lower is not None and self.log.last is point and not is_first:
            point, is_new = lower, True
        while restored := (yield from self._steps(point, is_first, is_new)):
            self._begin(point := restored)
            is_first, is_new = True, False

    def _steps(
        self, point: Point, is_first: bool, is_new: bool
    ) -> Generator[Iterate, None, Point | None]:
        """Step until a stall; or until the linearisation misleads, and return a restored point."""
        rows, self.pace = self.rows, _Pace()
        while True:
            self.point, B = point, self.curvature.hessian()
            if is_new and (bound := self._certificate(point, B.scale)) is not None:
                yield self._iterate(point, bound)
                is_new = False
            try:
                qp, step = solve_linearised(self.f, self.h, rows, point, B)
            except Unfinished as halt:
                self.restoration.keep(halt.end)
                raise
            is_feasible = rows.is_feasible(point)
            is_stalled = self.pace.idle > MOST_IDLE + (0 if self.is_small else self.log.nit // 4)
            is_misled = (is_stalled or self.pace.short >= MOST_SHORT) and not is_feasible
            if is_misled or not (step := self._consistent(point, qp, step)).is_consistent:
                if is_new:
                    yield self._iterate(point, math.inf)
                return (yield from self.restoration.restored(point, B.scale))
            rows.press(point, step.multipliers)
            left = self._expected(point, step, B.scale)
            if is_new or (is_first and is_stalled):
                yield self._iterate(point, left if is_feasible else math.inf)
            if is_stalled:
                return None
            found = self._advance(point, qp, step, left)
            if found is None and is_feasible and not is_first:
                return None
            point, is_first, is_new = found or point, is_first and not found, bool(found)

    def _advance(self, point: Point, qp: QuadraticProgram, step: Step, left: float) -> Point | None:
        """Take the step as far as the merit function allows, and learn from it."""
        is_feasible, (idle, short, least) = self.rows.is_feasible(point), self.pace
        found, share, gain = self.merit.search(point, qp, step)
        short = short + (share < SHORT and not is_feasible) if share < 1 else 0
        if found is None:
            self.pace = _Pace(math.inf, short, least)
            return None
        is_gain = left < least / 2 or (share > SHORT and gain > self.conditions.negligible(point))
        self.pace = _Pace(0 if is_gain else idle + 1, short, min(left, least))
        self._learn(point, found, qp, step, share)
        return found

    def _certificate(self, point: Point, scale: Array) -> float | None:
        is_qp = self.curvature.is_exact and self.rows.is_linear
        return self.conditions.certificate(point, scale) if is_qp else None

    def _consistent(self, point: Point, qp: QuadraticProgram, step: Step) -> Step:
        """Curved rows may contradict each other only as linearised, so try an elastic step."""
        if step.is_consistent or self.rows.is_linear:
            return step
        return solve_elastic(self.rows, point, qp) or step

    def _iterate(self, point: Point, left: float) -> Iterate:
        residual = self.h.residual(point.x, self.problem.gradient(point))
        B, scale = self.curvature, self.curvature.latest.scale
        return Iterate(point, point, residual, polished=True, left=left, scale=scale, curvature=B)

    def _begin(self, point: Point) -> None:
        self.curvature = modelled_curvature(self.f, self.rows, self.h, point, self.conditions.plan)
        self.merit = Merit(self.problem, self.rows, point, VIOLATION_CEILINGS[self.strays])

    def _expected(self, point: Point, step: Step, scale: Array) -> float:
        """Return about the decrease that is left. It only times the test."""
        if self.is_small or (self.curvature.is_exact and step.is_optimal):
            return step.curvature / 2 + self.rows.slack_value(point)
        return self.conditions.residual_bound(point, scale, self.curvature.is_diagonal)

    def _learn(
        self, old: Point, new: Point, qp: QuadraticProgram, step: Step, share: float
    ) -> None:
        rows, g, multipliers = self.rows, self.f.gradient(old), step.multipliers
        before = self.problem.gradient(old)
        # The multipliers of a step that mostly mends the violation tell of the model, not of f.
        # But a step that had to be cut shows curvature of the rows that the model has to learn.
        is_borne = rows.slack_value(old) > MODEL_BORNE * inner(np.abs(g), np.abs(step.end - old.x))
        if is_borne and share == 1 and not (self.curvature.is_exact or rows.is_feasible(new)):
            c = rows.values(old) - rows.excess(rows.values(old))
            multipliers = qp.solve(rows.lower - c, rows.upper - c, multipliers).multipliers
            before = g + multipliers @ rows.jacobian(old)
        rows.press(new, multipliers)
        rows.note(new)
        s, y = new.x - old.x, self.problem.gradient(new) - before
        if falls_without_end(self.restoration, old, new, s):
            raise Halt(Outcome.UNBOUNDED, new)
        if share == 1 and self.curvature.is_stale(s, y, np.abs(g) + self.h.weight):
            self.curvature = modelled_curvature(self.f, rows, self.h, new, self.conditions.plan)
        else:
            at_new = partial(self.conditions.lagrangian, new)
            self.curvature = self.curvature.learn(s, y, share, at_new)
