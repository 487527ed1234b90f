"""Group and multi-task lasso and group logistic regression, against skglm, celer, scikit-learn."""

import celer
import numpy as np
import skglm
import sklearn.linear_model
from celer.homotopy import mtl_path
from scipy.special import expit, xlogy
from skglm.datafits import LogisticGroup
from skglm.penalties import WeightedGroupL2
from skglm.solvers import GroupBCD, GroupProxNewton
from skglm.utils.data import grp_converter

from scipy_restart import LeastSquares, Logistic, minimize, prox

from ..harness import OURS, Table, race, start
from ..problems.data import correlated, golub, sparse, standardised


def norms(v, size):
    return np.linalg.norm(v.reshape(-1, size), axis=1)


def race_squares(A, b, size, share):
    """To a duality gap of 1e-8 |b|^2 / 2. With several targets, a group is a row of x."""
    m, weight = len(b), share * norms(A.T @ b, size).max()

    def passes(x):
        r = b - A @ x
        dual = r * min(1, weight / norms(A.T @ r, size).max())
        gap = np.vdot(r, r) / 2 + weight * norms(x, size).sum() - np.vdot(b - dual / 2, dual)
        return gap <= 1e-8 * np.vdot(b, b) / 2

    def ours(tol):
        x0, options = np.zeros((A.shape[1], *b.shape[1:])), {"prox": prox.GroupL2(weight, size)}
        return minimize(LeastSquares(A, b), x0, tol=tol * weight, options=options).x

    def peer(estimator, **more):
        settings = {"alpha": weight / m, "fit_intercept": False, "max_iter": 10_000, **more}
        return lambda tol: estimator(tol=tol, **settings).fit(A, b).coef_.T

    def by_celers_path(tol):  # its estimator does not run on recent scikit-learn
        return mtl_path(
            np.asfortranarray(A), b, alphas=np.array([weight / m]), tol=tol, max_iter=500
        )[1][..., 0].T

    if b.ndim == 1:
        peers = peer(skglm.GroupLasso, groups=size), peer(celer.GroupLasso, groups=size), None
    else:
        peers = (
            peer(skglm.MultiTaskLasso),
            by_celers_path,
            peer(sklearn.linear_model.MultiTaskLasso),
        )
    return race(dict(zip([OURS, "skglm", "celer", "sklearn"], [ours, *peers], strict=True)), passes)


def race_logistic(A, y, size, share):
    """To a duality gap of 1e-8 times the loss at zero."""
    (m, n), weight = A.shape, share * norms(A.T @ y, size).max() / 2

    def passes(x):
        margin = y * (A @ x)
        p = expit(-margin)
        p *= min(1, weight / norms(A.T @ (y * p), size).max())
        entropy = -(xlogy(p, p) + xlogy(1 - p, 1 - p)).sum()
        return np.logaddexp(0, -margin).sum() + weight * norms(x, size).sum() - entropy <= 7e-9 * m

    def ours(tol):
        options = {"prox": prox.GroupL2(weight, size)}
        return minimize(Logistic(A, y), np.zeros(n), tol=tol * weight, options=options).x

    def by_skglm(tol):
        members, ends = grp_converter(size, n)
        penalty = WeightedGroupL2(weight / m, np.ones(n // size), ends, members)
        solver = (GroupProxNewton if m > n else GroupBCD)(
            tol=tol, fit_intercept=False, max_iter=500
        )
        return (
            skglm.GeneralizedLinearEstimator(LogisticGroup(ends, members), penalty, solver)
            .fit(A, y)
            .coef_.ravel()
        )

    return race({OURS: ours, "skglm": by_skglm, "celer": None, "sklearn": None}, passes)


def tasks(m, n, count, seed):
    A, rng = correlated(m, n, 0.6, 1, seed)[0], np.random.default_rng(seed)
    signal = A[:, rng.choice(n, 30, replace=False)] @ rng.standard_normal((30, count))
    return A, signal + signal.std() / 3 * rng.standard_normal(signal.shape), count


def main():
    args, table = start(__doc__), Table()
    seed = args.seed

    def labelled(A, b):
        return A, np.sign(b)

    problems = {
        "groups 200x2000": lambda: (*correlated(200, 2000, 0.6, 20, seed), 5),
        "groups 1000x5000": lambda: (*correlated(1000, 5000, 0.6, 50, seed), 10),
        "groups 5000x500": lambda: (*correlated(5000, 500, 0.5, 30, seed), 5),
        "groups sparse 5000x20000": lambda: (*sparse(5000, 20_000, 200_000, 100, seed), 5),
        "tasks 100x2000x10": lambda: tasks(100, 2000, 10, seed),
        "tasks 300x5000x40": lambda: tasks(300, 5000, 40, seed),
        "tasks 2000x300x5": lambda: tasks(2000, 300, 5, seed),
        "logistic 2000x300": lambda: (*labelled(*correlated(2000, 300, 0.5, 20, seed)), 5),
    }
    if args.data:
        problems["groups riboflavin"] = lambda: (*standardised(args.data, "riboflavin"), 4)
        problems["logistic golub"] = lambda: (golub(args.data)[0][:, :7125], golub(args.data)[1], 5)
    for name, build in problems.items():
        if args.only in name:
            A, b, size = build()
            b = b if "logistic" in name else b - b.mean(axis=0)
            for share in (0.2, 0.03):
                contest = race_logistic if "logistic" in name else race_squares
                table.add(f"{name} at {share}", contest(A, b, size, share))
    table.finish()
