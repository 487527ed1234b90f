"""The parts of a run without constraints, put together."""

from functools import partial
from typing import Any

from ._core.outcome import Outcome
from ._methods import accelerators
from ._probes.second_order import SecondOrderTest
from ._solve.driver import drive
from ._solve.lead import Lead
from ._solve.log import Log
from ._stopping.judge import Judge


def descend(log: Log, prior: Any = None, first_value: float | None = None) -> Outcome:
    """Run to the end. `prior` is a secant model to start from, which the run uses up.

    A run that goes on from earlier ones measures its descent from their `first_value`.
    """
    problem, plan = log.problem, log.plan
    judge = Judge(SecondOrderTest(problem, plan, log, first_value))
    return drive(log, judge, partial(Lead, problem, plan, accelerators(problem, plan, prior)))
