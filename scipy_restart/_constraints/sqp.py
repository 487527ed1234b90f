"""Sequential quadratic programming, with elastic subproblems and an l1 merit function."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._core.outcome import Halt, Outcome
from .._core.smooth import Point
from .._core.vectors import CLEAR, Array, inner
from .._driver.run import PROGRESS
from .._model.bfgs import DENSE_LIMIT
from .._model.quadratic_program import QuadraticProgram, Step
from .._terms.separable import Separable
from .curvature import Curvature, modelled_curvature
from .merit import Merit
from .newton import Measured
from .state import SQPState
from .verdict import Finding, ResidualBound, falls_without_end, measure_null_space

SHORT = 1e-3  # of a step: an infeasible run that cuts it this far is misled by its linearisation
MOST_SHORT = 3
ELASTIC_PRICE = 1e7  # of a violation, over the slopes, where the linearised rows contradict
MENDED = 0.05  # of the violation: an elastic step that promises less is not worth taking
MODEL_BORNE = 10  # times what f changes by: multipliers that are worth more come from the model
SETTLED_SHARES = 1e-4, 1e-10  # of a long move: smaller parts may belong to variables that settle
PATIENCE = 4  # tests in a row that may fail with nothing gained between them
MOST_IDLE = 10  # steps without a gain, on few variables
# How far a step may violate a constraint, over its size: less after each stray into a worse valley.
VIOLATION_CEILINGS = 10.0, 0.2, 4e-3, 1e-4
AIM = 0.1  # of the limit, for the model's estimate: a test that fails costs more than a step
WORTH_AN_SQP_STEP = 1e-7  # of the limit; with less left, a last step would not change x noticeably


class Steps:
    def __init__(self, state: SQPState, h: Separable) -> None:
        self.state, self.h, self.rows, self.f = state, h, state.rows, state.problem.smooth
        self.is_small = state.point.x.size <= DENSE_LIMIT
        self.bound = ResidualBound(state, h)
        self.failures, self.failed_at, self.aim = 0, math.inf, AIM if self.is_small else 1.0
        self.has_followed, self.strays = False, 0
        self._begin()

    def _begin(self) -> None:
        self.curvature = self._first_curvature()
        self.merit = Merit(self.state, VIOLATION_CEILINGS[self.strays])
        self.idle, self.short, self.least = 0.0, 0, math.inf

    def _first_curvature(self) -> Curvature:
        state, rows = self.state, self.rows
        modelled = partial(modelled_curvature, state, self.h)
        is_rough = self.f.differenced or rows.is_differenced
        is_dense = isinstance(rows.jacobian(state.point), np.ndarray)
        if self.is_small or is_rough or is_dense or rows.is_linear:
            return modelled()
        return Measured(state, self.h, modelled).measured(state.lagrangian())

    def finish(self) -> Outcome:
        state, rows = self.state, self.rows
        while True:
            if self._is_certified():
                return state.converged()
            subproblem, step = self._plan()
            point, is_feasible = state.point, rows.is_feasible(state.point)
            is_stalled = self.idle > MOST_IDLE + (0 if self.is_small else state.record.nit // 4)
            is_misled = (is_stalled or self.short >= MOST_SHORT) and not is_feasible
            is_spoilt = not (step.is_optimal or is_misled) and (step.is_consistent or is_feasible)
            if is_spoilt and (stiffer := self.curvature.stiffened(state.lagrangian())):
                self.curvature = stiffer
                continue
            if not (is_misled or step.is_consistent):
                step = self._elastic(subproblem, step)
            if is_misled or not step.is_consistent:
                state.restore(subproblem.B.scale)
                self._begin()
                continue
            state.multipliers = step.multipliers
            state.note()
            if state.meets_gtol():
                return Outcome.GTOL
            finding = self._estimate(step, subproblem.B.scale)
            left, limit = finding.left + state.slack_value(), state.limit(finding.limit)
            is_due = left <= self.aim * limit and state.settings.gtol is None
            if is_feasible and (is_due or is_stalled):
                if outcome := self._test(subproblem, is_stalled):
                    return outcome
                if state.point is not point:
                    continue
                subproblem, step = self._plan()
            found, share = self.merit.search(subproblem, step)
            self.short = self.short + (share < SHORT and not is_feasible) if share < 1 else 0
            if found is None and (stiffer := self.curvature.stiffened(state.lagrangian())):
                self.curvature = stiffer
                continue
            if found is None:
                self.idle = math.inf
                continue
            gain = self.merit.value(point) - self.merit.value(found)
            has_gained = left < self.least / 2 or (gain > limit and share > SHORT)
            self.idle = 0 if has_gained else self.idle + 1
            self.least = min(left, self.least)
            self._advance(found, subproblem, step, share)

    def _is_certified(self) -> bool:
        """Tell whether the multipliers in hand settle a convex QP, whose curvature is known."""
        state, curvature = self.state, self.curvature
        if not (curvature.is_exact and self.rows.is_linear):
            return False
        self.rows.resolve(state.point, scale := curvature.hessian().scale)
        if not self.rows.is_feasible(state.point):
            return False
        limit = state.limit(state.default_limit(state.test().resolution(state.point, scale)))
        left = self.bound.at(scale, is_diagonal=True) + state.slack_value()
        return left <= limit and (state.settings.gtol is None or state.meets_gtol())

    def _plan(self) -> tuple[QuadraticProgram, Step]:
        rows, point, B = self.rows, self.state.point, self.curvature.hessian()
        rows.resolve(point, B.scale)
        g, J, c = self.f.gradient(point), rows.jacobian(point), rows.values(point)
        subproblem = QuadraticProgram(B, self.h, point.x, g, J, rows.rounding(point))
        step = subproblem.solve(rows.lower - c, rows.upper - c, self.state.multipliers)
        is_met = bool((rows.violation(point) <= CLEAR * rows.rounding(point)).all())
        return subproblem, step._replace(
            is_consistent=step.is_consistent or (is_met and rows.is_feasible(point))
        )

    def _elastic(self, subproblem: QuadraticProgram, step: Step) -> Step:
        """Let the rows be violated at a price. The step counts if it mends a share of that."""
        rows, point = self.rows, self.state.point
        if rows.is_linear:
            return step
        c, caps = rows.values(point), ELASTIC_PRICE * subproblem.magnitude / subproblem.norms
        loose = subproblem.solve(rows.lower - c, rows.upper - c, 0 * caps, caps)
        after = rows.excess(c + rows.jacobian(point) @ (loose.end - point.x))
        is_useful = inner(caps, np.abs(after)) < (1 - MENDED) * inner(caps, np.abs(rows.excess(c)))
        return loose._replace(is_optimal=False) if is_useful else step

    def _advance(
        self, found: Point, subproblem: QuadraticProgram, step: Step, share: float
    ) -> None:
        state, rows, old, multipliers = self.state, self.rows, self.state.point, step.multipliers
        g, c = self.f.gradient(old), rows.values(old)
        # The multipliers of a step that mostly mends the violation tell of the model, not of f.
        is_borne = state.slack_value() > MODEL_BORNE * inner(np.abs(g), np.abs(step.end - old.x))
        if is_borne and not rows.is_feasible(found):
            c = c - rows.excess(c)
            multipliers = subproblem.solve(rows.lower - c, rows.upper - c, multipliers).multipliers
        before = g + rows.jacobian(old).T @ multipliers
        state.move_to(found, multipliers)
        s, y = found.x - old.x, state.gradient() - before
        is_straight = inner(self.f.gradient(found), s) <= inner(g, s) / 2
        if is_straight and any(falls_without_end(state, s, part) for part in SETTLED_SHARES):
            raise Halt(Outcome.UNBOUNDED)
        if share == 1 and self.curvature.is_stale(s, y, g):
            self.curvature = self._first_curvature()
            return
        self.curvature = self.curvature.learn(s, y, share, state.lagrangian())

    def _estimate(self, step: Step, scale: Array) -> Finding:
        state = self.state
        limit = state.default_limit(state.test().resolution(state.point, scale))
        if self.is_small:  # it only times the test
            return Finding(step.curvature / 2, limit)
        if not (self.curvature.is_exact and step.is_optimal):
            return Finding(self.bound.at(scale, self.curvature.is_diagonal), limit)
        rise = self.h.rise(state.point.x, step.end, self.f.gradient(state.point))[0]
        return Finding(max(abs(step.curvature) / 2, -rise - step.curvature / 2), limit)

    def _go_back(self, point: Point, multipliers: Array) -> Outcome | None:
        """Start again from a better point, and stray less from the constraints."""
        self.state.move_to(point, multipliers)
        self.strays += 1
        if self.strays == len(VIOLATION_CEILINGS):
            return Outcome.NO_PROGRESS
        self._begin()
        return None

    def _test(self, subproblem: QuadraticProgram, is_stalled: bool) -> Outcome | None:
        """Return how the run ends; or take in what was measured, and perhaps move."""
        state, point = self.state, self.state.point
        self.f.sharpen(point)
        self.rows.sharpen(point)
        if self.is_small:
            finding = measure_null_space(
                state, self.h, subproblem.B, self.f.differenced or is_stalled
            )
        else:
            subproblem, step = self._plan()
            state.multipliers, scale = step.multipliers, subproblem.B.scale
            if not self.curvature.has_scales:
                scale = state.lagrangian().measured_scales(scale, samples=2)
                self.curvature.offer(scale)
            finding = self._estimate(step, scale)
        value, left = state.problem.objective(point), finding.left + state.slack_value()
        limit = state.limit(finding.limit)
        if is_stalled:
            limit = max(limit, finding.limit, state.test().last_resort(value))
        if finding.factor is not None and len(finding.factor):
            self.curvature = self.curvature.adopt(finding.factor)
        stake = max(limit, left) if is_stalled and left < math.inf else limit
        has_gained = value < self.failed_at - PROGRESS * stake
        # Probes are not quite feasible, so a lower one may only lead back here.
        is_refuted = self.has_followed and abs(value - self.failed_at) <= AIM * limit
        if left <= limit and state.best is not None and state.is_beaten(limit):
            return self._go_back(*state.best)
        if left <= limit and (finding.lower is None or is_refuted):
            if self.is_small and left > WORTH_AN_SQP_STEP * limit:
                step = self._plan()[1]
                if self.merit.allows(end := Point(step.end), PROGRESS * limit):
                    state.move_to(end, step.multipliers)
            return state.converged()
        self.failures = 1 if has_gained else self.failures + 1
        self.failed_at = min(value, self.failed_at)
        self.aim, self.idle, self.least = max(self.aim * AIM, AIM**4), 0, math.inf
        if self.failures > PATIENCE:
            return Outcome.NO_PROGRESS
        self.has_followed = finding.lower is not None and state.is_finite(finding.lower)
        if finding.lower is not None and self.has_followed:
            state.move_to(finding.lower, state.multipliers)
        return None
