"""The option `native` against L-BFGS-B: the calls until its final objective is reached."""

import importlib
from itertools import product
from multiprocessing import get_context

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds

from scipy_restart import minimize, prox

from ..harness import geometric_mean, start
from ..problems.sized import FAMILIES

SIZES = 10, 100, 1000, 10_000, 100_000
SLACK = {"float32": 1e-5, "float64": 1e-8}  # of the descent


def by_lbfgsb(watched, n, lower, weight):
    """An l1 term makes each variable the difference of two."""
    if not weight:
        box = None if lower is None else Bounds(lower)
        return scipy.optimize.minimize(
            watched, np.zeros(n), jac=True, method="L-BFGS-B", bounds=box
        )

    def split(z):
        value, g = watched(z[:n] - z[n:])
        return value + weight * z.sum(), np.r_[weight + g, weight - g]

    return scipy.optimize.minimize(
        split, np.zeros(2 * n), jac=True, method="L-BFGS-B", bounds=Bounds(0)
    )


def race(task):
    (name, n, dtype), library, seed = task
    build, lower, weight = FAMILIES[name]
    both, values = build(np.random.default_rng(seed), n, np.dtype(dtype)), []

    def watched(x):
        value, g = both(x := np.asarray(x, dtype))
        values.append(float(value) + weight * np.abs(x).sum(dtype=float))
        return float(value), g.astype(float)

    def native(x):
        value, g = watched(x)
        return value, xp.asarray(g.astype(dtype))

    by_lbfgsb(watched, n, lower, weight)
    goal = min(values) + SLACK[dtype] * (values[0] - min(values))
    theirs, values[:] = 1 + np.argmax(np.array(values) <= goal), []
    if library == "jax.numpy":
        importlib.import_module("jax").config.update("jax_enable_x64", True)
    xp = importlib.import_module(library)
    options = {"native": True, "prox": prox.L1(weight) if weight else None}
    box = None if lower is None else Bounds(lower)
    result = minimize(native, xp.asarray(np.zeros(n, dtype)), jac=True, bounds=box, options=options)
    reached = np.flatnonzero(np.array(values) <= goal)
    return theirs, 1 + reached[0] if reached.size else np.inf, result.nfev, result.status


def main():
    args = start(__doc__, library={"default": "numpy", "help": "or torch, or jax.numpy"})
    cases = [case for case in product(FAMILIES, SIZES, SLACK) if args.only in case[0]]
    with get_context("spawn").Pool() as pool:
        rows = pool.map(race, [(case, args.library, args.seed) for case in cases], chunksize=1)
    print(f"{'':42}L-BFGS-B   ours  ratio  to our stop, status")
    for (name, n, dtype), (theirs, ours, calls, status) in zip(cases, rows, strict=True):
        print(f"{name:26}{n:7}{dtype:>9}{theirs:8}{ours:7}{ours / theirs:7.2f}{calls:8}{status:4}")
    for dtype in SLACK:
        own = [row for case, row in zip(cases, rows, strict=True) if case[2] == dtype]
        ratios, wins = [row[1] / row[0] for row in own], sum(row[3] == 0 for row in own)
        summary = f"geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}"
        print(f"{dtype}: {summary}; {wins} of {len(own)} succeed")
