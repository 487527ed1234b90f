"""Timing and tables that the benchmarks share."""

import argparse
import time
import warnings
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


def best_time(run, budget=1.0):
    """Return the least of up to 15 times, spending about `budget` seconds."""
    times = [timed(run)[0]]
    while len(times) < 15 and sum(times) < budget:
        times.append(timed(run)[0])
    return min(times)


def time_to_pass(solve, passes, give_up=np.inf):
    """Return the time of solve(tol) at the loosest tolerance whose answer passes, or inf.

    A solver is dropped once a failing run takes longer than `give_up`.
    """
    solve(1e-1)  # compiles, where the solver has a JIT
    for tol in 10.0 ** -np.arange(1, 17):
        seconds, x = timed(lambda tol=tol: solve(tol))
        if x is not None and passes(x):
            return seconds if seconds > 2 else best_time(lambda tol=tol: solve(tol))
        if seconds > give_up:
            break
    return np.inf


def race(solvers, passes):
    """Time each solver. A peer is dropped when it is too slow to be the fastest."""
    times = {}
    for name, solve in solvers.items():
        peers = [t for other, t in times.items() if other != OURS]
        times[name] = time_to_pass(solve, passes, 1.5 * min(peers, default=40) + 0.02)
    return times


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
