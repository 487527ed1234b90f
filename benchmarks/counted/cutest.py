"""Evaluations on small CUTEst problems at default options, against L-BFGS-B."""

import csv
from multiprocessing import Pool

import numpy as np
import scipy.optimize
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

from scipy_restart import nesterov_restart

from ..harness import geometric_mean, start

BUDGET = 1000


def run(problem, method, best):
    """Return the evaluations to cover all but 1e-6 of the descent (or inf), and to stop."""
    values = []

    def fun(x):
        values.append(problem.fun(x))
        return values[-1], problem.grad(x)

    x0 = np.clip(problem.x0, problem.xl, problem.xu)
    bounds = scipy.optimize.Bounds(problem.xl, problem.xu)
    options = {"maxfun": BUDGET}
    result = scipy.optimize.minimize(
        fun, x0, method=method, jac=True, bounds=bounds, options=options
    )
    goal = best + 1e-6 * (values[0] - best)
    reached = [k for k, value in enumerate(values[:BUDGET], 1) if value <= goal]
    return (reached[0] if reached and result.fun <= goal else np.inf), len(values)


def compare(row):
    problem, best = s2mpj_load(row["name"]), float(row["best_known"])
    return *run(problem, nesterov_restart, best), *run(problem, "L-BFGS-B", best)


def compare_all(compare, listing, args):
    """Return the chosen rows of the listing, and what `compare` gives for each."""
    if args.data is None:
        raise SystemExit(f"Give --data: a folder with {listing}, of columns name and best_known.")
    with open(args.data / listing) as file:
        rows = [row for row in csv.DictReader(file) if args.only in row["name"]]
    with Pool() as pool:
        return rows, np.array(pool.map(compare, rows, chunksize=1))


def main():
    rows, counts = compare_all(compare, "cutest.csv", start(__doc__))
    print(f"{'':12}{'ours: solve':>12}{'stop':>7}{'L-BFGS-B: solve':>18}{'stop':>7}")
    for row, c in zip(rows, counts, strict=True):
        print(f"{row['name']:12}{c[0]:12.0f}{c[1]:7.0f}{c[2]:18.0f}{c[3]:7.0f}")
    solved = np.isfinite(counts[:, ::2])
    both = counts[solved.all(axis=1)]
    print(f"solved of {len(rows)}: ours {solved[:, 0].sum()}, L-BFGS-B {solved[:, 1].sum()}")
    for column, goal in enumerate(["solve", "stop"]):
        ratio = geometric_mean(both[:, column] / both[:, column + 2])
        print(f"evaluations to {goal}, on the {len(both)} that both solve: {ratio:.2f}")
    print(f"evaluations to stop, on all: {geometric_mean(counts[:, 1] / counts[:, 3]):.2f}")
