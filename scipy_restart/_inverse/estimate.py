"""The inverse Hessian that a run has learnt on its way."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.arrays import some
from .._core.iterate import Evidence, Secants
from .._core.problem import Problem
from .._core.smooth import BuiltIn, Entries, Point
from .._core.vectors import FLAT, TINY, Array, Pair, inner, largest
from .._matrices.gram import inverse_root, normalised
from .._secants.bfgs import BFGS
from .._solve.log import Log
from .public import InverseHessian
from .refinement import MOST_REFINED

FRESH = 3  # iterations for which a test's measurements still speak of the last point
MOST_INVERTED = 300  # free variables, up to which a Hessian at hand costs little to copy
FEW_PAIRS = 10  # in the log; then the model's own say more


def estimate(problem: Problem, log: Log, point: Point) -> InverseHessian:
    """Return the best that is known without an evaluation. Active variables are uncoupled.

    What is deferred keeps no hold on the user's data.
    """
    f, n, model = problem.smooth, point.x.size, log.model
    if point.g is None or not largest(point.g) < np.inf:
        return InverseHessian(np.ones(n))
    free = ~problem.term.active(point.x)
    index = free.nonzero()[0]
    H = None
    if isinstance(f, Entries) and 0 < index.size <= MOST_INVERTED:
        H = f.hessian_at_hand(point, index)
    is_wanted = isinstance(f, BuiltIn) and (H is None or index.size < n)
    scale: Any = f.scales(point) if is_wanted else None
    if scale is None:
        scale = log.step**0.5 if model is None else model.scale
    if H is not None:
        return InverseHessian._deferred(n, partial(_inverted, H, scale, free))

    return _learnt(log, scale, free)


def _learnt(log: Log, scale: Any, free: Array) -> InverseHessian:
    nit, evidence = log.measured or (0, None)
    if evidence is not None and log.nit <= nit + FRESH:
        learnt, is_rough = partial(_measured, evidence, scale, free), not evidence.is_definite
    else:
        points = [(p.x, p.g) for p in log.trace if p.g is not None]
        learnt, is_rough = partial(_updated, log.model, scale, free, points, [*log.pairs]), True
    # Among more variables there is no better one to point to.
    is_rough = is_rough and some(free) and free.size <= MOST_REFINED
    return InverseHessian._deferred(free.size, learnt, is_rough)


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
