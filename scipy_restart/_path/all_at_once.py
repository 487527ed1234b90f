"""A whole least-squares path at once, where a solve for each weight would be mostly overhead.

A lasso is followed from knot to knot. An elastic net or a non-negative fit on few columns is one
batch of problems that share a Gram matrix.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.separable import separable
from .._core.smooth import Point
from .._core.vectors import EPS, ROUNDINGS, Array
from .._objectives.regression import RegressionOracle
from .._objectives.stored_regression import StoredRegression
from .._qp.lars import MOST_ROWS, follow_knots, follow_wide
from .._qp.lawson_hanson import Batch
from .penalty import FallingPenalty

FEW_COLUMNS, MOST_ENTRIES = 250, 1_000_000  # of a batch: beyond, warm starts and working sets win


class Stretch(NamedTuple):
    """Solutions for the first weights of a path, with their objectives and duality gaps."""

    x: Array
    fun: Array
    gap: Array


def all_at_once(
    f: RegressionOracle, origin: Point, weights: Array, penalty: FallingPenalty
) -> Stretch | None:
    """Return as much of the path as can be found so, for positive weights."""
    is_squares = isinstance(f, StoredRegression) and f.is_quadratic and f.width == 1
    if not (is_squares and f.is_dense and penalty.is_plain and weights.size):
        return None
    assert isinstance(f, StoredRegression)
    l1, gram, pull = weights * penalty.ratio, f.curvature.whole, -f.gradient(origin)
    l2, is_signed = penalty.l2 + (weights - l1), penalty.box.has_box
    if penalty.ratio == 1 and not is_signed and (gram is not None or f.shape[0] <= MOST_ROWS):
        B, b = f.plain_form()
        follow = partial(follow_wide, B) if gram is None else partial(follow_knots, gram)
        X = np.array([*follow(penalty.l2, pull, l1)])
    elif pull.size <= min(FEW_COLUMNS, f.shape[0], MOST_ENTRIES // l1.size):
        (B, b), gram = f.plain_form(), f.curvature.gram_of_all(f.loss.weights)
        zeros = np.zeros((l1.size, pull.size))
        batch = Batch(gram, separable(l1[:, None] + zeros, l2[:, None] + zeros).within(penalty.box))
        X = batch.guess(zeros, zeros - pull)
        X = batch.solve(X, X @ gram - pull)
    else:
        return None
    count, noise = len(X), f.measured_noise.level
    return _judged(B, b, X, l1[:count], l2[:count], is_signed, noise) if count else None


def _judged(
    B: Array, b: Array, X: Array, l1: Array, l2: Array, is_signed: bool, noise: float
) -> Stretch:
    """Return the objectives and gaps of all the rows of X, by two matrix products."""
    used = np.flatnonzero(X.any(axis=0))
    support = X[:, used]
    R = b - support @ B[:, used].T
    pulls = R @ B
    pulls[:, used] -= l2[:, None] * support  # a ridge is as good as further rows of B
    squares = (R * R).sum(axis=1) + l2 * (support * support).sum(axis=1)
    penalty = l1 * np.abs(support).sum(axis=1)
    strongest = np.maximum(pulls.max(axis=1), 0 if is_signed else -pulls.min(axis=1))
    scale = l1 / np.maximum(strongest, l1)
    gap = (1 - scale) ** 2 * squares / 2 + penalty - scale * (pulls[:, used] * support).sum(axis=1)
    rounding = ROUNDINGS * EPS * (b.dot(b) + penalty) + noise
    return Stretch(X, squares / 2 + penalty, np.maximum(gap, 0) + rounding)
