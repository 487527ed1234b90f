"""Constrained problems of real size at default options, against SLSQP and trust-constr."""

from functools import partial
from typing import NamedTuple

import numpy as np
import piqp
import scipy.optimize
import scipy.sparse as sp
from harness import OURS, Table, start, timed, traced, within
from scipy.optimize import Bounds, LinearConstraint
from scipy.spatial.distance import cdist

from scipy_restart import minimize

TIME_LIMIT = 30.0  # seconds; a peer that needs more, or raises an error, counts as this


class Case(NamedTuple):
    arguments: dict
    qp: tuple | None = None  # Q, q, A, and the ends of A x


def quadratic(Q, q):
    def both(x):
        image = Q @ x
        return x @ image / 2 + q @ x, image + q

    return both


def portfolio(n, rng):
    """The least variance at a given return, with caps, in percent."""
    loadings = rng.normal(0, 0.4, (n, 10)) + np.eye(10)[0]
    Q = loadings @ loadings.T + np.diag(rng.uniform(1, 3, n) ** 2)
    returns = rng.normal(0.05, 0.03, n) + 0.02 * loadings[:, 0]
    goal = np.quantile(returns, 0.75)
    constraints = [
        {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        {"type": "ineq", "fun": lambda w: returns @ w - goal, "jac": lambda w: returns},
    ]
    arguments = {"fun": quadratic(Q, np.zeros(n)), "x0": np.full(n, 1 / n)}
    return Case(
        arguments | {"bounds": Bounds(0, 10 / n), "constraints": constraints},
        (
            Q,
            np.zeros(n),
            np.array([np.ones(n), returns]),
            np.array([1, goal]),
            np.array([1, np.inf]),
        ),
    )


def entropy(n, rng):
    """The widest distribution on a grid that has five given moments."""
    grid = np.linspace(-1, 1, n)
    powers, weights = grid ** np.arange(5)[:, None], np.exp(-8 * (grid - rng.random() / 2) ** 2)
    moments = powers @ (weights + 0.02) / (weights + 0.02).sum()
    return Case(
        {
            "fun": lambda p: (p @ np.log(p), np.log(p) + 1),
            "x0": np.full(n, 1 / n),
            "bounds": Bounds(1e-12, 1),
            "constraints": LinearConstraint(powers, moments, moments),
        }
    )


def monotone(n, rng):
    """A rising curve through noisy points."""
    seen = np.log1p(10 * np.linspace(0, 1, n)) + rng.normal(0, 0.3, n)
    D = sp.diags([-np.ones(n - 1), np.ones(n - 1)], [0, 1], (n - 1, n), "csr")
    return Case(
        {
            "fun": lambda x: ((x - seen) @ (x - seen) / 2, x - seen),
            "x0": np.zeros(n),
            "constraints": LinearConstraint(D, 0, np.inf),
        },
        (sp.identity(n), -seen, D, np.zeros(n - 1), np.full(n - 1, np.inf)),
    )


def svm(n, rng, is_linear=False):
    """The dual of a support vector machine with a bias."""
    labels = rng.choice([-1.0, 1.0], n)
    X = rng.standard_normal((n, 10)) + 0.4 * labels[:, None]
    kernel = X @ X.T if is_linear else np.exp(-cdist(X, X, "sqeuclidean") / 20)
    Q, zero = labels * kernel * labels[:, None], np.zeros(1)
    constraints = {"type": "eq", "fun": lambda a: labels @ a, "jac": lambda a: labels}
    arguments = {"fun": quadratic(Q, -np.ones(n)), "x0": np.zeros(n), "bounds": Bounds(0, 1)}
    return Case(
        arguments | {"constraints": constraints}, (Q, -np.ones(n), labels[None], zero, zero)
    )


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


if __name__ == "__main__":
    main()
