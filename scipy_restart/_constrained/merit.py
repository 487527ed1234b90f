"""A line search on f + h + sum(w |violation|), which is exact for weights w above the multipliers.

A step that fails gets a second-order correction (Nocedal and Wright, sections 15.4 to 15.6).
"""

import math

import numpy as np

from .._core.arrays import some
from .._core.problem import Problem
from .._core.smooth import Point
from .._core.vectors import CANCELLATION, coincide, inner, scaled_norm2
from .._methods.line_search import SUFFICIENT_DECREASE
from .._qp.quadratic_program import QuadraticProgram, Step
from .rows import NEARLY, Rows

MARGIN = 1.5  # of the weights over the multipliers, so that mending a violation always pays
MAX_MERIT_TRIALS = 25
NEARLY_MET = 0.1  # of a constraint's size


class Merit:
    def __init__(self, problem: Problem, rows: Rows, point: Point, ceiling_share: float) -> None:
        self.problem, self.rows, self.f = problem, rows, problem.smooth
        self.weights, self.ceiling_share = rows.zeros, ceiling_share
        self.sizes = rows.size(point)  # where each was last nearly met

    def value(self, point: Point) -> float:
        return self.problem.objective(point) + inner(self.weights, self.rows.unmet(point))

    def search(
        self, point: Point, qp: QuadraticProgram, step: Step
    ) -> tuple[Point | None, float, float]:
        """Return a better point or None, the share of the step that leads to it, and the gain."""
        f, h, rows, x = self.f, qp.h, self.rows, point.x
        needed = MARGIN * np.abs(step.multipliers)
        self.weights = np.maximum(needed, (self.weights + needed) / 2)  # Powell's rule
        rise = h.rise(x, step.end, f.gradient(point))[0]
        violation, left = inner(self.weights, rows.unmet(point)), 0.0
        if not step.is_optimal:
            linear = rows.values(point) + rows.jacobian(point) @ (step.end - x)
            left = inner(self.weights, np.abs(rows.excess(linear)))
        merit = self.problem.objective(point) + violation
        slope = min(rise - violation + left, -max(step.curvature, 0) / 2)
        noise = f.noise(merit) + rows.worth_of_rounding(f, point)[0]
        noise *= 1 if -slope > noise else CANCELLATION

        # Away from the constraints f may fall without end, faster than any penalty makes up for.
        sizes, violations = rows.size(point), rows.violation(point)
        is_near = (violations <= NEARLY_MET * sizes) | (self.sizes == 0)
        self.sizes = np.maximum(sizes * is_near, self.sizes)
        ceiling = np.maximum(self.ceiling_share * self.sizes, violations)
        ceiling += NEARLY * rows.reach  # a row whose variables are all 0 has no size
        ceiling[self.sizes == 0] = np.inf

        def is_better(trial: Point, share: float) -> bool:
            if some(~(rows.violation(trial) <= ceiling)):
                return False
            has_fallen = self.value(trial) - merit <= SUFFICIENT_DECREASE * share * slope + noise
            return has_fallen and f.is_finite(trial) and rows.is_finite(trial)

        share, trial, bend = 1.0, Point(step.end), 0 * x  # shorter steps follow a correction's arc
        while f.region.excludes(step.end):  # it grows while the model holds out to its edge
            edge = Point(h.clip(x + (part := f.reach(step.end - x)) * (step.end - x)))
            if not (is_better(edge, part) and self.value(edge) - merit < part * slope / 2):
                share, trial = part, edge
                break
            f.region.follow(edge.x - x)
        for attempt in range(MAX_MERIT_TRIALS):
            if coincide(trial.x, x):
                break
            if is_better(trial, share):
                return trial, share, merit - self.value(trial)
            change = self.value(trial) - merit
            if share == 1 and self.problem.objective(trial) < merit:
                second = self._corrected(point, qp, step, trial)
                if second is not None and is_better(second, share):
                    return second, share, merit - self.value(second)
                if second is not None and self.value(second) < self.value(trial):
                    bend, change = second.x - step.end, self.value(second) - merit
            is_curved = share * slope < change < math.inf
            cut = -share * slope / (2 * (change - share * slope)) if is_curved else 0.1
            share *= min(max(cut, 0.1 if attempt < 2 else 0.01), 0.5)
            trial = Point(h.clip(x + share * (step.end - x + share * bend)))
        return None, 0.0, 0.0

    def _corrected(
        self, point: Point, qp: QuadraticProgram, step: Step, trial: Point
    ) -> Point | None:
        """Aim again, allowing for how the constraints have curved away from the trial."""
        rows, scale = self.rows, qp.B.scale
        curved = rows.values(trial) - rows.jacobian(point) @ (step.end - point.x)
        low, high = rows.lower - curved, rows.upper - curved
        again = qp.solve(low, high, step.multipliers, is_rough=True)
        turn = scaled_norm2(again.end - step.end, scale)
        way = scaled_norm2(step.end - point.x, scale)
        return Point(again.end) if again.is_consistent and 0 < turn <= way else None
