"""The parts of a run under constraints, put together."""

import contextlib
from functools import partial

from .._core.deadline import TimeLimit
from .._core.outcome import Halt, Outcome
from .._core.problem import Problem
from .._solve.driver import drive
from .._solve.log import Log
from .._stopping.judge import Judge
from .conditions import Conditions
from .lead import ConstrainedLead
from .optimality import ConstrainedTest
from .restoration import Restoration
from .rows import Rows


def prepare(problem: Problem, rows: Rows) -> Outcome | None:
    """Evaluate the constraints at the start. Return the reason why no run is possible, if any."""
    try:
        is_finite = rows.is_finite(problem.start)
    except Halt as halt:
        rows.lend_jacobian(problem.start, None)
        return halt.outcome
    rows.note(problem.start)
    return None if is_finite else Outcome.BAD_CONSTRAINT


def descend_within(log: Log, rows: Rows) -> Outcome:
    problem, conditions = log.problem, Conditions(log.problem, rows, log.plan, log)
    judge, restoration = Judge(ConstrainedTest(conditions)), Restoration(conditions)
    try:
        outcome = drive(log, judge, partial(ConstrainedLead, conditions, restoration))
    except KeyboardInterrupt:
        with TimeLimit(0), contextlib.suppress(KeyboardInterrupt):
            _keep_progress(log, restoration)
        raise
    if outcome.status == 1:
        _keep_progress(log, restoration)
    if outcome is Outcome.ALL_FIXED and not rows.is_feasible(problem.start):
        return Outcome.INFEASIBLE
    return Outcome.STUCK_ON_CONSTRAINTS if outcome is Outcome.NO_PROGRESS else outcome


def _keep_progress(log: Log, restoration: Restoration) -> None:
    log.problem.smooth.close()
    with contextlib.suppress(Halt):
        point = restoration.salvage()
        with TimeLimit(None):
            log.end_near(point)
