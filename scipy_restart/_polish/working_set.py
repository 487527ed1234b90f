"""The iteration for regressions: minimise a quadratic model on the variables that matter."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._core.problem import Iterate, Scheme
from .._core.smooth import Array, Point, largest
from .._core.term import Separable
from .._matrices.hessian import DenseHessian
from .._model.descent import DEFAULT_REDUCTION, QuadraticDescent
from .._objectives.oracles import RegressionOracle

FEWEST_ADDED = 30
GROWTH = 0.8  # violators added, as a share of the free variables
LOOSE = 0.05  # the reduction asked of a model whose working set is still growing


def working_set_rounds(
    f: RegressionOracle, h: Separable, point: Point, scheme: Scheme, gtol: float | None
) -> Iterator[Iterate]:
    """Yield one point for each working set, while they get better.

    For least squares the model is exact; for the log loss this is a proximal Newton method.
    """
    curvature = f.curvature
    assert curvature is not None
    start, point = point, _safe_start(f, h, point)
    residual = h.residual(point.x, f.gradient(point))
    if point is not start:
        yield Iterate(point, point, residual, 1.0)
    first_size = size = largest(residual)
    target = gtol or DEFAULT_REDUCTION * size
    idle, step = 0, 0.5
    while size and idle < 3:
        index, is_complete = _choose(f, h, point.x, residual)
        H = curvature.hessian(index, f.loss.curvature(f.fit(point).predictions))
        descent = QuadraticDescent(
            H, h.subset(index), point.x[index], f.gradient(point)[index], scheme
        )
        descent.step = step
        reduction = min(target / size / 2, LOOSE) if is_complete else LOOSE
        if not f.is_quadratic:  # the model itself is only so good
            reduction = max(reduction, min(size / first_size, LOOSE) * LOOSE)
        restarted, polished = _descend(descent, reduction * descent.error)
        step = descent.step

        found = _line_search(f, h, point, index, descent.x)
        if found is None:
            break
        before, after = (f.value(p) + h.value(p.x) for p in (point, found))
        point, residual = found, h.residual(found.x, f.gradient(found))
        previous, size = size, largest(residual)
        idle = idle + 1 if after >= before - f.noise(before) and size > previous / 2 else 0
        yield Iterate(point, point, residual, step * descent.unit.min() ** 2, restarted, polished)


def _safe_start(f: RegressionOracle, h: Separable, point: Point) -> Point:
    """Return zero if it is better than the start, which may be dense or saturate the loss."""
    if not point.x.any():
        return point
    origin = Point(h.clip(np.zeros(point.x.size)))
    is_better = f.value(origin) + h.value(origin.x) < f.value(point) + h.value(point.x)
    return origin if is_better else point


def _choose(f: RegressionOracle, h: Separable, x: Array, residual: Array) -> tuple[Array, bool]:
    """Return the free variables and the worst violators, and whether few were left out."""
    m, n = f.A.shape
    assert f.curvature is not None
    # Where passes are the cost, one Gram matrix of everything is the cheapest.
    if n <= 2 * FEWEST_ADDED or (
        f.A.is_remote and f.is_quadratic and n <= f.curvature.A.gram_limit
    ):
        return np.arange(n), True
    held = h.held(x)
    chosen = ~held
    violators = (held & (residual != 0)).nonzero()[0]
    free_count = int(np.count_nonzero(chosen))
    # At first, as many columns as make their Gram matrix cost about one pass over the data.
    room = max(FEWEST_ADDED, min(math.isqrt(6 * n), m // 2))
    # A solution seldom has more free variables than there are rows.
    room = max(room, min(int(GROWTH * free_count), max(m - free_count, free_count // 4)))
    is_complete = violators.size <= 0.02 * free_count + 1
    if violators.size > room:
        violators = violators[np.argpartition(np.abs(residual[violators]), -room)[-room:]]
    chosen[violators] = True
    return chosen.nonzero()[0], is_complete


def _descend(descent: QuadraticDescent, goal: float) -> tuple[bool, bool]:
    """Work towards the goal; tell whether there were restarts, and Newton steps."""
    restarted = polished = False
    # A model known only by products is given up sooner: its Gram matrix may have become worth it.
    for _ in range(12 if isinstance(descent.H, DenseHessian) else 2):
        x = descent.x
        descent.advance(goal)
        restarted, polished = restarted or descent.restarted, polished or descent.polished
        if descent.x is x or descent.error <= goal:
            break
    return restarted, polished


def _line_search(
    f: RegressionOracle, h: Separable, point: Point, index: Array, values: Array
) -> Point | None:
    """Return a point towards the model's minimum that is no worse, or None."""
    assert f.curvature is not None
    start, value = point.x[index], f.value(point) + h.value(point.x)
    for _ in range(1 if f.is_quadratic else 60):
        if np.array_equal(values, start):
            break
        x = point.x.copy()
        x[index] = values
        trial = Point(x, image=f.curvature.image(x))
        if f.value(trial) + h.value(x) <= value + f.noise(value):
            return trial
        values = (start + values) / 2
    return None
