"""Timing and tables that the benchmarks share."""

import argparse
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

OURS = "ours"


def start(description, **further):
    """Read the command line, and limit the BLAS threads."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="folder with golub.npz, a9a.libsvm, cutest.csv")
    parser.add_argument("--seed", type=int, default=0, help="for the generated problems")
    parser.add_argument("--only", default="", help="run the problems whose name contains this")
    for name, settings in further.items():
        parser.add_argument(f"--{name}", **settings)
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    return parser.parse_args()


def timed(run):
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


def traced(run):
    """Return the peak of the bytes that the run allocates, and its result."""
    tracemalloc.start()
    result = run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


def best_times(runs, budget=2.0):
    """Return each run's least time. They take turns, so that a busy spell slows all alike."""
    rounds = []
    while len(rounds) < 25 and (
        np.sum(rounds) < budget or (len(rounds) < 3 and np.sum(rounds) < 9)
    ):
        rounds.append([timed(run)[0] for run in runs.values()])
    return dict(zip(runs, np.min(rounds, axis=0), strict=True))


def race(solvers, passes):
    """Time each solve(tol) at the loosest power of ten whose answer passes.

    A peer is dropped, with the time inf, once a run that fails takes three times as long as
    another peer's that passes.
    """
    runs, fastest = {}, 20.0
    for name, solve in solvers.items():
        if solve is None:
            continue
        solve(1e-1)  # compiles, where the solver has a JIT
        for tol in 10.0 ** -np.arange(1, 17):
            seconds, x = timed(partial(solve, tol))
            if passes(x):
                runs[name] = partial(solve, tol)
                fastest = fastest if name == OURS else min(fastest, seconds)
                break
            if seconds > 3 * fastest + 0.05:
                break
    return dict.fromkeys(solvers, np.inf) | best_times(runs)


class Table:
    """Prints times in ms, and our ratio to the fastest peer."""

    def __init__(self):
        self.ratios = []

    def add(self, problem, times):
        if not self.ratios:
            print(f"{'problem':34}" + "".join(f"{name:>13}" for name in times) + "    ratio")
        self.ratios.append(times[OURS] / min(t for name, t in times.items() if name != OURS))
        cells = "".join(f"{1e3 * t:13.1f}" if t < np.inf else f"{'-':>13}" for t in times.values())
        print(f"{problem:34}{cells}{self.ratios[-1]:9.2f}", flush=True)

    def finish(self):
        ratios = [r for r in self.ratios if r > 0]  # 0: no peer passed
        if ratios:
            print(f"geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}\n")


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))
