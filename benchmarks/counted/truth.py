"""Solved runs, false successes and false failures on generated problems, beside SciPy."""

from collections import Counter, defaultdict
from multiprocessing import Pool

import numpy as np
import scipy.optimize

from scipy_restart import minimize

from ..harness import VERDICTS, geometric_mean, start
from ..problems.families import FAMILIES, generate


def attempt(case, solve, **keywords):
    budget = 1000 if case.has_gradient else 4000
    result = solve(**case.arguments(maxfun=budget), **keywords)
    return VERDICTS[bool(result.success), bool(case.is_solved(result.x))], result.nfev


def compare(seed):
    case = generate(seed)
    method = "SLSQP" if case.excess else "L-BFGS-B"
    peer = None if case.term else attempt(case, scipy.optimize.minimize, method=method)[0]
    return seed, case.family, case.has_gradient, *attempt(case, minimize), peer


def main():
    args = start(__doc__, count={"type": int, "default": 3200, "help": "of problems"})
    seeds = range(args.seed * args.count, (args.seed + 1) * args.count)
    with Pool() as pool:
        chosen = [s for s in seeds if args.only in FAMILIES[s % len(FAMILIES)]]
        runs = pool.map(compare, chosen, chunksize=1)
    ours, theirs, costs = defaultdict(Counter), defaultdict(Counter), defaultdict(list)
    for seed, family, has_gradient, verdict, nfev, peer in runs:
        if verdict != "solved":
            print(f"seed {seed} ({family}): {verdict} after {nfev} evaluations")
        for row in (family, "all"):
            ours[row][verdict] += 1
            theirs[row][peer] += 1
            costs[row, has_gradient].append(nfev)
    names = list(VERDICTS.values())
    heads = "".join(f"{name:>14}" for name in names)
    print(f"\n{'':18}{heads}   evaluations: with, without a gradient | L-BFGS-B or SLSQP")
    for row in sorted(ours, key="all".__eq__):
        counts = "".join(f"{ours[row][name]:14}" for name in names)
        means = "".join(f"{geometric_mean(costs[row, k] or [np.nan]):7.0f}" for k in (1, 0))
        print(f"{row:18}{counts}{means} | {[theirs[row][name] for name in names]}")
    print(f"solved: {ours['all']['solved'] / len(runs):.2%} of {len(runs)}")
