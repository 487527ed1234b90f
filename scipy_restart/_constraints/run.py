"""Choose the constrained iteration, and describe where it ends."""

from __future__ import annotations

import contextlib
import math

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.outcome import Halt, Outcome
from .._core.problem import Problem, Settings
from .._core.vectors import largest
from .._driver.result import describe, final_gradient
from .._probes.gradient_check import contradicts_gradient
from .._terms.separable import Separable
from .method_of_multipliers import multiplier_rounds
from .rows import Rows
from .sqp import Steps
from .state import SQPState


def solve_constrained(problem: Problem, rows: Rows, settings: Settings) -> OptimizeResult:
    """Minimise a checked problem under constraints."""
    state = SQPState(problem, rows, settings)
    with np.errstate(all="ignore"):
        try:
            outcome = _finish(state)
        except Halt as halt:
            outcome = halt.outcome
        return _result(state, _diagnosed(state) if outcome is Outcome.NO_PROGRESS else outcome)


def _finish(state: SQPState) -> Outcome:
    problem, rows, start = state.problem, state.rows, state.point
    f, h = problem.smooth, problem.term
    if not rows.is_finite(start):
        return Outcome.BAD_CONSTRAINT
    state.note()
    if math.isfinite(f.value(start)) and (h.fixes_all or not start.x.size):
        return Outcome.ALL_FIXED if rows.is_feasible(start) else Outcome.INFEASIBLE
    if not f.is_finite(start):
        return Outcome.BAD_START
    if not isinstance(h, Separable) or state.settings.is_named:
        return multiplier_rounds(state)
    return Steps(state, h).finish()


def _diagnosed(state: SQPState) -> Outcome:
    with contextlib.suppress(Halt):
        if contradicts_gradient(state.problem, state.point):
            return Outcome.WRONG_GRADIENT
    return Outcome.STUCK_ON_CONSTRAINTS


def _result(state: SQPState, outcome: Outcome) -> OptimizeResult:
    problem, rows, f = state.problem, state.rows, state.problem.smooth
    f.reserve = 0
    if outcome.status != 0 and state.best is not None and outcome is not Outcome.UNBOUNDED:
        state.point, state.multipliers = state.best
    point, violation = state.point, rows.violation(state.point)
    g = final_gradient(problem, point, outcome)
    pulled = g + rows.jacobian(point).T @ state.multipliers
    result = describe(problem, state.record, point, g, pulled, outcome)
    result.pop("gap", None)
    result.update(
        constr_violation=largest(violation), multipliers=rows.in_slsqp_order(state.multipliers)
    )
    if outcome in (Outcome.INFEASIBLE, Outcome.BAD_CONSTRAINT):
        is_broken = ~np.isfinite(rows.rounding(point))
        worst = int(
            np.argmax(np.where(is_broken, np.inf, violation * (violation > rows.tolerance(point))))
        )
        result["message"] += f" The worst is {rows.name(worst)}, off by {violation[worst]:.3g}."
    state.record.finish(result)
    return result
