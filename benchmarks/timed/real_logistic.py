"""l1 and l2 logistic regression and its path on real data, with an intercept."""

import glum
import numpy as np
import skglm
from scipy.optimize import brentq
from scipy.special import expit, xlogy
from sklearn.linear_model import LogisticRegression

from scipy_restart import Logistic, minimize, prox, regularization_path

from ..harness import OURS, Table, race, start
from ..problems.data import real_data

FEW_COLUMNS = 5000  # beyond these, the peers that form a Hessian run out of time or memory


def relative_gap(A, y, l1, l2, x):
    """Return the duality gap at x and its best intercept, over m log 2."""
    z = A @ x
    reach = np.abs(z).max() + 20
    margin = y * (z + brentq(lambda c: y @ expit(-y * (z + c)), -reach, reach, xtol=1e-15))
    p = expit(-margin)
    pull = A.T @ (y * p)
    p *= min(1, l1 / np.abs(pull).max()) if l1 else 1
    dual = -(xlogy(p, p) + xlogy(1 - p, 1 - p)).sum() - (pull @ pull / (2 * l2) if l2 else 0)
    primal = np.logaddexp(0, -margin).sum() + l1 * np.abs(x).sum() + l2 * x @ x / 2
    return (primal - dual) / (len(y) * np.log(2))


def peers(A, y, is_l1):
    """Return functions of the weights and tol, that fit in turn from warm starts."""
    m, n = A.shape

    def in_turn(make, name, value):
        def fit(weights, tol):
            estimator = make(tol)
            return [
                estimator.set_params(**{name: value(w)}).fit(A, y > 0).coef_.ravel().copy()
                for w in weights
            ]

        return fit

    def by_sklearn(solver, **more):
        settings = {"solver": solver, "l1_ratio": int(is_l1), "max_iter": 10**4, "warm_start": True}
        return in_turn(
            lambda tol: LogisticRegression(tol=tol, **settings, **more), "C", lambda w: 1 / w
        )

    def by_glum(weights, tol):
        settings = {"family": "binomial", "l1_ratio": int(is_l1), "gradient_tol": tol}
        model = glum.GeneralizedLinearRegressor(alphas=weights / m, alpha_search=True, **settings)
        return model.fit(A, y > 0).coef_path_

    # liblinear penalises the intercept, unless its column is scaled up.
    found = {
        "liblinear": by_sklearn("liblinear", intercept_scaling=1e4),
        "glum": by_glum if n < FEW_COLUMNS else None,
    }
    if is_l1:
        make = lambda tol: skglm.SparseLogisticRegression(tol=tol, max_iter=200, warm_start=True)  # noqa: E731
        return {"skglm": in_turn(make, "alpha", lambda w: w / m), **found}
    newton = by_sklearn("newton-cholesky") if n < FEW_COLUMNS else None
    return {
        "newton-cg": by_sklearn("newton-cg"),
        "lbfgs": by_sklearn("lbfgs"),
        "newton-chol": newton,
        **found,
    }


def race_on(A, y, weights, is_l1):
    parts = [(w * is_l1, w * (not is_l1)) for w in weights]

    def ours(weights, tol):
        f = Logistic(A, y, intercept=True)
        if len(weights) > 1:
            return regularization_path(f, weights, tol=tol).x
        options = {"prox": prox.ElasticNet(*parts[0])}
        return [minimize(f, np.zeros(A.shape[1]), tol=tol * weights[0], options=options).x]

    def passes(X):
        return all(relative_gap(A, y, *part, x) <= 1e-8 for part, x in zip(parts, X, strict=True))

    fits = {OURS: ours, **peers(A, y, is_l1)}
    return race(
        {name: fit and (lambda tol, fit=fit: fit(weights, tol)) for name, fit in fits.items()},
        passes,
    )


def main():
    args = start(__doc__)
    loaders = real_data(args.data)
    sets = {
        name: loaders[name]() for name in ("golub", "a9a", "w8a", "news20") if args.only in name
    }
    tasks = {
        "l1": [[0.1], [0.01], [0.002]],
        "l2": [[10.0], [1.0]],
        "l1 path": [np.geomspace(1, 0.01, 20)],
    }
    for kind, choices in tasks.items():
        table = Table()
        for name, (A, y) in sets.items():
            top = 1 if kind == "l2" else np.abs(A.T @ (y - y.mean())).max() / 2
            for shares in choices:
                times = race_on(A, y, top * np.array(shares), kind != "l2")
                table.add(f"{name}, {kind} at {shares[-1]:g}", times)
        table.finish()
