"""Least squares with many right-hand sides: min |A X - B|^2 / 2 + h(X), for a separable h.

The columns share A'A, so Lawson and Hanson's method (1974) runs on all of them side by side.
"""

import numpy as np

from .._core.deadline import TimeLimit, halt_if_late
from .._core.iterate import Iterate, Iterates
from .._core.plan import Plan
from .._core.separable import Separable
from .._core.smooth import Point
from .._core.vectors import largest
from .._objectives.stored_regression import StoredRegression
from .._qp.lawson_hanson import Batch

REFINEMENTS = 3


def batched_rounds(f: StoredRegression, h: Separable, plan: Plan, point: Point) -> Iterates:
    """Solve them all on the Gram matrix; further rounds correct its rounding."""
    f.keep_fits()
    n, k = f.layout.shape
    gram = f.curvature.gram_of_all(f.loss.weights)
    by_rows = np.arange(n * k).reshape(n, k).T
    batch, size = Batch(gram, h.subset(by_rows)), np.inf
    for turn in range(REFINEMENTS):
        halt_if_late()
        X, G = (v.reshape(n, k).T.copy() for v in (point.x, f.gradient(point)))
        if not turn and h.has_faces:
            guess = batch.guess(X, G)
            X, G = guess, G + (guess - X) @ gram
        point = Point(batch.solve(X, G).T.ravel())
        with TimeLimit(None):  # a round that was cut short has still made progress
            residual = h.residual(point.x, f.gradient(point))
        yield Iterate(point, point, residual, 1 / (gram.trace() or 1.0), polished=True)
        previous, size = size, largest(residual)
        if not size < previous / 2:
            return
