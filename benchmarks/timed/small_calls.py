"""Whole calls on cheap functions of 2 to 50 variables, against L-BFGS-B or SLSQP.

Both solvers are at default options. Here the time is the solver's own, not the function's.
"""

from functools import partial

import numpy as np
import scipy.optimize

from scipy_restart import minimize

from ..harness import geometric_mean, median_times, start
from ..problems.small import bowl, calls, log_loss, robust_fit, valley

SIZES = (2, 5, 10, 20, 50)


def main():
    args, rows = start(__doc__), {}
    rng = np.random.default_rng(args.seed)
    for family in (bowl, log_loss, robust_fit, valley):
        for n in SIZES:
            fun, jac = family(n, rng)
            for kind, arguments, method in calls(fun, jac, n):
                x0 = np.full(n, 0.1)
                runs = {
                    "ours": partial(minimize, fun, x0, **arguments),
                    "peer": partial(scipy.optimize.minimize, fun, x0, method=method, **arguments),
                }
                ours, peer = runs["ours"](), runs["peer"]()
                times = median_times(runs, budget=0.1)
                worse = ours.fun > peer.fun + 1e-6 * max(abs(peer.fun), 1) or not ours.success
                row = times["ours"], times["ours"] / times["peer"], ours.nfev / peer.nfev, worse
                rows.setdefault(kind, []).append(row)
    rows["all"] = [row for kind in rows.values() for row in kind]
    print(f"{'with':28}{'our ms':>8}{'time':>8}{'worst':>8}{'calls':>8}{'worse answers':>15}")
    for kind, table in rows.items():
        seconds, time, evaluations, worse = np.transpose(table)
        print(
            f"{kind:28}{1e3 * geometric_mean(seconds):8.1f}{geometric_mean(time):8.2f}"
            f"{time.max():8.1f}{geometric_mean(evaluations):8.2f}{worse.sum():15.0f}"
        )
