"""Large matrix-free problems at default options, against short tuned loops and pyproximal.

A figure is the time until the objective has covered all but 1e-4 or 1e-6 of its descent. The peers
are given the Lipschitz constant, and the best of their steps counts.
"""

import contextlib
import math
import time

import numpy as np

from ..harness import geometric_mean, start, timed, traced
from ..problems.reconstructions import IN_SINGLE, KINDS, build

SHARES = 1e-4, 1e-6
REPEATS = 2  # of our run and the best peers'; the least time counts
PEER_LIMIT = 3  # times our own time, or our whole run: a peer that needs more counts as this


def times_to(solve, case, goals, limits):
    """Return when each goal was reached, or its limit. The clock stops to look at the objective."""
    found, clock = list(limits), {"used": 0.0, "due": 0.0, "since": time.process_time()}

    def watch(x):
        used = clock["used"] = clock["used"] + time.process_time() - clock["since"]
        if used >= clock["due"]:
            value, clock["due"] = case.objective(x), 1.05 * used
            for k, goal in enumerate(goals):
                found[k] = min(found[k], used) if value <= goal else found[k]
        if used >= max(found):
            raise StopIteration
        clock["since"] = time.process_time()

    with contextlib.suppress(StopIteration):
        solve(watch)
    return found


def race(case, least, shares, peers, patience=0.0, **options):
    """Return our times, and the best peer's with its name, to each share of the descent."""
    goals = [least + share * (case.objective(case.x0) - least) for share in shares]
    ours = times_to(lambda watch: case.ours(watch, **options), case, goals, [math.inf] * len(goals))
    best = [(max(PEER_LIMIT * seconds, patience), "none") for seconds in ours]

    def challenged(best, names):
        for name in names:
            found = times_to(case.peers[name], case, goals, [seconds for seconds, _ in best])
            best = [(t, name) if t < old[0] else old for t, old in zip(found, best, strict=True)]
        return best

    best = challenged(best, peers)
    for _ in range(REPEATS):  # a busy spell would otherwise decide so short a race
        ours = times_to(lambda watch: case.ours(watch, **options), case, goals, ours)
        best = challenged(best, {name for _, name in best} - {"none"})
    return ours, best


def speed(kinds, seed):
    print(f"{'':20}{'to 1e-4':>8}{'to 1e-6':>8}{'to stop':>8}{'vectors':>8}  best peers")
    table = []
    for kind in kinds:
        case = build(kind, seed)
        runs = [timed(lambda case=case: case.ours(None)) for _ in range(2)]
        seconds, result = min(runs, key=lambda run: run[0])
        assert result.success, result.message
        ours, best = race(case, result.fun, SHARES, case.peers, max(seconds, 2.0))
        vectors = traced(lambda case=case: case.ours(None))[0] / case.x0.nbytes
        table.append([ours[0] / best[0][0], ours[1] / best[1][0], seconds / best[1][0], vectors])
        cells = "".join(f"{cell:8.2f}" for cell in table[-1])
        print(f"{kind.__name__:20}{cells}  {best[0][1]}; {best[1][1]}", flush=True)
    for name, summary in (("geometric mean", geometric_mean), ("worst", max)):
        print(f"{name:20}" + "".join(f"{summary(column):8.2f}" for column in np.transpose(table)))


def single(kinds, seed):
    print("single precision: over FISTA's time to 1e-4; excess at our stop, over the descent")
    ratios = []
    for kind in (kind for kind in kinds if kind in IN_SINGLE):
        least, case = build(kind, seed).ours(None).fun, build(kind, seed, real=np.float32)
        peers = [name for name in case.peers if name.startswith("FISTA")]
        ours, best = race(case, least, SHARES[:1], peers, native=True)
        result = case.ours(None, native=True)
        assert result.success, result.message
        excess = (case.objective(result.x) - least) / (case.objective(case.x0) - least)
        ratios.append(ours[0] / best[0][0])
        print(f"{kind.__name__:20}{ratios[-1]:8.2f}{excess:9.0e}", flush=True)
    print(f"{'geometric mean':20}{geometric_mean(ratios):8.2f}")


def growth(kinds, seed):
    print(
        "at ten times the size, for 30 iterations: time for each variable, and vectors, as factors"
    )
    for kind in kinds:
        costs = []
        for case in (build(kind, seed), build(kind, seed, 10)):
            seconds, (peak, _) = timed(lambda c=case: traced(lambda: c.ours(None, maxiter=30)))
            costs.append(np.array([seconds, peak]) / case.x0.size)
        print(f"{kind.__name__:20}" + "".join(f"{f:8.2f}" for f in costs[1] / costs[0]), flush=True)


def main():
    parts = {part.__name__: part for part in (speed, single, growth)}
    args = start(__doc__, part={"choices": parts, "help": "run this table alone"})
    for part in [parts[args.part]] if args.part else parts.values():
        part([kind for kind in KINDS if args.only in kind.__name__], args.seed)
