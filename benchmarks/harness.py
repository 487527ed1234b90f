"""Timing and tables that the benchmarks share."""

import argparse
import multiprocessing
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

OURS = "ours"
COMPILED_ON_USE = {"skglm"}
TIME_LIMIT = 30.0  # seconds, for a peer's whole search
LEAST_TIME = 2e-3  # a faster peer counts as this
VERDICTS = {
    (True, True): "solved",
    (True, False): "false success",
    (False, True): "false failure",
    (False, False): "failed",
}


def start(description, **further):
    """Read the command line, and limit the BLAS threads."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="folder with the files of docs/benchmarks.md")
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


def median_times(runs, budget=1.5):
    """Return each run's median time. They take turns, so that a busy spell slows all alike."""
    rounds = []
    while len(rounds) < 25 and (np.sum(rounds) < budget or len(rounds) < 3):
        rounds.append([timed(run)[0] for run in runs.values()])
    return dict(zip(runs, np.median(rounds, axis=0), strict=True))


def within(seconds, run):
    """Return the run's result from a child process, or None if it takes longer or fails."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(run()))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        return None
    finally:
        child.kill()
        child.join()


def loosest_tolerance(solve, passes, patience):
    """Return the loosest power of ten whose answer passes, and its time."""
    for tol in 10.0 ** -np.arange(1, 17):
        seconds, x = timed(partial(solve, tol))
        if passes(x):
            return tol, seconds
        if seconds > patience:
            break
    return None


def race(solvers, passes):
    """Time each solve(tol) at the loosest power of ten whose answer passes.

    A peer is dropped, with the time inf, once a run takes three times as long as the fastest
    other peer's that passes, or its search takes longer than the limit.
    """
    runs, fastest = {}, TIME_LIMIT / 3
    for name, solve in solvers.items():
        if solve is None:
            continue
        search = partial(loosest_tolerance, solve, passes, 3 * fastest + 0.02)
        if name == OURS or name in COMPILED_ON_USE:
            solve(1e-1)
        found = search() if name == OURS else within(min(30 * fastest + 1, TIME_LIMIT), search)
        if found and (name == OURS or found[1] <= 3 * fastest + 0.02):
            runs[name] = partial(solve, found[0])
            fastest = fastest if name == OURS else min(fastest, found[1])
    return dict.fromkeys(solvers, np.inf) | median_times(runs)


class Table:
    """Prints times in ms, and our ratio to the fastest peer."""

    def __init__(self):
        self.ratios = []

    def add(self, problem, times):
        if not self.ratios:
            print(f"{'problem':34}" + "".join(f"{name:>13}" for name in times) + "    ratio")
        fastest = min(t for name, t in times.items() if name != OURS)
        self.ratios.append(times[OURS] / max(fastest, LEAST_TIME))
        cells = "".join(f"{1e3 * t:13.1f}" if t < np.inf else f"{'-':>13}" for t in times.values())
        print(f"{problem:34}{cells}{self.ratios[-1]:9.2f}", flush=True)

    def finish(self):
        ratios = [r for r in self.ratios if r > 0]  # 0: no peer passed
        if ratios:
            print(f"geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}\n")


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))
