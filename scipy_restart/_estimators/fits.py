"""scikit-learn's elastic net in our terms, for one weight and for a fold of a cross-validation.

Its objective is the weighted mean of the squared residuals over 2, plus alpha times the penalty.
That is ours over the total weight. It counts a duality gap of `tol` |y|^2 as converged.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds
from sklearn.exceptions import ConvergenceWarning

from .._core.deadline import TimeLimit
from .._core.problem import Layout
from .._core.smooth import Point
from .._core.vectors import Array, inner
from .._objectives.public import LeastSquares
from .._path.continuation import Continuation
from .._path.penalty import FallingPenalty

# Coordinate descent often ends far within its tolerance, so a fit aims at this share of it.
FINER, FINER_IN_FOLDS = 1e-5, 1e-3
FINEST = 1e-13  # of f(0): a gap has no more digits


class Data(NamedTuple):
    X: Any
    y: Array
    weights: Array | None

    @property
    def total(self) -> float:
        return len(self.y) if self.weights is None else float(self.weights.sum())

    def rows(self, index: Array) -> "Data":
        weights = None if self.weights is None else self.weights[index]
        return Data(self.X[index], self.y[index], weights)


class Model(NamedTuple):
    """The parameters that have an effect, but for alpha."""

    l1_ratio: float
    fit_intercept: bool
    positive: bool
    tol: float
    max_iter: int | None


class Fitted(NamedTuple):
    coef: Array
    intercept: float
    gap: float
    n_iter: int


def fit_one(data: Data, model: Model, alpha: float, start: Array | None = None) -> Fitted:
    with np.errstate(all="ignore"), TimeLimit(None):
        solver = _solver(data, model, FINER)
        point = solver.start if start is None else Point(solver.penalty.box.clip(start.copy()))
        point, gap, has_passed, nit = solver.solve(alpha * data.total, point)
        intercept = float(solver.f.intercept(point))
        if not alpha:  # there is no gap, and scikit-learn gives this in its place
            residual = solver.penalty.box.residual(point.x, solver.f.gradient(point))
            gap = inner(residual, residual)
    if not (has_passed or (alpha and gap <= _tolerated(solver, model))):
        _warn(f"at alpha={alpha:.3g}")
    return Fitted(point.x, intercept, gap / data.total, max(nit, 1))


def fold_errors(train: Data, test: Data, model: Model, alphas: Array) -> Array:
    """Return the mean squared error on the test rows, for each of the falling alphas."""
    if not (train.total and test.total):
        raise ValueError("A fold of `cv` has no row of positive `sample_weight`. Use fewer folds.")
    with np.errstate(all="ignore"), TimeLimit(None):
        solver = _solver(train, model, FINER_IN_FOLDS)
        solver.compress()
        found = solver.follow(alphas * train.total)
    if missed := np.count_nonzero(~(found.has_passed | (found.gap <= _tolerated(solver, model)))):
        _warn(f"at {missed} of the alphas of a fold")
    used = np.flatnonzero(found.x.any(axis=0))
    residuals = test.X[:, used] @ found.x[:, used].T + (found.intercept - test.y[:, None])
    return np.asarray(np.average(residuals**2, axis=0, weights=test.weights))


def steepest_slope(data: Data, model: Model) -> float:
    """Return the least alpha l1_ratio at which all the coefficients are 0."""
    f = LeastSquares(data.X, data.y, sample_weight=data.weights, intercept=model.fit_intercept)
    pull = -f.gradient(np.zeros(data.X.shape[1])) / data.total
    return float((pull if model.positive else np.abs(pull)).max(initial=0))


def _solver(data: Data, model: Model, finer: float) -> Continuation:
    f = LeastSquares(data.X, data.y, sample_weight=data.weights, intercept=model.fit_intercept)
    layout = Layout((data.X.shape[1],))
    penalty = FallingPenalty(layout, model.l1_ratio, Bounds(0, np.inf) if model.positive else None)
    return Continuation(f, layout, penalty, max(finer * model.tol, FINEST), model.max_iter)


def _tolerated(solver: Continuation, model: Model) -> float:
    return 2 * max(model.tol, FINEST) * solver.goal / solver.tol


def _warn(where: str) -> None:
    """It starts as scikit-learn's does, so that the user's filters still match."""
    message = f"Objective did not converge {where}. Raise `max_iter`, `tol` or alpha."
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
