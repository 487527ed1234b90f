"""Choose the constrained iteration, and describe where it ends."""

from __future__ import annotations

import contextlib
import math

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.outcome import Halt, Outcome
from .._core.problem import Problem, Settings
from .._core.smooth import largest
from .._driver.diagnosis import contradicts_gradient
from .._driver.result import describe, final_gradient
from .._probes.units import measure_units
from .course import Course
from .rounds import multiplier_rounds
from .rows import Rows
from .steps import Steps


def solve_constrained(problem: Problem, rows: Rows, settings: Settings) -> OptimizeResult:
    """Minimise a checked problem under constraints."""
    course = Course(problem, rows, settings)
    with np.errstate(all="ignore"):
        try:
            outcome = _finish(course)
        except Halt as halt:
            outcome = halt.outcome
        return _result(course, _diagnosed(course) if outcome is Outcome.NO_PROGRESS else outcome)


def _finish(course: Course) -> Outcome:
    problem, rows, start = course.problem, course.rows, course.point
    f, h = problem.smooth, problem.term
    if not rows.is_finite(start):
        return Outcome.BAD_CONSTRAINT
    course.note()
    if math.isfinite(f.value(start)) and (h.fixes_all or not start.x.size):
        return Outcome.ALL_FIXED if rows.is_feasible(start) else Outcome.INFEASIBLE
    if not f.is_finite(start):
        return Outcome.BAD_START
    if h.separable is None or course.settings.is_named:
        return multiplier_rounds(course)
    return Steps(course, h.separable).finish()


def _diagnosed(course: Course) -> Outcome:
    f, point = course.problem.smooth, course.point
    with contextlib.suppress(Halt):
        if f.has_users_gradient and contradicts_gradient(
            course.problem, point, measure_units(f, point)
        ):
            return Outcome.WRONG_GRADIENT
    return Outcome.STUCK_ON_CONSTRAINTS


def _result(course: Course, outcome: Outcome) -> OptimizeResult:
    problem, rows, f = course.problem, course.rows, course.problem.smooth
    f.reserve = 0
    if outcome.status != 0 and course.best is not None and outcome is not Outcome.UNBOUNDED:
        course.point, course.prices = course.best
    point, violation = course.point, rows.violation(course.point)
    g = final_gradient(problem, point, outcome)
    pulled = g + rows.jacobian(point).T @ course.prices
    result = describe(problem, course.record, point, g, pulled, outcome)
    result.pop("gap", None)
    result.update(constr_violation=largest(violation), multipliers=rows.multipliers(course.prices))
    if outcome in (Outcome.INFEASIBLE, Outcome.BAD_CONSTRAINT):
        is_broken = ~np.isfinite(rows.rounding(point))
        worst = int(
            np.argmax(np.where(is_broken, np.inf, violation * (violation > rows.tolerance(point))))
        )
        result["message"] += f" The worst is {rows.name(worst)}, off by {violation[worst]:.3g}."
    course.record.finish(result)
    return result
