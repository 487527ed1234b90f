"""Constrained problems of real size at default options, against SLSQP and trust-constr."""

from functools import partial

import numpy as np
import piqp
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import Bounds

from scipy_restart import minimize

from ..harness import OURS, Table, start, timed, traced, within
from ..problems.constrained import entropy, monotone, portfolio, svm

TIME_LIMIT = 30.0  # seconds; a peer that needs more, or raises an error, counts as this


def by_piqp(case):
    Q, q, A, lower, upper = case.qp
    box, is_equal = case.arguments.get("bounds", Bounds()), lower == upper
    solver, form = (
        (piqp.SparseSolver(), sp.csc_matrix)
        if sp.issparse(Q)
        else (piqp.DenseSolver(), np.asfortranarray)
    )
    rows = (
        form(A[is_equal]),
        lower[is_equal],
        form(A[~is_equal]),
        lower[~is_equal],
        upper[~is_equal],
    )
    solver.setup(form(Q), q, *rows, box.lb + 0 * q, box.ub + 0 * q)
    solver.solve()
    return scipy.optimize.OptimizeResult(fun=case.arguments["fun"](solver.result.x)[0])


def seconds_and_value(solve):
    runs = [timed(solve)]
    while len(runs) < 5 and sum(seconds for seconds, _ in runs) < 2:
        runs.append(timed(solve))
    return np.median([seconds for seconds, _ in runs]), runs[0][1].fun


PROBLEMS = {
    "portfolio": (portfolio, [400, 1500, 5000]),
    "entropy": (entropy, [400, 2000]),
    "monotone": (monotone, [400, 2000]),
    "SVM": (svm, [400, 2000]),
    "linear SVM": (partial(svm, is_linear=True), [400]),
}


def main():
    args, table = start(__doc__), Table()
    for name, (build, sizes) in PROBLEMS.items():
        for n in sizes if args.only in name else ():
            case = build(n, np.random.default_rng(args.seed))
            solve = partial(scipy.optimize.minimize, **case.arguments, jac=True)
            found = {OURS: seconds_and_value(partial(minimize, **case.arguments, jac=True))}
            for method in ("SLSQP", "trust-constr"):
                run = partial(seconds_and_value, partial(solve, method=method))
                found[method] = within(TIME_LIMIT, run) or (TIME_LIMIT, np.nan)
            table.add(f"{name} n={n}", {k: seconds for k, (seconds, _) in found.items()})
            found |= {"PIQP": seconds_and_value(partial(by_piqp, case))} if case.qp else {}
            seconds, value = found.pop(OURS)
            notes = [f"{k} {(v - value) / abs(value):+.0e}" for k, (_, v) in found.items()]
            share = f"; time over PIQP's {seconds / found['PIQP'][0]:.2f}" if case.qp else ""
            print(f"    objective over ours, less 1: {', '.join(notes)}{share}")
    table.finish()
    for name in filter(lambda name: args.only in name, ["entropy", "monotone"]):
        for n in (10**4, 10**5):
            case = PROBLEMS[name][0](n, np.random.default_rng(args.seed))
            solve = partial(minimize, **case.arguments, jac=True)
            (seconds, result), peak = timed(solve), traced(solve)[0]
            print(
                f"{name} n={n}: status {result.status}, {seconds:.1f} s, {peak // (8 * n)} vectors"
            )
