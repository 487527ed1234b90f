"""The inverse Hessian that a run has learnt on its way."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.arrays import some
from .._core.problem import Evidence, Problem, Secants
from .._core.smooth import Convex, Entries, Point
from .._core.vectors import FLAT, TINY, Array, Pair, inner, largest
from .._matrices.gram import inverse_root, normalised
from .._secants.bfgs import BFGS, DENSE_LIMIT
from .._solve.log import Record
from .public import InverseHessian
from .refinement import MOST_REFINED

FRESH = 3  # iterations for which a test's measurements still speak of the last point
FEW_PAIRS = 10  # in the record; then the model's own say more


def estimate(problem: Problem, record: Record, point: Point) -> InverseHessian:
    """Return the best that is known without an evaluation. Active variables are uncoupled.

    What is deferred keeps no hold on the user's data.
    """
    f, n, model = problem.smooth, point.x.size, record.model
    if point.g is None or not largest(point.g) < np.inf:
        return InverseHessian(np.ones(n))
    free = ~problem.term.active(point.x)
    index = free.nonzero()[0]
    H = None
    if isinstance(f, Entries) and 0 < index.size <= DENSE_LIMIT:
        H = f.hessian_at_hand(point, index)
    scale: Any = (
        f.scales(point) if isinstance(f, Convex) and (H is None or index.size < n) else None
    )
    if scale is None:
        scale = record.step**0.5 if model is None else model.scale
    if H is not None:
        return InverseHessian._deferred(n, partial(_inverted, H, scale, free))

    nit, evidence = record.measured
    if is_measured := evidence.factor is not None and record.nit <= nit + FRESH:
        learnt = partial(_measured, evidence, scale, free)
    else:
        points = [(p.x, p.g) for p in record.trace if p.g is not None]
        learnt = partial(_updated, model, scale, free, points, [*record.pairs])
    inverse = InverseHessian._deferred(n, learnt)
    # Among more variables there is no better one to point to.
    inverse._is_rough = (
        not (is_measured and evidence.is_definite) and some(free) and n <= MOST_REFINED
    )
    return inverse


def _inverted(H: Array, scale: Any, free: Array) -> InverseHessian:
    cosines, norms = normalised(H)
    variances, root = (_finite(scale, free.size) * ~free) ** 2, inverse_root(cosines, FLAT) / norms
    return InverseHessian._on_columns(variances, root, np.flatnonzero(free))


def _measured(evidence: Evidence, scale: Any, free: Array) -> InverseHessian:
    model = BFGS.from_evidence(evidence, _finite(scale, free.size))
    return _updated(model, model.scale, free, [], [])


def _updated(
    model: Secants | None, scale: Any, free: Array, points: list[Pair], products: list[Pair]
) -> InverseHessian:
    """Add to the model the moves between the points, and the products that tests measured."""
    variances = _finite(scale, free.size) ** 2
    steps = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(points)]
    # A move of a variable that is now active speaks of another problem.
    pairs = [(s, y * free) for s, y in steps + products if not some(s[~free])]
    pairs = [pair for pair in pairs if TINY < inner(*pair) < np.inf]
    history = tuple(map(np.array, zip(*pairs, strict=True)))
    if model is not None and model.is_dense:
        root = model.factor(free)
        return InverseHessian(variances * ~root.any(axis=0), root, *history)
    if model is not None and len(pairs) < FEW_PAIRS:
        history = model.history(free) or history
    return InverseHessian(variances, None, *history)


def _finite(scale: Any, n: int) -> Array:
    return np.where((scale > 0) & (scale < np.inf), scale, np.ones(n))
