"""The options about the inverse Hessian: `hess_inv0`, `refine_hess_inv`, `hess` and `hessp`."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .._core.checks import as_the_user_runs, numeric_array
from .._core.deadline import halt_if_late
from .._core.outcome import Halt, Outcome
from .._core.plan import Plan
from .._core.problem import Problem
from .._core.separable import Separable
from .._core.smooth import Point
from .._core.vectors import Array
from .._inverse.estimate import estimate
from .._inverse.prior import prior_model
from .._inverse.refinement import MOST_REFINED, refined
from .._solve.log import Log
from .options import Modelling

SINGULAR_HESSIAN = " The Hessian is singular or undefined, so `hess_inv` is not finite."
UNSURE_HESSIAN = (
    " Repeated measurements of the Hessian disagree, so do not trust `hess_inv`. Give `jac` or "
    "`hess`, or use parameters that are less correlated."
)


class InverseRequest:
    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        modelling: Modelling,
        hess: Any,
        hessp: Any,
        args: tuple[Any, ...],
    ) -> None:
        self.problem, self.plan, self.given = problem, plan, modelling.hess_inv0
        self.refines = modelling.refine_hess_inv
        self.hess, self.hessp, self.args, self.note = hess, hessp, args, ""
        if self.refines and not plan.has_inverse:
            raise ValueError(
                "`refine_hess_inv` needs a real problem with no `constraints`, and no term beyond "
                "`bounds`. Leave it out."
            )
        if self.refines and problem.layout.size > MOST_REFINED:
            raise ValueError(
                f"`refine_hess_inv` takes at most {MOST_REFINED} variables. Leave it out."
            )

    def prior(self) -> Any:
        """Return the secant model to start from, if there is one that a method can use."""
        is_usable = isinstance(self.problem.term, Separable) and not self.plan.settings.is_named
        if self.given is None or not is_usable:
            return None
        if (model := prior_model(self.given, self.plan)) is None:
            self.note = " `hess_inv0` was ignored: it must be positive definite, and n by n."
        return model

    def report(self, result: OptimizeResult, outcome: Outcome, log: Log, point: Point) -> None:
        result["message"] += self.note
        if not self.plan.has_inverse:
            return
        result["hess_inv"] = estimate(self.problem, log, point)
        if (
            not (self.refines and math.isfinite(result.optimality))
            or outcome is Outcome.INTERRUPTED
        ):
            return
        f, has_hessian = self.problem.smooth, callable(self.hess) or callable(self.hessp)
        hessian = self._hessian if has_hessian else None
        try:
            result["hess_inv"], is_sure = refined(self.problem, point, hessian)
        except Halt as halt:
            limit = "maxtime" if halt.outcome is Outcome.MAXTIME else "maxfun"
            result["message"] += f" `{limit}` left no room to refine `hess_inv`."
        else:
            if not np.isfinite(result.hess_inv.diagonal()).all():
                result["message"] += SINGULAR_HESSIAN
            elif not is_sure:
                result["message"] += UNSURE_HESSIAN
        result.update(f.counts)

    def _hessian(self, x: Array) -> Array:
        layout, n = self.problem.layout, x.size
        if callable(self.hess):
            name, H = "hess", as_the_user_runs(self.hess)(layout.place(x.copy()), *self.args)
            if isinstance(H, LinearOperator) or scipy.sparse.issparse(H):
                H = H @ np.eye(H.shape[1])
        else:
            name, product = "hessp", as_the_user_runs(self.hessp)
            H = []
            for e in np.eye(n):
                halt_if_late()
                H.append(np.array(product(layout.place(x.copy()), layout.unpack(e), *self.args)))
        H = numeric_array(name, H, real=True)
        if H.size != n * n:
            raise ValueError(f"`{name}` must give a Hessian of shape {(n, n)}, not {H.shape}.")
        return H.reshape(n, n)
