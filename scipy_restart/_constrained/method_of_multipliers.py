"""The method of multipliers around the paper's loop.

It serves named schemes and terms that are not separable, and is the floor under SQP.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from .._core.outcome import Halt, Outcome
from .._core.problem import Iterate, Problem
from .._core.smooth import Point
from .._core.vectors import largest
from .._matrices.jacobians import row_norms
from .._secants.bfgs import BFGS, DENSE_LIMIT
from .._solve.log import Record
from .._solver import descend
from .lagrangian import augmented
from .optimality import ConstrainedTest
from .restoration import Restoration
from .scales import first_scales

# Of the penalty at first, over f's curvature across each constraint: for momentum, which a high
# one slows down, and for steps on a model.
FIRST_PENALTY = 10.0, 1e3
PENALTY_GROWTH = 10.0
FAST = 0.03  # the fall of the violation in one round, at which the penalty is high enough
MOST_GROWTHS = 14


def multiplier_rounds(
    test: ConstrainedTest, restoration: Restoration, point: Point, most_steps: float
) -> Iterator[Iterate]:
    """Each round minimises the augmented Lagrangian, by the unconstrained solver and its test.

    They end with one that takes more than so many steps.
    """
    problem, rows, f, h = test.problem, test.rows, test.problem.smooth, test.problem.term
    scale, settings = first_scales(f, rows, problem.box, point), test.record.settings
    norms = row_norms(rows.jacobian(point), scale)
    norms += norms == 0
    has_model = settings.polish and scale.size <= DENSE_LIMIT
    penalty, previous, growths, slow = FIRST_PENALTY[has_model] / norms**2, math.inf, 0, 0
    # A fixed step suits f, and not f plus the penalty.
    settings = replace(settings.quiet(most_steps), scheme=replace(settings.scheme, step=None))
    keeps_model = has_model and not settings.is_named  # so high a penalty slows the loop for sure
    settings = replace(settings, prior=BFGS(scale.size, scale) if keeps_model else None)
    while growths <= MOST_GROWTHS:
        L = augmented(problem, rows, point, penalty)
        inner = Problem(L, h, L.over(point), problem.layout)
        record = Record(inner, settings)
        outcome = descend(inner, record)
        if outcome.status == 1 and outcome is not Outcome.MAXITER:
            raise Halt(outcome)
        end = L.under(record.final_point(outcome))
        if outcome is Outcome.UNBOUNDED:
            if rows.is_feasible(end):
                raise Halt(outcome)
            penalty, growths = penalty * PENALTY_GROWTH**3, growths + 3
            continue
        if keeps_model:
            settings = replace(settings, prior=record.model or settings.prior)
        point = end
        rows.press(point, L.added(point)[1])
        rows.note(point)
        limit = test.limit.at(point, problem.objective(point))
        is_settled = rows.is_feasible(point) and rows.slack_value(point) <= limit
        left = rows.slack_value(point) if is_settled and outcome.status == 0 else math.inf
        residual = h.residual(point.x, problem.gradient(point), record.step)
        yield Iterate(point, point, residual, record.step, polished=settings.polish, left=left)
        if outcome is Outcome.MAXITER or (is_settled and outcome.status and growths and not slow):
            raise Halt(outcome)
        error = largest(rows.distance(point) / norms)
        slow = slow + 1 if error > previous / 2 else 0
        if slow > 2 and not rows.is_feasible(point):
            point, slow = (yield from restoration.restored(point, scale)), 0
        if not error < FAST * previous:
            penalty, growths = penalty * PENALTY_GROWTH, growths + 1
        previous = error
