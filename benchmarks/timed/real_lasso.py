"""Lasso, elastic net and their paths on real data, with an intercept, against all the peers."""

import celer
import glum
import numpy as np
import scipy.sparse as sp
import skglm
from sklearn import linear_model

from scipy_restart import LeastSquares, minimize, prox, regularization_path

from ..harness import OURS, Table, race, start
from ..problems.data import real_data


def relative_gap(A, b, l1, l2, x):
    """Return the duality gap at x and its best intercept, over the objective at zero."""
    r, b = b - A @ x, b - b.mean()
    r -= r.mean()
    squares = r @ r + l2 * x @ x  # a ridge is as good as further rows of A
    scale = min(1, l1 / np.abs(A.T @ r - l2 * x).max())
    gap = (1 + scale**2) * squares / 2 + l1 * np.abs(x).sum() - scale * b @ r
    return gap / (b @ b / 2)


def by_glum(A, b, ratio, tol, **weights):
    settings = {"l1_ratio": ratio, "gradient_tol": tol, "max_iter": 1000, "lower_bounds": None}
    return glum.GeneralizedLinearRegressor(**settings, **weights).fit(A, b)


def race_one(A, b, weight, ratio):
    (m, n), l1, l2 = A.shape, weight * ratio, weight * (1 - ratio)
    is_dense = not sp.issparse(A)

    def ours(tol):
        f, options = LeastSquares(A, b, intercept=True), {"prox": prox.ElasticNet(l1, l2)}
        return minimize(f, np.zeros(n), tol=tol * l1, options=options).x

    def peer(module, **more):
        estimator = module.Lasso if ratio == 1 else module.ElasticNet
        more |= {} if ratio == 1 else {"l1_ratio": ratio}
        return lambda tol: estimator(weight / m, tol=tol, **more).fit(A, b).coef_

    def by_lars(tol):
        return linear_model.LassoLars(weight / m, fit_path=False).fit(A, b).coef_.ravel()

    solvers = {
        OURS: ours,
        "LassoLars": by_lars if is_dense and ratio == 1 else None,
        "celer": peer(celer, max_iter=500),
        "skglm": peer(skglm, max_iter=500),
        "glum": (lambda tol: by_glum(A, b, ratio, tol, alpha=weight / m).coef_)
        if n < 5000
        else None,
        "sklearn": peer(linear_model, max_iter=100_000),
    }
    return race(solvers, lambda x: relative_gap(A, b, l1, l2, x) <= 1e-8)


def race_path(A, b, weights, ratio):
    (m, n), is_dense, centred = A.shape, not sp.issparse(A), b - b.mean()
    means = np.asarray(A.mean(axis=0)).ravel()
    offsets = {} if is_dense else {"X_offset": means, "X_scale": np.ones(n)}

    def ours(tol):
        f = LeastSquares(A, b, intercept=True)
        return regularization_path(f, weights, tol=tol, l1_ratio=ratio).x

    def by_lars(tol):
        knots, _, x = linear_model.lars_path(
            A - means, centred, alpha_min=weights[-1] / m, method="lasso", max_iter=10**4
        )
        place = np.interp(-weights / m, -knots, np.arange(knots.size))
        low = place.astype(int).clip(0, knots.size - 2)
        return (x[:, low] + (place - low) * (x[:, low + 1] - x[:, low])).T

    def by_celer(tol):
        settings = {"alphas": weights / m, "l1_ratio": ratio, "tol": tol, "max_iter": 500}
        return celer.celer_path(
            A - means if is_dense else A, centred, "lasso", **settings, **offsets
        )[1].T

    def by_sklearn(tol):
        settings = {"alphas": weights / m, "l1_ratio": ratio, "tol": tol, "max_iter": 100_000}
        return linear_model.enet_path(A - means if is_dense else A, centred, **settings, **offsets)[
            1
        ].T

    def path_by_glum(tol):
        return by_glum(A, b, ratio, tol, alphas=weights / m, alpha_search=True).coef_path_

    def passes(X):
        parts = zip(weights * ratio, weights * (1 - ratio), X, strict=True)
        return all(relative_gap(A, b, *part) <= 1e-8 for part in parts)

    solvers = {
        OURS: ours,
        "lars_path": by_lars if is_dense and ratio == 1 else None,
        "celer": by_celer,
        "glum": path_by_glum if n < 500 else None,
        "sklearn": by_sklearn,
    }
    return race(solvers, passes)


def main():
    args, singles, paths = start(__doc__), Table(), Table()
    sets = {name: load() for name, load in real_data(args.data).items() if args.only in name}
    tops = {name: np.abs(A.T @ (b - b.mean())).max() for name, (A, b) in sets.items()}
    for name, (A, b) in sets.items():
        for share, ratio in [(0.1, 1), (0.01, 1), (0.02, 0.5)]:
            title = f"{name}, {'lasso' if ratio == 1 else 'elastic net'} at {share}"
            singles.add(title, race_one(A, b, share * tops[name] / ratio, ratio))
    singles.finish()
    for name, (A, b) in sets.items():
        for ratio in (1, 0.5):
            weights = tops[name] / ratio * np.geomspace(1, 0.05 if name == "news20" else 0.01, 100)
            title = f"{name}, {'lasso' if ratio == 1 else 'elastic net'} path"
            paths.add(title, race_path(A, b, weights, ratio))
    paths.finish()
