"""Run the driver under constraints, and add to its result what they tell."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.deadline import TimeLimit
from .._core.outcome import Outcome
from .._core.problem import Problem, Settings
from .._core.smooth import Point
from .._core.vectors import inner, largest
from .._driver.record import Record
from .._driver.result import build_result
from .._driver.run import drive
from .lead import ConstrainedLead
from .optimality import ConstrainedTest
from .rows import Rows

BEATEN = 1e3  # times the limit and what a slight violation gains: then it is another valley


def solve_constrained(problem: Problem, rows: Rows, settings: Settings) -> OptimizeResult:
    problem = problem._replace(rows=rows)
    record, outcome = FeasibleRecord(problem, settings, rows), Outcome.BAD_CONSTRAINT
    with np.errstate(all="ignore"):
        with TimeLimit(None):  # the result needs it
            is_finite = rows.is_finite(problem.start)
        if is_finite:
            rows.note(problem.start)
            outcome = drive(problem, record, ConstrainedTest, ConstrainedLead)
        if outcome is Outcome.ALL_FIXED and not rows.is_feasible(problem.start):
            outcome = Outcome.INFEASIBLE
        elif outcome is Outcome.NO_PROGRESS:
            outcome = Outcome.STUCK_ON_CONSTRAINTS
        return build_result(problem, record, outcome, partial(_report, rows, outcome))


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


def _report(
    rows: Rows, outcome: Outcome, result: OptimizeResult, record: Record, point: Point
) -> None:
    violation, multipliers = rows.violation(point), rows.in_slsqp_order(rows.multipliers(point))
    result.pop("gap", None)
    result.update(constr_violation=largest(violation), multipliers=multipliers)
    if outcome in (Outcome.INFEASIBLE, Outcome.BAD_CONSTRAINT):
        beyond = violation * (violation > rows.tolerance(point))
        worst = int(np.argmax(np.where(np.isfinite(rows.rounding(point)), beyond, np.inf)))
        result["message"] += f" The worst is {rows.name(worst)}, off by {violation[worst]:.3g}."
