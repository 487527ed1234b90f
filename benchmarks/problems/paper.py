"""The experiments of O'Donoghue and Candès, and the measurements behind their claims."""

import numpy as np
from scipy.optimize import Bounds
from scipy.special import logsumexp, softmax

from scipy_restart import LeastSquares, Quadratic, minimize, prox
from scipy_restart._display import paper_problems as paper

from .data import quadratic_form

FOUR_SCHEMES = {
    "no momentum": {"q": 1},
    "no restart": {},
    "function restart": {"restart": "function"},
    "gradient restart": {"restart": "gradient"},
}
CONDITION_FOR_700 = (700 / np.e) ** 2 / 8  # at which the paper's fixed interval is 700


def runs(f, x0, schemes, maxiter, jac=None, bounds=None, **shared):
    """Run each scheme to the limit; without `restart`, a scheme does not restart."""
    shared |= {"polish": False, "gtol": 0, "maxiter": maxiter, "history": True, "restart": "none"}
    return {
        name: minimize(f, x0, jac=jac, bounds=bounds, options=shared | scheme)
        for name, scheme in schemes.items()
    }


def on_quadratic(n, condition, schemes, maxiter, seed=0):
    """L is 1 and the minimum is 0."""
    f = Quadratic(quadratic_form(n, condition, seed), np.zeros(n))
    return runs(f, np.random.default_rng(seed + 1).standard_normal(n), schemes, maxiter, step=1)


def sweep_of_q(seed):
    best = 4.1e-5
    factors = {"q*/10": 0.1, "q*/3": 1 / 3, "q*": 1, "3 q*": 3, "10 q*": 10}
    values = {"0": 0} | {name: factor * best for name, factor in factors.items()} | {"1": 1}
    schemes = {f"q = {name}": {"q": q} for name, q in values.items()}
    return on_quadratic(200, 1 / best, schemes, 3000, seed)


def trajectories():
    mu, schemes = 0.004, {"q = 0": {}, "adaptive restart": {"restart": "function"}}
    f = Quadratic(np.diag([mu, 3 * mu]), [0, 0])
    return runs(f, [1, 1], {"q = q*": {"q": mu}} | schemes, 400, step=1, return_all=True)


def fixed_and_adaptive(seed):
    schemes = {f"restart every {k}": {"restart": k} for k in (100, 400, 700, 1000)}
    schemes = FOUR_SCHEMES | schemes | {"q = q*": {"q": 1 / CONDITION_FOR_700}}
    return on_quadratic(500, CONDITION_FOR_700, schemes, 3000, seed)


def log_sum_exp(rho, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((100, 20)), rng.standard_normal(100)

    def f(x):
        z = (A @ x - b) / rho
        return rho * logsumexp(z), A.T @ softmax(z)

    return runs(f, np.zeros(20), FOUR_SCHEMES, int(60 / rho), jac=True)


def lasso(m, nonzeros, maxiter, seed):
    A, b = paper.lasso(m, 2000, nonzeros, seed)
    shared = {"step": np.linalg.norm(A, 2) ** -2, "prox": prox.L1(1)}
    return runs(LeastSquares(A, b), np.zeros(2000), FOUR_SCHEMES, maxiter, **shared)


def box_qp(seed):
    f = Quadratic(*paper.box_qp(seed))
    return runs(f, np.zeros(500), FOUR_SCHEMES, 2000, bounds=Bounds(-1, 1), step=1)


def measure_claims(condition, n=100, seed=0):
    """Return the iterations that cut f by 1e14, and the median restart interval, by scheme."""
    schemes = {
        "function": {"restart": "function"},
        "gradient": {"restart": "gradient"},
        "optimal q": {"q": 1 / condition},
        "fixed": {"restart": round(np.e * np.sqrt(8 * condition))},
    }
    counts, intervals = {}, {}
    for name, run in on_quadratic(n, condition, schemes, 45 * condition**0.5, seed).items():
        history = run.history
        counts[name] = history["nit"][history["fun"] <= 1e-14 * history["fun"][0]][0]
        if run.nrestart:
            intervals[name] = np.median(np.diff(history["nit"][history["restart"]]))
    return counts, intervals
