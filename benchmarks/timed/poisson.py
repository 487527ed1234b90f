"""Poisson regression with an intercept, to a duality gap of 1e-8, against skglm and glum."""

import glum
import numpy as np
import scipy.sparse as sp
import skglm
from scipy.special import kl_div, logsumexp

from scipy_restart import Poisson, minimize, prox

from ..harness import OURS, Table, race, start
from ..problems.data import correlated


def counts(A, rate, rng):
    """Draw counts of about this mean, from a few of the columns."""
    x = np.zeros(A.shape[1])
    used = rng.choice(x.size, min(20, x.size), replace=False)
    x[used] = rng.standard_normal(used.size)
    z = A @ x
    return rng.poisson(rate * np.exp(np.clip((z - z.mean()) / z.std(), -3, 3) * 0.7)).astype(float)


def designs(seed):
    rng = np.random.default_rng(seed)
    levels = [rng.zipf(1.6, 50_000) % k for k in (10, 30, 60, 200)]
    dummies = sp.hstack([sp.csc_matrix((np.ones(v.size), (np.arange(v.size), v))) for v in levels])
    words = sp.random(5000, 20_000, 0.002, "csc", random_state=seed)
    yield "tall, 20000 x 100", correlated(20_000, 100, 0.6, 1, seed)[0], 3.0
    yield "tall, rare counts by category", dummies.tocsc(), 0.1
    yield "square, 1000 x 1000", correlated(1000, 1000, 0.6, 1, seed)[0], 10.0
    yield "wide, 200 x 5000", correlated(200, 5000, 0.6, 1, seed)[0], 3.0
    yield "wide and sparse", words, 2.0


def relative_gap(A, y, l1, l2, x):
    """Return the duality gap at x and its best intercept, over the objective at zero."""
    z = A @ x
    rates = y.sum() * np.exp(z - logsumexp(z))
    pull = A.T @ (y - rates)
    share = 1.0 if l2 else min(1, l1 / np.abs(pull).max())
    excess = np.maximum(np.abs(pull) - l1, 0)
    gap = kl_div(y + share * (rates - y), rates).sum() + l1 * np.abs(x).sum() - share * pull @ x
    gap += l2 * x @ x / 2 + excess @ excess / (2 * l2) if l2 else 0
    return gap / kl_div(y, y.mean()).sum()


def solvers(A, y, l1, l2):
    m, n = A.shape

    def ours(tol):
        f, options = Poisson(A, y, intercept=True), {"prox": prox.ElasticNet(l1, l2)}
        return minimize(f, np.zeros(n), tol=tol * (l1 + l2), options=options).x

    def by_skglm(tol):
        penalty = skglm.penalties.L1_plus_L2((l1 + l2) / m, l1 / (l1 + l2))
        solver = skglm.solvers.ProxNewton(tol=tol, max_iter=200, fit_intercept=True)
        model = skglm.GeneralizedLinearEstimator(skglm.datafits.Poisson(), penalty, solver)
        return model.fit(A, y).coef_

    def by_glum(tol):
        settings = {"alpha": (l1 + l2) / m, "l1_ratio": l1 / (l1 + l2), "gradient_tol": tol}
        return glum.GeneralizedLinearRegressor(family="poisson", **settings).fit(A, y).coef_

    return {OURS: ours, "skglm": by_skglm, "glum": by_glum if n <= 5000 else None}


def main():
    args, table = start(__doc__), Table()
    for name, A, rate in designs(args.seed):
        y = counts(A, rate, np.random.default_rng(args.seed))
        top = np.abs(A.T @ (y - y.mean())).max()
        for l1, l2 in (
            top * np.array([(0.1, 0), (0.01, 0), (0.02, 0.02)]) if args.only in name else ()
        ):

            def passes(x, A=A, y=y, l1=l1, l2=l2):
                return relative_gap(A, y, l1, l2, x) <= 1e-8

            table.add(
                f"{name[:22]}, {l1 / top:g}, {l2 / top:g}", race(solvers(A, y, l1, l2), passes)
            )
    table.finish()
