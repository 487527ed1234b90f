"""Run the driver under constraints."""

from __future__ import annotations

import math

import numpy as np

from .._core.deadline import TimeLimit
from .._core.outcome import Outcome
from .._core.problem import Problem, Settings
from .._core.smooth import Point
from .._core.vectors import inner
from .._solve.driver import drive
from .._solve.log import Record
from .lead import ConstrainedLead
from .optimality import ConstrainedTest
from .rows import Rows

BEATEN = 1e3  # times the limit and what a slight violation gains: then it is another valley


def descend_within(problem: Problem, rows: Rows, settings: Settings) -> tuple[Record, Outcome]:
    """Run to the end under these constraints."""
    problem = problem._replace(rows=rows)
    record, outcome = FeasibleRecord(problem, settings, rows), Outcome.BAD_CONSTRAINT
    with TimeLimit(None):  # the result needs the Jacobian
        is_finite = rows.is_finite(problem.start)
    if is_finite:
        rows.note(problem.start)
        outcome = drive(problem, record, ConstrainedTest, ConstrainedLead)
    if outcome is Outcome.ALL_FIXED and not rows.is_feasible(problem.start):
        return record, Outcome.INFEASIBLE
    return record, Outcome.STUCK_ON_CONSTRAINTS if outcome is Outcome.NO_PROGRESS else outcome


class FeasibleRecord(Record):
    """Its best point is the lowest feasible iterate."""

    def __init__(self, problem: Problem, settings: Settings, rows: Rows) -> None:
        super().__init__(problem, settings)
        self.rows = rows

    def watch(self) -> None:
        self.offer(self.problem.start)

    def has_lower(self, value: float) -> bool:
        if not super().has_lower(value):
            return False
        rows, margin = self.rows, max(self.problem.objective(self.last) - value, 0)
        weights = np.abs(rows.multipliers(self.best)) + np.abs(rows.multipliers(self.last))
        return self.least + BEATEN * (inner(weights, rows.violation(self.best)) + margin) < value

    def final_point(self, outcome: Outcome) -> Point:
        speaks_of_last = outcome.status == 0 or outcome is Outcome.UNBOUNDED
        return self.last if speaks_of_last or self.least == math.inf else self.best
