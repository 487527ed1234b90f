"""Verdicts and costs on functions that are noisy, resumed, fail far away, or have kinks."""

from collections import Counter, defaultdict
from multiprocessing import Pool

import numpy as np

from ..harness import geometric_mean, start
from ..problems.rough import TRIALS, Trial

HONEST = "solved", "unsolved", "skipped"


def attempt(task):
    name, seed = task
    try:
        with np.errstate(all="ignore"):
            return TRIALS[name](seed)
    except ArithmeticError:
        return Trial(name, "raised")


def main():
    args = start(__doc__, count={"type": int, "default": 1200, "help": "of each kind of trial"})
    seeds = range(args.seed * args.count, (args.seed + 1) * args.count)
    tasks = [(name, seed) for name in TRIALS if args.only in name for seed in seeds]
    with Pool() as pool:
        trials = pool.map(attempt, tasks, chunksize=1)
    by_kind, faults = defaultdict(list), defaultdict(list)
    for (name, seed), trial in zip(tasks, trials, strict=True):
        if trial.verdict != "skipped":
            by_kind[trial.kind].append(trial)
        is_lost = trial.verdict == "unsolved" and not trial.kind.startswith(("strong", "kinks"))
        if is_lost or trial.verdict not in HONEST:
            faults[name, trial.verdict].append(seed)
    print(f"{'':36}cost: mean  worst")
    for kind, rows in sorted(by_kind.items()):
        costs, verdicts = [row.cost for row in rows], Counter(row.verdict for row in rows)
        print(f"{kind:40}{geometric_mean(costs):6.2f}{max(costs):7.1f}  {dict(verdicts)}")
    for (name, verdict), failed in sorted(faults.items()):
        print(f"{name}, {verdict}: seeds", *failed[:20])
    return int(any(verdict != "unsolved" for _, verdict in faults))
