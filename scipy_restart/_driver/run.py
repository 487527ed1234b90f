"""Run an iteration until it should stop, and build the result."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.outcome import Halt, Outcome
from .._core.problem import Problem, Settings
from .._core.smooth import Array, Point, largest
from .._core.term import Separable
from .._objectives.oracles import Structured
from .._polish import choose_iteration
from .record import Record
from .stopping import Stopping


def solve(problem: Problem, settings: Settings) -> OptimizeResult:
    """Minimise a checked problem."""
    record = Record(problem, settings)
    # Trial points may overflow or leave the domain; the step rules expect that.
    quiet = {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}
    with np.errstate(**quiet):  # type: ignore[arg-type]
        try:
            outcome = _run(problem, settings, record)
        except Halt as halt:
            outcome = halt.outcome
        except RuntimeError as error:
            # A generator turns the user's StopIteration into this.
            if isinstance(error.__cause__, StopIteration):
                raise error.__cause__ from None
            raise
        return _result(problem, record, outcome)


def _run(problem: Problem, settings: Settings, record: Record) -> Outcome:
    f, h, start = problem.smooth, problem.term, problem.start
    if not math.isfinite(f.value(start)):
        return Outcome.BAD_START
    if not start.x.size or (isinstance(h, Separable) and np.all(h.lower == h.upper)):
        return Outcome.ALL_FIXED
    if not f.is_finite(start):
        return Outcome.BAD_START
    stopping = Stopping(problem, settings)
    if outcome := stopping.at_start():
        return outcome
    if settings.maxiter < 1:
        return Outcome.MAXITER
    try:
        for iterate in choose_iteration(problem, settings):
            if outcome := record.add(iterate) or stopping.check(iterate, record.nit):
                return outcome
            if record.nit + 1 > settings.maxiter:
                return Outcome.MAXITER
    except Halt as halt:
        if halt.outcome not in (Outcome.NO_PROGRESS, Outcome.NOT_FINITE):
            raise
        outcome = stopping.verdict(record.last, record.step)
        return halt.outcome if outcome is Outcome.NO_PROGRESS else outcome
    return stopping.verdict(record.last, record.step)


def _final_point(problem: Problem, record: Record, outcome: Outcome) -> Point:
    """Return the last iterate, unless it is worse than the start; then the best one known."""
    try:
        value = problem.objective(record.last)
    except Halt:
        return record.best
    if not problem.term.has_value and outcome is not Outcome.DIVERGED:
        return record.last if math.isfinite(value) else record.best
    if outcome.status == 0 or -math.inf < value <= problem.objective(problem.start):
        return record.last
    return record.best


def _final_gradient(problem: Problem, point: Point, outcome: Outcome) -> Array:
    """Return the gradient, or NaN where it is unwanted or beyond the budget."""
    unknown = np.full(point.x.size, np.nan)
    if outcome in (Outcome.ALL_FIXED, Outcome.BAD_START):
        return unknown if point.g is None else point.g
    try:
        return problem.smooth.gradient(point)
    except Halt:
        return unknown


def _result(problem: Problem, record: Record, outcome: Outcome) -> OptimizeResult:
    f, h = problem.smooth, problem.term
    f.reserve = 0
    point = _final_point(problem, record, outcome)
    g = _final_gradient(problem, point, outcome)
    if outcome is Outcome.ALL_FIXED:
        optimality = 0.0
    elif np.isfinite(g).all():
        optimality = largest(h.projected_gradient(point.x, g, record.step))
    else:
        optimality = math.nan
    result = OptimizeResult(
        message=outcome.message,
        success=outcome.status == 0,
        status=outcome.status,
        fun=problem.objective(point),
        x=problem.layout.unpack(point.x.copy()),
        jac=problem.layout.unpack(f.reported_gradient(g)),
        optimality=optimality,
        nit=record.nit,
        nrestart=record.nrestart,
        npolish=record.npolish,
        step=record.step,
    )
    if isinstance(f, Structured) and math.isfinite(optimality):
        result.update(f.report(point, h))
    result.update(nfev=f.nfev, njev=f.njev)
    record.finish(result)
    return result
