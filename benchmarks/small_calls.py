"""Whole calls on cheap functions of 2 to 50 variables, against L-BFGS-B or SLSQP.

Both solvers are at default options. Here the time is the solver's own, not the function's.
"""

from functools import partial

import numpy as np
import scipy.optimize
from harness import geometric_mean, median_times, start
from scipy.optimize import Bounds, rosen, rosen_der
from scipy.special import expit

from scipy_restart import minimize

SIZES = (2, 5, 10, 20, 50)


def bowl(n, rng):
    B, centre = rng.standard_normal((2 * n, n)), rng.standard_normal(n)
    Q = B.T @ B
    return lambda x: (x - centre) @ Q @ (x - centre) / 2 + 1, lambda x: Q @ (x - centre)


def log_loss(n, rng):
    A = rng.standard_normal((10 * n + 40, n))
    y = rng.random(len(A)) < expit(A @ rng.standard_normal(n) / np.sqrt(n))
    return lambda x: np.logaddexp(0, A @ x).sum() - y @ A @ x, lambda x: (expit(A @ x) - y) @ A


def robust_fit(n, rng):
    A = rng.standard_normal((5 * n + 20, n))
    b = A @ rng.standard_normal(n) + rng.standard_t(2, len(A))

    def gradient(x):
        residual = A @ x - b
        return (residual / np.hypot(1, residual)) @ A

    return lambda x: np.hypot(1, A @ x - b).sum(), gradient


def valley(n, rng):
    return rosen, rosen_der


def calls(fun, jac, n):
    """Yield each kind of call, with its arguments and SciPy's method for it."""
    ball = {"type": "ineq", "fun": lambda x: n / 8 - x @ x}
    with_jacobian = ball | {"jac": lambda x: -2 * x}
    yield "a gradient", {"jac": jac}, "L-BFGS-B"
    yield "no gradient", {}, "L-BFGS-B"
    yield "bounds", {"jac": jac, "bounds": Bounds(np.full(n, -0.5), np.full(n, 0.5))}, "L-BFGS-B"
    yield "a constraint", {"jac": jac, "constraints": with_jacobian}, "SLSQP"
    yield "a constraint, no gradients", {"constraints": ball}, "SLSQP"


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


if __name__ == "__main__":
    main()
