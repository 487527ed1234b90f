"""Choose the point to return, and describe it."""

from __future__ import annotations

import math
from collections.abc import Callable

from scipy.optimize import OptimizeResult

from .._core.arrays import copy, filled
from .._core.outcome import Halt, Outcome
from .._core.problem import Problem
from .._core.smooth import Point
from .._core.vectors import Array, largest
from .limit import NOISES
from .record import Record

Report = Callable[[OptimizeResult, Record, Point], None]  # adds to the result at the last point


def build_result(
    problem: Problem, record: Record, outcome: Outcome, report: Report
) -> OptimizeResult:
    f = problem.smooth
    f.reserve, f.witness = 0, None
    point = final_point(problem, record, outcome)
    g = final_gradient(problem, point, outcome)
    result = describe(problem, record, point, g, g, outcome)
    if math.isfinite(result.optimality):
        result["message"] += f.caveat(point, problem.term)
    report(result, record, point)
    record.finish(result)
    return result


def describe(
    problem: Problem, record: Record, point: Point, g: Array, pulled: Array, outcome: Outcome
) -> OptimizeResult:
    """Return the fields that every result has. `pulled` is g with the constraints' share."""
    f, h = problem.smooth, problem.term
    if outcome is Outcome.ALL_FIXED:
        optimality = 0.0
    elif math.isfinite(largest(pulled)):
        optimality = largest(h.projected_gradient(point.x, pulled, record.step))
    else:
        optimality = math.nan
    result = OptimizeResult(
        message=outcome.message,
        success=outcome.status == 0,
        status=outcome.status,
        fun=problem.objective(point),
        x=problem.layout.unpack(copy(point.x)),
        jac=problem.layout.unpack(f.reported_gradient(g)),
        optimality=optimality,
        nit=record.nit,
        nrestart=record.nrestart,
        npolish=record.npolish,
        step=record.step,
    )
    if math.isfinite(optimality):
        result.update(f.report(point, h))
    result.update(nfev=f.nfev, njev=f.njev)
    return result


def final_point(problem: Problem, record: Record, outcome: Outcome) -> Point:
    """Return the last iterate, unless the start or a point that was seen is better."""
    try:
        value = problem.objective(record.last)
    except Halt:
        return record.best
    if not problem.term.has_value and outcome is not Outcome.DIVERGED:
        return record.last if math.isfinite(value) else record.best
    if outcome in (Outcome.GTOL, Outcome.FTOL):  # they speak of that very point
        return record.last
    if not -math.inf < value <= problem.objective(problem.start):
        return record.best
    is_beaten = outcome.status != 0 and record.has_lower(
        value - NOISES * problem.smooth.noise(value)
    )
    return record.best if is_beaten else record.last


def final_gradient(problem: Problem, point: Point, outcome: Outcome) -> Array:
    """Return the gradient, or NaN where it is unwanted or beyond the budget."""
    if point.g is not None:
        return point.g
    unknown = filled(point.x, math.nan)
    if outcome in (Outcome.ALL_FIXED, Outcome.BAD_START):
        return unknown
    try:
        return problem.smooth.gradient(point)
    except Halt:
        return unknown
