"""One call of the solver, and the verdict on its result by means that do not use the solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import scipy_restart

VIOLATION = 1e-5  # of a constraint that has no judge of its own


class Task(NamedTuple):
    arguments: dict
    expected: str = "success"  # or "infeasible", "unbounded", or "none" if no claim would be true
    is_right: Callable | None = None  # judges a result that makes the expected claim
    is_convex: bool = False  # so that any lower point refutes a success
    function: str = "minimize"

    def solve(self):
        with np.errstate(all="ignore"):
            return getattr(scipy_restart, self.function)(**self.arguments)

    def verdict(self, result):
        """Return "solved", "unsolved", or "false" for a claim that is wrong."""
        claims = {
            "success": result.success,
            "infeasible": result.get("status") == 4,
            "unbounded": "unbounded" in result.message,
        }
        if not any(claims.values()):
            return "solved" if self.expected == "none" else "unsolved"
        if not claims.get(self.expected):
            return "false"
        if self.is_right is not None:
            return "solved" if self.is_right(result) else "false"
        return "false" if result.success and not self.value(result.x) < np.inf else "solved"

    def value(self, x):
        """Return the objective, or inf outside the bounds and constraints; 0 for a path."""
        given, x = self.arguments, np.asarray(x)
        if self.function != "minimize":
            return 0.0
        box = given.get("bounds") or Bounds()
        if not np.iscomplexobj(x) and (np.any(x.ravel() < box.lb) or np.any(x.ravel() > box.ub)):
            return np.inf
        rows = given.get("constraints", [])
        if any(violation(c, x) > VIOLATION for c in (rows if isinstance(rows, list) else [rows])):
            return np.inf
        term = given.get("options", {}).get("prox")
        with np.errstate(all="ignore"):
            value = given["fun"](x)[0] if given.get("jac") is True else given["fun"](x)
        return float(value + (term(x) if hasattr(term, "prox") else 0.0))


def violation(constraint, x):
    if isinstance(constraint, LinearConstraint):
        values, lower, upper = constraint.A @ x, constraint.lb, constraint.ub
    elif isinstance(constraint, NonlinearConstraint):
        values, lower, upper = constraint.fun(x), constraint.lb, constraint.ub
    else:
        values, lower, upper = constraint["fun"](x), 0, 0 if constraint["type"] == "eq" else np.inf
    return np.max(np.abs(values - np.clip(values, lower, upper)))
