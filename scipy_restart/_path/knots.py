"""A whole lasso path at once, where its knots are few enough to follow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from .._core.smooth import EPS, ROUNDINGS, Array, Point
from .._matrices.hessian import cholesky
from .._matrices.local import Dense, scaled_blocks
from .._objectives.regression import RegressionOracle
from .homotopy import LEAST_PIVOT, follow_knots

MOST_ROWS = 500  # and so about as many variables in the support; beyond, knots are too many


class Stretch(NamedTuple):
    """Solutions for the first weights of a path, with their objectives and duality gaps."""

    x: Array
    fun: Array
    gap: Array


def by_knots(f: RegressionOracle, origin: Point, weights: Array, l2: float) -> Stretch | None:
    """Return as much of the path as can be followed exactly."""
    if not f.is_quadratic or f.curvature is None or f.width > 1:
        return None
    A, gram, loss = f.curvature.A, f.curvature.whole, f.loss
    if not isinstance(A, Dense) or (gram is None and A.shape[0] > MOST_ROWS):
        return None
    means = f.means if f.has_intercept else (0.0, None)
    B = np.concatenate(list(scaled_blocks(A.data, loss.weights, means[1])))
    b = (loss.target - means[0]) * (1 if loss.weights is None else np.sqrt(loss.weights))
    pull = -f.gradient(origin)
    found = list(
        _follow_wide(B, l2, pull, weights)
        if gram is None
        else follow_knots(gram, l2, pull, weights)
    )
    return _judged(B, b, np.array(found), weights[: len(found)], l2, f.roughness) if found else None


def _judged(B: Array, b: Array, X: Array, weights: Array, l2: float, noise: float) -> Stretch:
    """Return the objectives and gaps of all the rows of X, by two matrix products."""
    used = X.any(axis=0).nonzero()[0]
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


def _follow_wide(B: Array, ridge: float, pull: Array, weights: Array) -> Iterator[Array]:
    """Yield the solutions without a Gram matrix of all columns: each knot costs one product."""
    m, n = B.shape
    room = min(n, MOST_ROWS if ridge else m)
    columns, gram = np.empty((room, m)), np.empty((room, room))
    support: list[int] = []
    x, signs, upper = np.zeros(room), np.zeros(room), np.zeros((0, 0), order="F")
    pull, j = pull.copy(), int(np.abs(pull).argmax())
    level, waiting, leaver = abs(pull.item(j)), list(weights[::-1]), -1
    for _ in range(10 * room):
        s = len(support)
        if leaver < 0:
            if s == room:
                return
            columns[s] = B[:, j]
            gram[s, : s + 1] = gram[: s + 1, s] = columns[: s + 1] @ columns[s]
            gram[s, s] += ridge
            x[s], signs[s] = 0.0, np.sign(pull[j])
            support.append(j)
        else:
            j, support[leaver] = support[leaver], support[-1]
            support.pop()
            for part in (columns, x, signs, gram, gram.T):
                part[leaver] = part[s - 1]
        s = len(support)
        try:
            upper = cholesky(gram[:s, :s].copy())
        except np.linalg.LinAlgError:
            return
        if not s or upper[-1, -1] ** 2 < LEAST_PIVOT * gram[s - 1, s - 1]:
            return
        d = dtrsv(upper, dtrsv(upper, signs[:s], trans=1), overwrite_x=1)
        rate = d @ columns[:s] @ B
        # The inverse of the fall in weight at which each variable would join, or leave.
        haste = np.maximum((1 - rate) / (level - pull), (1 + rate) / (level + pull))
        haste[support] = 0
        if leaver >= 0:  # it is still level with the weight, but can only return on the other side
            side = np.sign(pull[j])
            haste[j] = (1 + side * rate[j]) / (2 * level)
        j, leaving = int(haste.argmax()), -d / x[:s]
        leaving[x[:s] == 0] = 0
        leaver = int(leaving.argmax())
        most = max(haste.item(j), leaving.item(leaver))
        if not most < np.inf:  # a tie, as between equal columns
            return
        leaver, fall = (
            leaver if leaving.item(leaver) == most else -1,
            1 / most if most > 0 else level,
        )
        while waiting and waiting[-1] >= level - fall:
            solution = np.zeros(n)
            solution[support] = x[:s] + max(level - waiting.pop(), 0) * d
            yield solution
        if not waiting:
            return
        x[:s] += fall * d
        pull -= fall * rate
        level -= fall
