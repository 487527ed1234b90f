"""The parts of a run under constraints, put together."""

from functools import partial

from .._core.deadline import TimeLimit
from .._core.outcome import Outcome
from .._core.plan import Plan
from .._core.problem import Problem
from .._solve.driver import drive
from .._solve.log import Log
from .._stopping.judge import Judge
from .conditions import Conditions
from .lead import ConstrainedLead
from .optimality import ConstrainedTest
from .rows import Rows


def descend_within(problem: Problem, rows: Rows, plan: Plan) -> tuple[Log, Outcome]:
    with TimeLimit(None):  # the result needs the Jacobian
        is_finite = rows.is_finite(problem.start)
        rows.note(problem.start)
    log = Log(problem, plan)
    if not is_finite:
        return log, Outcome.BAD_CONSTRAINT
    conditions = Conditions(problem, rows, plan, log)
    outcome = drive(log, Judge(ConstrainedTest(conditions)), partial(ConstrainedLead, conditions))
    if outcome is Outcome.ALL_FIXED and not rows.is_feasible(problem.start):
        return log, Outcome.INFEASIBLE
    return log, Outcome.STUCK_ON_CONSTRAINTS if outcome is Outcome.NO_PROGRESS else outcome
