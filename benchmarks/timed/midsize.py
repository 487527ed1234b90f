"""Constrained problems of 50 to 300 variables at default options, against SLSQP."""

from functools import partial

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

from scipy_restart import minimize

from ..harness import OURS, Table, start, timed
from ..problems import control
from ..problems.constrained import entropy, monotone, portfolio, svm


def as_written(constraint, has_jacobian):
    """Return it as SLSQP's users give it: with a dense Jacobian, or with none."""
    if isinstance(constraint, dict):
        return constraint if has_jacobian else constraint | {"jac": None}
    if not isinstance(constraint, NonlinearConstraint):
        return type(constraint)(sp.csr_array(constraint.A).toarray(), constraint.lb, constraint.ub)
    jac = (lambda x: constraint.jac(x).toarray()) if has_jacobian else "2-point"
    return NonlinearConstraint(constraint.fun, constraint.lb, constraint.ub, jac)


def problems(rng):
    for n in (60, 200):
        for build in (control.steering, control.chain, control.cam, control.electrons):
            yield f"{build.__name__}, n={n}", build(n)[0]
        for build in (portfolio, entropy, monotone, svm):
            yield f"{build.__name__}, n={n}", build(n, rng).arguments


def main():
    args, table = start(__doc__), Table()
    for name, problem in problems(np.random.default_rng(args.seed)):
        rows = (
            problem["constraints"]
            if isinstance(problem["constraints"], list)
            else [problem["constraints"]]
        )
        for has_jacobian in (True, False) if args.only in name else ():
            given = problem | {
                "jac": True,
                "constraints": [as_written(c, has_jacobian) for c in rows],
            }
            ours, result = timed(partial(minimize, **given))
            theirs, peer = timed(
                partial(scipy.optimize.minimize, **given, method="SLSQP", options={"maxiter": 1000})
            )
            table.add(name + ", differenced" * (not has_jacobian), {OURS: ours, "SLSQP": theirs})
            if not result.success or result.fun > peer.fun + 1e-5 * abs(peer.fun):
                print(f"  status {result.status} at {result.fun:.8g}; SLSQP {peer.fun:.8g}")
    table.finish()
