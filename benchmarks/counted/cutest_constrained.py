"""Evaluated points on small constrained CUTEst problems at default options, against SLSQP."""

import importlib
import sys
from pathlib import Path

import numpy as np
import scipy.optimize
from optiprofiler.problem_libs.s2mpj import s2mpj_tools

from scipy_restart import nesterov_restart

from ..harness import geometric_mean, start
from .cutest import compare_all

BUDGET = 400


class Spent(Exception):
    pass


def load(name):
    """Return the problem in its native form, which has all the constraints in one function."""
    folder = Path(s2mpj_tools.__file__).parent / "src"
    sys.path += [
        path for path in map(str, [folder, folder / "python_problems"]) if path not in sys.path
    ]
    return getattr(importlib.import_module(name), name)()


def opened(end):
    end = np.ravel(end)
    return np.where(np.abs(end) < 1e20, end, np.copysign(np.inf, end))


def run(name, method):
    """Return the result, its violation, and the number of points at which anything was called."""
    native, seen = load(name), {}

    def at(x):
        if x.tobytes() not in seen:
            if len(seen) == BUDGET:
                raise Spent
            c, J = native.cJx(x[:, None])
            f, g = native.fgx(x[:, None])
            seen[x.tobytes()] = np.ravel(f)[0], np.ravel(g), c.ravel(), J.toarray()
        return seen[x.tobytes()]

    lower, upper = opened(native.clower), opened(native.cupper)
    box = scipy.optimize.Bounds(opened(native.xlower), opened(native.xupper))
    try:
        result = scipy.optimize.minimize(
            lambda x: at(x)[0],
            np.clip(np.ravel(native.x0), box.lb, box.ub),
            method=method,
            jac=lambda x: at(x)[1].copy(),
            bounds=box,
            constraints=scipy.optimize.NonlinearConstraint(
                lambda x: at(x)[2], lower, upper, lambda x: at(x)[3]
            ),
        )
    except Spent:
        return scipy.optimize.OptimizeResult(success=False, status=-1, fun=np.nan), np.nan, BUDGET
    c = np.ravel(native.cx(result.x[:, None]))
    return result, np.abs(c - c.clip(lower, upper)).max(), len(seen)


def compare(row):
    """Return for each solver whether it solved the problem, its count, status and excess."""
    best, found = float(row["best_known"]), []
    for method in (nesterov_restart, "SLSQP"):
        result, violation, count = run(row["name"], method)
        excess = (result.fun - best) / max(abs(best), 1)
        is_solved = result.success and violation <= 1e-6 and excess <= 1e-5
        found.append((is_solved, count, result.status, excess))
    return found


def main():
    rows, runs = compare_all(compare, "cutest_constrained.csv", start(__doc__))
    print(f"{'':12}ours: solved, points, status, excess | SLSQP: the same")
    for row, pair in zip(rows, runs, strict=True):
        print(f"{row['name']:12}", *("{:3.0f}{:5.0f}{:4.0f}{:10.1e} |".format(*r) for r in pair))
    solved, counts = runs[..., 0] == 1, runs[..., 1]
    both = counts[solved.all(axis=1)]
    print(f"solved of {len(rows)}: ours {solved[:, 0].sum()}, SLSQP {solved[:, 1].sum()}")
    print(
        f"points, on the {len(both)} that both solve: {geometric_mean(both[:, 0] / both[:, 1]):.2f}"
    )
    print(f"points, on all: {geometric_mean(counts[:, 0] / counts[:, 1]):.2f}")
