"""The solver's own time per evaluation with polish=False, against L-BFGS-B; and peak memory."""

import time
from functools import partial
from timeit import timeit

import daqp
import numpy as np
import scipy.optimize

from scipy_restart import Quadratic, minimize, nesterov_restart

from ..harness import median_times, start, timed, traced

OURS = {"method": nesterov_restart, "options": {"polish": False, "gtol": 0}}
PEER = {"method": "L-BFGS-B", "options": {"gtol": 0, "ftol": 0}}


class Bowl:
    """An ill-conditioned separable quadratic that times itself."""

    def __init__(self, n):
        self.curvature = np.geomspace(1e-4, 1, n)
        self.centre = np.random.default_rng(0).uniform(-1.5, 1.5, n)
        self.seconds = self.calls = 0

    def __call__(self, x):
        began = time.perf_counter()
        offset = x - self.centre
        gradient = self.curvature * offset
        value = offset @ gradient / 2
        self.calls += 1
        self.seconds += time.perf_counter() - began
        return value, gradient

    def solve(self, solver, bounded, maxiter):
        n = self.centre.size
        scipy.optimize.minimize(
            self,
            np.zeros(n),
            jac=True,
            method=solver["method"],
            bounds=scipy.optimize.Bounds(-np.ones(n), np.ones(n)) if bounded else None,
            options=solver["options"] | {"maxiter": maxiter},
        )


def own_time(n, solver, bounded):
    bowl = Bowl(n)
    seconds, _ = timed(lambda: bowl.solve(solver, bounded, maxiter=200 if n < 1e5 else 50))
    return (seconds - bowl.seconds) / bowl.calls


def peak_vectors(n, solver):
    bowl = Bowl(n)
    peak, _ = traced(lambda: bowl.solve(solver, False, maxiter=15))
    return peak / (8 * n)


def small_calls():
    """Return the times of a warm box QP of 10 variables: ours, L-BFGS-B's and DAQP's."""
    rng = np.random.default_rng(0)
    B, q, ends = rng.standard_normal((20, 10)), 8 * rng.standard_normal(10), np.ones(10)
    Q, box = B.T @ B, scipy.optimize.Bounds(-ends, ends)
    x0, q = minimize(Quadratic(Q, q), 0 * q, bounds=box).x, q + rng.normal(0, 0.05, 10)

    def both(x):
        return x @ Q @ x / 2 + q @ x, Q @ x + q

    runs = {
        "ours": lambda: minimize(Quadratic(Q, q), x0, bounds=box),
        "L-BFGS-B": lambda: scipy.optimize.minimize(both, x0, jac=True, bounds=box),
        "DAQP": lambda: daqp.solve(Q, q, np.empty((0, 10)), ends, -ends),
    }
    times = median_times({k: partial(timeit, run, number=100) for k, run in runs.items()})
    return {name: seconds / 100 for name, seconds in times.items()}


def main():
    start(__doc__)
    print("warm box QP, ms:", *(f"{name} {1e3 * t:.3f}" for name, t in small_calls().items()), "\n")
    print(f"{'n':>9} {'bounds':>7} {'ours, us':>10} {'L-BFGS-B, us':>13} {'ratio':>6}")
    for n, bounded in [(10, False), (1000, False), (10**6, False), (10**6, True)]:
        repeats = range(30 if n < 1e5 else 5)
        pairs = [[own_time(n, solver, bounded) for solver in (OURS, PEER)] for _ in repeats]
        ours, peer = 1e6 * np.median(pairs, axis=0)
        print(f"{n:9} {bounded!s:>7} {ours:10.1f} {peer:13.1f} {ours / peer:6.2f}", flush=True)
    print("\npeak memory, in vectors of n floats, with those of the function and of SciPy")
    for n in (10**6, 10**7):
        ours, peer = peak_vectors(n, OURS), peak_vectors(n, PEER)
        print(f"{n:9} ours {ours:.1f} ({8e-6 * n * ours:.0f} MB), L-BFGS-B {peer:.1f}")
