"""A path of 100 weights, every gap within 1e-8 |b|^2 / 2, against scikit-learn's lasso_path."""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lasso_path

from scipy_restart import LeastSquares, regularization_path

from ..harness import OURS, Table, race, start
from ..problems.data import correlated, golub, relative_gap, sparse


def race_on(A, b, min_ratio):
    weights = np.abs(A.T @ b).max() * np.geomspace(1, min_ratio, 100)

    def passes(X):
        return all(relative_gap(A, b, w, x) <= 1e-8 for w, x in zip(weights, X, strict=True))

    def peer(tol):
        return lasso_path(A, b, alphas=weights / len(b), tol=tol / 2, max_iter=100_000)[1].T

    def ours(tol):
        return regularization_path(LeastSquares(A, b), weights, tol=tol).x

    return race({OURS: ours, "lasso_path": peer}, passes)


def main():
    args, table = start(__doc__), Table()
    problems = {
        "diabetes 442x10": lambda: (*load_diabetes(return_X_y=True), 1e-3),
        "tall 5000x300": lambda: (*correlated(5000, 300, 0.5, 50, args.seed), 1e-3),
        "wide 300x3000": lambda: (*correlated(300, 3000, 0.6, 50, args.seed), 1e-2),
        "sparse 5000x10000": lambda: (*sparse(5000, 10_000, 200_000, 200, args.seed), 1e-2),
    } | ({"golub 72x7129": lambda: (*golub(args.data), 1e-2)} if args.data else {})
    for name, build in problems.items():
        if args.only in name:
            table.add(name, race_on(*build()))
    table.finish()
