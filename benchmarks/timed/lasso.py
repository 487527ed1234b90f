"""Lasso to a duality gap of 1e-8 |b|^2 / 2, against scikit-learn, celer and skglm."""

import celer
import numpy as np
import skglm
import sklearn.linear_model

from scipy_restart import LeastSquares, minimize, prox

from ..harness import OURS, Table, race, start
from ..problems.data import regressions, relative_gap


def solvers(A, b, weight):
    m, n = A.shape

    def ours(tol):
        options = {"prox": prox.L1(weight)}
        return minimize(LeastSquares(A, b), np.zeros(n), tol=tol * weight, options=options).x

    def peer(estimator, **more):
        return lambda tol: (
            estimator(weight / m, tol=tol, fit_intercept=False, **more).fit(A, b).coef_
        )

    return {
        OURS: ours,
        "skglm": peer(skglm.Lasso, max_iter=500),
        "celer": peer(celer.Lasso, max_iter=500),
        "sklearn": peer(sklearn.linear_model.Lasso, max_iter=100_000),
        "sklearn Gram": peer(sklearn.linear_model.Lasso, max_iter=100_000, precompute=True)
        if m > n
        else None,
    }


def main():
    args, table = start(__doc__), Table()
    for name, build in regressions(args.data, args.seed).items():
        if args.only not in name:
            continue
        A, b = build()
        for share in (0.1, 0.02, 0.005):
            weight = share * np.abs(A.T @ b).max()

            def passes(x, A=A, b=b, weight=weight):
                return relative_gap(A, b, weight, x) <= 1e-8

            table.add(f"{name} at {share}", race(solvers(A, b, weight), passes))
    table.finish()
