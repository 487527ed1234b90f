"""Choose the point to return, and describe it."""

import math
from collections.abc import Callable

from scipy.optimize import OptimizeResult

from .._core.arrays import copy, filled
from .._core.deadline import TimeLimit
from .._core.outcome import Halt, Outcome
from .._core.problem import Problem
from .._core.smooth import BuiltIn, Point
from .._core.vectors import Array, largest
from .log import Log

Report = Callable[
    [OptimizeResult, Outcome, Log, Point], None
]  # adds to the result at the last point


def build_result(log: Log, outcome: Outcome, report: Report) -> OptimizeResult:
    problem = log.problem
    f, h = problem.smooth, problem.term
    f.close()
    with TimeLimit(None):  # the point gets its value, however late it is
        point = log.final_point(outcome)
        value, pull = problem.objective(point), problem.rows and problem.rows.pull(point)
    g = _final_gradient(problem, point, outcome)
    pulled = g if pull is None else g + pull
    if outcome is Outcome.ALL_FIXED:
        optimality = 0.0
    elif math.isfinite(largest(pulled)):
        optimality = largest(problem.projected_gradient(point, pulled, log.step))
    else:
        optimality = math.nan
    result = OptimizeResult(
        message=outcome.message + log.remark,
        success=outcome.status == 0,
        status=outcome.status,
        fun=value,
        x=problem.layout.place(copy(point.x)),
        jac=problem.layout.unpack(f.reported_gradient(g)),
        optimality=optimality,
        nit=log.nit,
        nrestart=log.nrestart,
        npolish=log.npolish,
        step=log.step,
    )
    if isinstance(f, BuiltIn) and math.isfinite(optimality):
        result.update(f.report(point, h))
        result["message"] += f.caveat(point, h) if problem.rows is None else ""
    result.update(f.counts)
    report(result, outcome, log, point)
    log.finish(result)
    return result


def result_so_far(log: Log, report: Report) -> OptimizeResult:
    """Return it for Ctrl-C. The last iterate may need a call, which a second Ctrl-C spares."""
    try:
        return build_result(log, Outcome.INTERRUPTED, report)
    except KeyboardInterrupt:
        log.go_back()
        return build_result(log, Outcome.INTERRUPTED, report)


def _final_gradient(problem: Problem, point: Point, outcome: Outcome) -> Array:
    """Return the gradient, or NaN where it is unwanted or beyond the budget."""
    if point.g is not None:
        return point.g
    unknown = filled(point.x, math.nan)
    if outcome in (Outcome.ALL_FIXED, Outcome.BAD_START, Outcome.INTERRUPTED):
        return unknown
    try:
        return problem.smooth.gradient(point)
    except Halt:
        return unknown
