"""A whole lasso path at once, where its knots are few enough to follow."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.smooth import Point
from .._core.vectors import EPS, ROUNDINGS, Array
from .._objectives.regression import RegressionOracle
from .._objectives.stored_regression import StoredRegression
from .._qp.lars import MOST_ROWS, follow_knots, follow_wide


class Stretch(NamedTuple):
    """Solutions for the first weights of a path, with their objectives and duality gaps."""

    x: Array
    fun: Array
    gap: Array


def by_knots(f: RegressionOracle, origin: Point, weights: Array, l2: float) -> Stretch | None:
    """Return as much of the path as can be followed exactly."""
    if not (isinstance(f, StoredRegression) and f.is_quadratic and f.width == 1):
        return None
    A, gram = f.A, f.curvature.whole
    if not A.is_dense or (gram is None and A.shape[0] > MOST_ROWS):
        return None
    B, b = f.plain_form()
    pull = -f.gradient(origin)
    follow = partial(follow_wide, B) if gram is None else partial(follow_knots, gram)
    found, noise = list(follow(l2, pull, weights)), f.measured_noise.level
    return _judged(B, b, np.array(found), weights[: len(found)], l2, noise) if found else None


def _judged(B: Array, b: Array, X: Array, weights: Array, l2: float, noise: float) -> Stretch:
    """Return the objectives and gaps of all the rows of X, by two matrix products."""
    used = np.flatnonzero(X.any(axis=0))
    support = X[:, used]
    R = b - support @ B[:, used].T
    pulls = R @ B
    pulls[:, used] -= l2 * support  # a ridge is as good as further rows of B
    squares = (R * R).sum(axis=1) + l2 * (support * support).sum(axis=1)
    penalty = weights * np.abs(support).sum(axis=1)
    scale = weights / np.maximum(np.maximum(pulls.max(axis=1), -pulls.min(axis=1)), weights)
    gap = (1 - scale) ** 2 * squares / 2 + penalty - scale * (pulls[:, used] * support).sum(axis=1)
    rounding = ROUNDINGS * EPS * (b.dot(b) + penalty) + noise
    return Stretch(X, squares / 2 + penalty, np.maximum(gap, 0) + rounding)
