"""Large plain functions at default options: who truly solves them, and with how many gradients."""

from collections import Counter
from multiprocessing import Pool

import scipy.optimize

from scipy_restart import minimize

from ..harness import VERDICTS, geometric_mean, start, timed
from ..problems.scalable import problems

BUDGET = 10_000
THEIR_TOLERANCES = {"ftol": 2.2e-9, "gtol": 1e-5}
ACCURACY = 1e-6  # of the descent, or of max(|f|, 1) if that is less


def verdict(problem, result):
    """Judge a result by how much further L-BFGS-B gets from it, with its tolerances at 0."""
    further = scipy.optimize.minimize(
        **problem | {"x0": result.x}, jac=True, method="L-BFGS-B", tol=0, options={"maxfun": 1000}
    )
    stake = min(problem["fun"](problem["x0"])[0] - further.fun, max(abs(further.fun), 1))
    return VERDICTS[bool(result.success), bool(result.fun - further.fun <= ACCURACY * stake)]


def compare(task):
    name, seed = task
    problem, options = problems(seed)[name](), {"maxfun": BUDGET}
    seconds, ours = timed(lambda: minimize(**problem, jac=True, options=options))
    theirs = scipy.optimize.minimize(**problem, jac=True, method="L-BFGS-B", options=options)
    alike = minimize(**problem, jac=True, options=options | THEIR_TOLERANCES)
    runs = [(verdict(problem, r), r.nfev, r.fun) for r in (ours, theirs, alike)]
    return name, ours.x.size, seconds, *runs


def main():
    args = start(__doc__)
    with Pool() as pool:
        tasks = [(name, args.seed) for name in problems() if args.only in name]
        rows = pool.map(compare, tasks, chunksize=1)
    print(f"{'':31}{'n':>7}{'s':>6}   ours: verdict, evaluations, f; L-BFGS-B; ours as it stops")
    for name, n, seconds, *runs in rows:
        print(f"{name:31}{n:7}{seconds:6.1f}", *(f"{v:>14}{k:6}{f:14.6e}" for v, k, f in runs))
    for k, solver in enumerate(("ours", "L-BFGS-B", "ours with its tolerances"), 3):
        both = [row[k][1] / row[4][1] for row in rows if row[k][0] == row[4][0] == "solved"]
        cost = f"on the {len(both)} that both solve, {geometric_mean(both):.2f} of its evaluations"
        print(f"{solver}:", dict(Counter(row[k][0] for row in rows)), cost * (k != 4))
