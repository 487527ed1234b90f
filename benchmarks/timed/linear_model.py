"""`LinearModel` with l1 and an intercept, to a subgradient of 1e-6 of the weight, against skglm."""

import numpy as np
import skglm
from scipy.optimize import brentq

from scipy_restart import LinearModel, minimize, prox

from ..harness import OURS, Table, race, start
from ..problems.data import correlated
from ..problems.losses import gamma, huber, poisson, targets

SHAPES = {"tall": (20_000, 100), "square": (1000, 1000), "wide": (200, 5000)}
PEERS = {
    huber: (lambda: skglm.datafits.Huber(1.35), skglm.solvers.AndersonCD),
    gamma: (skglm.datafits.Gamma, skglm.solvers.ProxNewton),
    poisson: (skglm.datafits.Poisson, skglm.solvers.ProxNewton),
}


def gradient(loss, A, y, x):
    z = A @ x
    shift = brentq(lambda c: loss(z + c, y)[1].sum(), -30, 30, xtol=1e-15)
    return A.T @ loss(z + shift, y)[1]


def race_on(loss, A, y, share):
    (m, n), (datafit, solver) = A.shape, PEERS[loss]
    weight = share * abs(gradient(loss, A, y, np.zeros(n))).max()

    def passes(x):
        g = gradient(loss, A, y, x)
        return np.where(x, abs(g + weight * np.sign(x)), abs(g) - weight).max() <= 1e-6 * weight

    def ours(tol):
        """At default options."""
        f = LinearModel(A, y, loss, intercept=True)
        return minimize(f, np.zeros(n), options={"prox": prox.L1(weight)}).x

    def by_skglm(tol):
        method = solver(tol=tol, max_iter=200, fit_intercept=True)
        model = skglm.GeneralizedLinearEstimator(datafit(), skglm.penalties.L1(weight / m), method)
        return model.fit(A, y).coef_

    return race({OURS: ours, "skglm": by_skglm}, passes)


def main():
    args, table = start(__doc__), Table()
    for shape, (m, n) in SHAPES.items():
        A = np.asfortranarray(correlated(m, n, 0.6, 1, args.seed)[0])
        for loss in PEERS:
            y = targets(loss, A, np.random.default_rng(args.seed))
            for share in 0.1, 0.02:
                if args.only in (name := f"{shape}, {loss.__name__} at {share}"):
                    table.add(name, race_on(loss, A, y, share))
    table.finish()
