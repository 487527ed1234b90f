"""The quadratic subproblem of SQP at one point."""

import numpy as np

from .._core.arrays import some
from .._core.outcome import Halt, Outcome
from .._core.separable import Separable
from .._core.smooth import Point, Smooth
from .._core.vectors import CLEAR, Array, inner
from .._matrices.kkt import CompactHessian
from .._qp.quadratic_program import QuadraticProgram, Step
from .rows import Rows

ELASTIC_PRICE = 1e7  # of a violation, over the slopes, where the linearised rows contradict
MENDED = 0.05  # of the violation: an elastic step that promises less is not worth taking


class Unfinished(Halt):
    """A limit has cut a subproblem short, at this `end`."""

    def __init__(self, outcome: Outcome, end: Array) -> None:
        super().__init__(outcome)
        self.end = end


def solve_linearised(
    f: Smooth, h: Separable, rows: Rows, point: Point, B: CompactHessian
) -> tuple[QuadraticProgram, Step]:
    norms, c = rows.resolve(point, B.scale), rows.values(point)
    J, rounding = rows.jacobian(point), rows.rounding(point)
    qp = QuadraticProgram(
        B, h, point.x, f.gradient(point), J, rounding, norms, not rows.is_differenced
    )
    try:
        step = qp.solve(rows.lower - c, rows.upper - c, rows.multipliers(point))
    except Halt as halt:
        raise Unfinished(halt.outcome, qp.so_far()) from None
    if step.is_consistent or some(rows.violation(point) > CLEAR * rounding):
        return qp, step
    return qp, step._replace(is_consistent=rows.is_feasible(point))


def solve_elastic(rows: Rows, point: Point, qp: QuadraticProgram) -> Step | None:
    """Let the rows be violated at a price. The step counts if it mends a share of that."""
    c, caps = rows.values(point), ELASTIC_PRICE * qp.magnitude / qp.norms
    loose = qp.solve(rows.lower - c, rows.upper - c, rows.zeros, caps)
    after = rows.excess(c + rows.jacobian(point) @ (loose.end - point.x))
    is_useful = inner(caps, np.abs(after)) < (1 - MENDED) * inner(caps, rows.unmet(point))
    return loose._replace(is_optimal=False) if is_useful and loose.is_consistent else None
