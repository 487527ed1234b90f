"""Linear programs, by SciPy's HiGHS."""

from typing import Any

from scipy.optimize import OptimizeResult, linprog

from .._core.deadline import halt_if_late, seconds_left


def linear_program(*arguments: Any, **keywords: Any) -> OptimizeResult:
    """Solve one within the user's `maxtime`."""
    left = seconds_left()
    found = linprog(*arguments, **keywords, options={} if left is None else {"time_limit": left})
    halt_if_late()
    return found
