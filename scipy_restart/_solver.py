"""The parts of a run without constraints, put together."""

from functools import partial
from typing import Any

from ._core.outcome import Outcome
from ._core.plan import Plan
from ._core.problem import Problem
from ._methods import accelerators
from ._probes.second_order import SecondOrderTest
from ._solve.driver import drive
from ._solve.lead import Lead
from ._solve.log import Log
from ._stopping.judge import Judge


def descend(problem: Problem, plan: Plan, prior: Any = None) -> tuple[Log, Outcome]:
    """Run to the end. `prior` is a secant model to start from, which the run uses up."""
    log = Log(problem, plan)
    judge = Judge(SecondOrderTest(problem, plan, log))
    return log, drive(log, judge, partial(Lead, problem, plan, accelerators(problem, plan, prior)))
