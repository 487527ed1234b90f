"""Is the default ever worse than the paper's loop alone? Generated convex fits with each term."""

from collections import defaultdict
from multiprocessing import Pool

import numpy as np

from ..harness import geometric_mean, start
from ..problems.awkward import TERMS, faults, generate

BUDGET = 3000  # gradients, for momentum


def compare(seed):
    fit = generate(seed)
    return seed, fit.name, *faults(fit, BUDGET)


def main():
    args = start(__doc__, count={"type": int, "default": 900, "help": "of problems"})
    seeds = range(args.seed * args.count, (args.seed + 1) * args.count)
    with Pool() as pool:
        chosen = [s for s in seeds if args.only in list(TERMS)[s % len(TERMS)]]
        runs = pool.map(compare, chosen, chunksize=1)
    rows = defaultdict(list)
    for seed, name, found, share, paper, ours in runs:
        if found:
            print(f"seed {seed} ({name}): {', '.join(found)}")
        for row in (name.split(",")[0], "all"):
            rows[row].append((bool(found), paper, ours, share))
    print(f"\n{'':16}faults; successes of momentum, and ours; our share of its work: mean, worst")
    for row in sorted(rows, key="all".__eq__):
        table = np.array(rows[row])
        shares = table[table[:, 1] > 0, 3]
        counts = "".join(f"{total:6.0f}" for total in table[:, :3].sum(axis=0))
        print(f"{row:16}{counts}{geometric_mean(shares):8.2f}{shares.max():6.2f}")
