"""A line search on the exact l1 penalty function, as in Han and Powell's SQP."""

from __future__ import annotations

import math

import numpy as np

from .._accelerators.line_search import SUFFICIENT_DECREASE
from .._core.outcome import Halt
from .._core.smooth import Point
from .._core.vectors import inner, scaled_norm2
from .._model.quadratic_program import QuadraticProgram, Step
from .state import NEARLY, SQPState

MARGIN = 1.5  # of the weights over the multipliers, so that mending a violation always pays
MAX_MERIT_TRIALS = 25
NEARLY_MET = 0.1  # of a constraint's size


class Merit:
    def __init__(self, state: SQPState, ceiling_share: float) -> None:
        self.state, self.rows, self.f = state, state.rows, state.problem.smooth
        self.weights, self.ceiling_share = np.zeros(state.multipliers.size), ceiling_share
        self.sizes = self.rows.size(state.point)  # where each was last nearly met

    def value(self, point: Point) -> float:
        return self.state.problem.objective(point) + self.violation(point)

    def violation(self, point: Point) -> float:
        return inner(self.weights, np.abs(self.rows.excess(self.rows.values(point))))

    def search(self, subproblem: QuadraticProgram, step: Step) -> tuple[Point | None, float]:
        """Return a better point or None, and the share of the step that leads to it."""
        f, h, point = self.f, subproblem.h, self.state.point
        x, needed = point.x, MARGIN * np.abs(step.multipliers)
        self.weights = np.maximum(needed, (self.weights + needed) / 2)  # Powell's rule
        rise = h.rise(x, step.end, f.gradient(point))[0]
        if step.curvature < 0 < MARGIN * rise - self.violation(point) and self.violation(point):
            self.weights *= MARGIN * rise / self.violation(point)  # or the step would not descend
        merit, violation = self.value(point), self.violation(point)
        linear = self.rows.values(point) + self.rows.jacobian(point) @ (step.end - x)
        left = 0.0 if step.is_optimal else inner(self.weights, np.abs(self.rows.excess(linear)))
        slope = min(rise - violation + left, -max(step.curvature, 0) / 2)
        noise = f.noise(merit) + self.state.lagrangian().rounding
        noise *= 1 if -slope > noise else 16  # sums that cancel are rougher than they look

        # Away from the constraints f may fall without end, faster than any penalty makes up for.
        sizes, violations = self.rows.size(point), self.rows.violation(point)
        is_near = (violations <= NEARLY_MET * sizes) | (self.sizes == 0)
        self.sizes = np.where(is_near, np.maximum(sizes, self.sizes), self.sizes)
        ceiling = np.where(
            self.sizes > 0, np.maximum(self.ceiling_share * self.sizes, violations), np.inf
        )

        ceiling += NEARLY * self.rows.reach  # a row whose variables are all 0 has no size

        def is_better(trial: Point, share: float) -> bool:
            if not (self.rows.violation(trial) <= ceiling).all():
                return False
            has_fallen = self.value(trial) - merit <= SUFFICIENT_DECREASE * share * slope + noise
            return has_fallen and self.state.is_finite(trial)

        share, trial, bend = 1.0, Point(step.end), 0 * x  # shorter steps follow a correction's arc
        for attempt in range(MAX_MERIT_TRIALS):
            if np.array_equal(trial.x, x):
                break
            if is_better(trial, share):
                return trial, share
            change = self.value(trial) - merit
            if not attempt and change < self.violation(trial):
                second = self._corrected(subproblem, step, trial)
                if second is not None and is_better(second, share):
                    return second, share
                if second is not None and self.value(second) < self.value(trial):
                    bend, change = second.x - step.end, self.value(second) - merit
            is_curved = share * slope < change < math.inf
            cut = -share * slope / (2 * (change - share * slope)) if is_curved else 0.1
            share *= min(max(cut, 0.1 if attempt < 2 else 0.01), 0.5)
            trial = Point(h.clip(x + share * (step.end - x + share * bend)))
        return None, 0.0

    def _corrected(self, subproblem: QuadraticProgram, step: Step, trial: Point) -> Point | None:
        """Aim again, allowing for how the constraints have curved away from the trial."""
        rows, point, scale = self.rows, self.state.point, subproblem.B.scale
        curved = rows.values(trial) - rows.jacobian(point) @ (step.end - point.x)
        again = subproblem.solve(
            rows.lower - curved, rows.upper - curved, step.multipliers, is_rough=True
        )
        turn = scaled_norm2(again.end - step.end, scale)
        way = scaled_norm2(step.end - point.x, scale)
        is_slight = again.is_consistent and 0 < turn <= way
        return Point(again.end) if is_slight else None

    def allows(self, end: Point, slack: float) -> bool:
        """Tell whether a last step ends feasible and no worse, within the budget."""
        state = self.state
        self.weights = np.abs(state.multipliers)
        merit = self.value(state.point)
        if np.array_equal(end.x, state.point.x) or state.record.is_spent:
            return False
        try:
            is_no_worse = self.value(end) <= merit + slack + self.f.noise(merit)
            return is_no_worse and state.is_finite(end) and self.rows.is_feasible(end)
        except Halt:
            return False
