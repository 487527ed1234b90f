"""What constraints add to the result, in SLSQP's order and signs."""

import numpy as np
from scipy.optimize import OptimizeResult

from .._constrained.rows import Rows
from .._core.arrays import some
from .._core.outcome import Outcome
from .._core.smooth import Point
from .._core.vectors import Array, largest
from .._solve.log import Log


def report_constraints(
    rows: Rows, result: OptimizeResult, outcome: Outcome, log: Log, point: Point
) -> None:
    violation, multipliers = rows.violation(point), _in_slsqp_order(rows, rows.multipliers(point))
    result.pop("gap", None)
    result.update(constr_violation=largest(violation), multipliers=multipliers)
    if outcome in (Outcome.INFEASIBLE, Outcome.BAD_CONSTRAINT):
        beyond = violation * (violation > rows.tolerance(point))
        worst = int(np.argmax(np.where(np.isfinite(rows.rounding(point)), beyond, np.inf)))
        result["message"] += f" The worst is {_name(rows, worst)}, off by {violation[worst]:.3g}."


def _name(rows: Rows, row: int) -> str:
    k, place = next((k, place) for k, (_, place) in enumerate(rows.parts) if row < place.stop)
    entry = f"entry {row - place.start} of " * (place.stop - place.start > 1)
    return f"{entry}`constraints[{k}]`"


def _in_slsqp_order(rows: Rows, multipliers: Array) -> Array:
    """In its signs, grad f = J' multipliers."""
    equalities: list[Array] = []
    inequalities: list[Array] = []
    of_mixed: list[Array] = []
    for block, place in rows.parts:
        part, is_equality = multipliers[place], block.lower == block.upper
        equalities.append(-part[is_equality])
        (of_mixed if some(is_equality) else inequalities).extend(
            np.maximum(sign * part, 0)[np.isfinite(end) & ~is_equality]
            for sign, end in ((-1, block.lower), (1, block.upper))
        )
    return np.concatenate(equalities + inequalities + of_mixed) + 0.0
