"""The one table of ways a run can end."""

from enum import Enum
from typing import Any


class Outcome(Enum):
    """A SciPy status and its message."""

    CONVERGED = 0, "Converged: the decrease that is left is negligible."
    GTOL = 0, "Converged: the projected gradient is at most `gtol`."
    FTOL = 0, "Converged: the relative reduction of the objective is at most `ftol`."
    ALL_FIXED = 0, "All independent variables were fixed by bounds."
    MAXITER = 1, "Stopped at the iteration limit. Raise `maxiter`, or start again from `x`."
    MAXFUN = 1, "Stopped at the evaluation limit. Raise `maxfun`, or start again from `x`."
    MAXTIME = 1, "Stopped at the time limit. Raise `maxtime`, or start again from `x`."
    NO_PROGRESS = (
        2,
        "No progress, though x could not be shown to be a minimum. If the function has kinks, "
        "such as an l1 term, pass them as `prox`; if its domain ends nearby, give `bounds`; if it "
        "is noisy, smooth it or compute it more precisely.",
    )
    NOISY = 2, "No progress: noise hides whether x is a minimum."
    WRONG_GRADIENT = (
        2,
        "No progress: the function does not change as its gradient predicts. Check `jac` with "
        "scipy.optimize.check_grad.",
    )
    WRONG_ADJOINT = 2, "No success: an operator's adjoint is wrong."
    STUCK_ON_CONSTRAINTS = (
        2,
        "No progress, though x could not be shown to be a feasible minimum. Check the constraints' "
        "`jac`, and that they and `fun` are smooth; if they are noisy, raise `ctol`.",
    )
    CRAWLING = (
        2,
        "No progress: the steps of this scheme are lost in rounding before x could be shown to be "
        "a minimum. Rescale the variables, or leave out the options that name a scheme.",
    )
    GTOL_UNREACHABLE = (
        2,
        "No progress: x is optimal to the precision of the function and gradient, but that "
        "does not reach `gtol`. Raise `gtol` or leave it out.",
    )
    UNBOUNDED = (
        2,
        "The objective appears to be unbounded below. Check its sign, or add `bounds` or a "
        "penalty.",
    )
    BAD_START = (
        3,
        "The function or its gradient is not finite (NaN or inf) at `x0`. Check the data, or "
        "start inside the function's domain.",
    )
    BAD_CONSTRAINT = (
        3,
        "A constraint or its Jacobian is not finite (NaN or inf) at `x0`. Start inside its domain.",
    )
    NOT_FINITE = (
        3,
        "The function or its gradient is not finite (NaN or inf) at every step tried from `x`. "
        "Give `bounds` that keep to its domain.",
    )
    DIVERGED = (
        3,
        "The iterates diverged or reached values that are not finite. Lower `step`, or leave it "
        "out to have it found by backtracking.",
    )
    INFEASIBLE = (
        4,
        "The constraints appear to be infeasible: no move from `x` lessens their violation. Check "
        "them and `bounds`, start nearer to a feasible point, or if they are noisy raise `ctol`.",
    )
    CALLBACK = 99, "`callback` raised `StopIteration`."
    INTERRUPTED = 99, "Interrupted. To go on, start again from `x`."

    def __init__(self, status: int, message: str) -> None:
        self.status = status
        self.message = message


class Halt(Exception):
    """Raised inside an iteration that cannot go on."""

    def __init__(self, outcome: Outcome, at: Any = None) -> None:
        """`at` is the point that it speaks of, if that is no iterate."""
        super().__init__(outcome.message)
        self.outcome, self.at = outcome, at
