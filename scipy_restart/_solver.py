"""The solver for problems without constraints: the driver, its accelerators and the full test."""

from __future__ import annotations

from ._core.outcome import Outcome
from ._core.problem import Problem
from ._methods import choose_accelerators
from ._probes.second_order import SecondOrderTest
from ._solve.driver import drive
from ._solve.lead import Lead
from ._solve.log import Record


def descend(problem: Problem, record: Record) -> Outcome:
    """Run to the end, which the record then holds."""
    settings = record.settings
    guesses = choose_accelerators(problem, settings)
    return drive(
        problem,
        record,
        SecondOrderTest,
        lambda _: Lead(problem, settings.scheme, guesses, settings.is_named),
    )
