"""The method of multipliers, for named schemes and terms that are not separable."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._core.outcome import Outcome
from .._core.problem import Problem
from .._core.vectors import largest
from .._driver.record import Record
from .._driver.result import final_point
from .._matrices.kkt import row_norms
from .._model.bfgs import BFGS, DENSE_LIMIT
from .._solver import descend
from .lagrangian import Augmented
from .restoration import quiet
from .scales import first_scales
from .state import SQPState

# Of the penalty at first, over f's curvature across each constraint: for momentum, which a high
# one slows down, and for steps on a model.
FIRST_PENALTY = 10.0, 1e3
PENALTY_GROWTH = 10.0
FAST = 0.03  # the fall of the violation in one round, at which the penalty is high enough
MOST_GROWTHS = 14
MAX_ROUND_ITERATIONS = 100_000  # in one round


def multiplier_rounds(state: SQPState) -> Outcome:
    """Each round minimises the augmented Lagrangian, by the unconstrained solver and its test."""
    problem, rows, f = state.problem, state.rows, state.problem.smooth
    scale = first_scales(f, rows, problem.box, state.point)
    norms = row_norms(rows.jacobian(state.point), scale)
    norms = np.where(norms > 0, norms, 1.0)
    has_model = state.settings.polish and scale.size <= DENSE_LIMIT
    penalty, previous, growths, slow = FIRST_PENALTY[has_model] / norms**2, math.inf, 0, 0
    # A fixed step suits f, and not f plus the penalty.
    settings = replace(
        quiet(state.settings),
        scheme=replace(state.settings.scheme, step=None),
        maxiter=MAX_ROUND_ITERATIONS,
        maxpolish=MAX_ROUND_ITERATIONS,
    )
    if has_model and not settings.is_named:  # under so high a penalty the loop is slow for sure
        settings = replace(settings, prior=settings.prior or BFGS(scale.size, scale))
    while growths <= MOST_GROWTHS:
        L = Augmented(f, rows, problem.box, state.multipliers, penalty)
        L.rounding = state.lagrangian().rounding
        inner = Problem(L, problem.term, L.over(state.point), problem.layout)
        record = Record(inner, settings)
        outcome = descend(inner, record)
        if outcome.status == 1:
            return outcome
        point = L.under(final_point(inner, record, outcome))
        if outcome is Outcome.UNBOUNDED:
            if rows.is_feasible(point):
                return outcome
            penalty, growths = penalty * PENALTY_GROWTH**3, growths + 3
            continue
        state.record.step = record.step
        if has_model and not settings.is_named:
            settings = replace(settings, prior=record.model or settings.prior)
        state.move_to(point, L.added(point)[1], settings.polish)
        if state.meets_gtol():
            return Outcome.GTOL
        limit = state.limit(state.default_limit())
        if rows.is_feasible(point) and state.slack_value() <= limit:
            if outcome.status == 0:
                return state.converged()
            if growths and not slow:
                return outcome
        error = largest(rows.distance(point, state.multipliers) / norms)
        slow = slow + 1 if error > previous / 2 else 0
        if slow > 2 and not rows.is_feasible(point):
            state.restore(scale)
            slow = 0
        if not error < FAST * previous:
            penalty, growths = penalty * PENALTY_GROWTH, growths + 1
        previous = error
    return Outcome.NO_PROGRESS
