"""Non-negative least squares against SciPy; l1 logistic regression against skglm and liblinear."""

import numpy as np
import scipy.optimize
import skglm
from scipy.special import expit
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from scipy_restart import LeastSquares, Logistic, minimize, prox

from ..harness import OURS, Table, race, start
from ..problems.data import correlated, real_data

POSITIVE = scipy.optimize.Bounds(0, np.inf)


def race_nnls(A, b):
    """To a projected gradient of 1e-8 |A'b|_inf."""
    scale, x0 = np.abs(A.T @ b).max(), np.zeros(A.shape[1])

    def passes(x):
        return np.abs(np.minimum(x, A.T @ (A @ x - b))).max() <= 1e-8 * scale

    solvers = {
        OURS: lambda tol: minimize(LeastSquares(A, b), x0, bounds=POSITIVE, tol=tol * scale).x,
        "nnls": lambda tol: scipy.optimize.nnls(A, b)[0],
        "lsq_linear": lambda tol: scipy.optimize.lsq_linear(A, b, (0, np.inf), tol=tol).x,
    }
    return race(solvers, passes)


def race_logistic(A, y, share):
    """To a subgradient of 1e-6 times the weight."""
    weight, x0 = share * np.abs(A.T @ y).max() / 2, np.zeros(A.shape[1])

    def passes(x):
        g = -A.T @ (y * expit(-y * (A @ x)))
        violation = np.where(x == 0, np.abs(g) - weight, np.abs(g + weight * np.sign(x)))
        return violation.max() <= 1e-6 * weight

    def ours(tol):
        return minimize(Logistic(A, y), x0, tol=tol * weight, options={"prox": prox.L1(weight)}).x

    def peer(estimator, **settings):
        return lambda tol: estimator(tol=tol, fit_intercept=False, **settings).fit(A, y).coef_[0]

    solvers = {
        OURS: ours,
        "skglm": peer(skglm.SparseLogisticRegression, alpha=weight / len(y), max_iter=200),
        "liblinear": peer(LogisticRegression, C=1 / weight, l1_ratio=1, solver="liblinear"),
    }
    return race(solvers, passes)


def main():
    args, table = start(__doc__), Table()
    digits = load_digits().data
    problems = {
        "digits 64x1796": lambda: (digits[:-1].T, digits[-1]),
        "tall 2000x500": lambda: correlated(2000, 500, 0.5, 100, args.seed),
        "square 1000x1000": lambda: correlated(1000, 1000, 0.8, 100, args.seed),
    }
    for name, build in problems.items():
        if args.only in name:
            table.add(f"NNLS, {name}", race_nnls(*build()))
    table.finish()

    table = Table()
    for name in ("golub", "a9a", "w8a") if args.data else ():
        if args.only in name:
            A, y = real_data(args.data)[name]()
            for share in (0.1, 0.01, 0.001):
                table.add(f"logistic, {name} at {share}", race_logistic(A, y, share))
    table.finish()
