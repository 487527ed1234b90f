"""Proximal Newton steps on a growing working set S, for regressions.

Each round minimises g'd + d'A_S' W A_S d / 2 + h(x + d), where W is the loss's curvature. S has
the free variables and the worst violators (Johnson and Guestrin, 2015; Massias and others, 2018).
A user's loss may be straight or concave in places, so its W is damped as in Levenberg and
Marquardt's method: no row's slope is modelled to last for longer than a `reach` in its prediction.
"""

import math

import numpy as np

from .._core.iterate import Iterate, Iterates
from .._core.plan import Plan
from .._core.region import radius_at
from .._core.separable import Separable
from .._core.settings import Scheme
from .._core.smooth import Convex, Point
from .._core.term import Faced, Sparsifying
from .._core.vectors import Array, largest
from .._matrices.hessian import Hessian, RepeatedHessian
from .._objectives.stored_regression import StoredRegression
from .._qp.active_set import CHEAP_STEP, DEFAULT_REDUCTION, ActiveSetNewton
from .._qp.lars import follow_wide

FEWEST_ADDED = 30
FAR = 1e-3  # of the first residual: until then a rough Hessian gains as much as an exact one
MOST_ROUGH = 20
MOST_IDLE_ROUNDS = 3  # rounds in a row that gain nothing beyond rounding
ADDED_SHARE = 0.8  # violators added, as a share of the free variables
LOOSE = 0.05  # the reduction asked of a model whose working set is still growing
REACH_GROWTH = 10  # after a whole step
ROUNDS = 2, 12  # on a model known by products, whose Gram matrix may become worth it; and on that


def working_set_rounds(f: StoredRegression, h: Faced, plan: Plan, point: Point) -> Iterates:
    """Yield one point for each working set, while they get better.

    For least squares the model is exact; for any other loss this is a proximal Newton method.
    """
    f.keep_fits()
    start, point = point, _safe_start(f, h, point)
    first_size = largest(h.residual(point.x, f.gradient(point), 1.0))
    if plan.follows_knots and isinstance(h, Separable) and not point.x.any():
        point = _by_homotopy(f, h, point)
    residual = h.residual(point.x, f.gradient(point), 1.0)
    if point is not start and _objective(f, h, point) < _objective(f, h, start):
        yield Iterate(point, point, residual, 1.0)
    size, target = largest(residual), plan.settings.gtol or DEFAULT_REDUCTION * first_size
    idle, rough, step = 0, 0, 0.5
    reach = math.inf if isinstance(f, Convex) else radius_at(f.fit(point).predictions)
    while size and idle < MOST_IDLE_ROUNDS:
        index, is_complete = _choose(f, h, point.x, residual)
        is_far = not f.is_quadratic and rough < MOST_ROUGH
        is_far &= not is_complete or size > FAR * first_size
        rough += is_far
        H = f.curvature.hessian(index, _damped(f, point, reach), is_far)
        index, descent = _model(f, h, point, H, index, plan.settings.scheme, step)
        reduction = min(target / size / 2, LOOSE) if is_complete else LOOSE
        if not f.is_quadratic:
            reduction = max(reduction, _forcing(H, size / first_size))
        descent.finish(reduction * descent.error, ROUNDS[H.entries is not None])
        step = descent.step
        found = _line_search(f, h, point, index, descent.x)
        if found is None:
            break
        if reach < math.inf:
            is_whole = np.array_equal(found.x[index], descent.x)
            reach = reach * REACH_GROWTH if is_whole else _typical_move(f, point, found) or reach
        before, after = _objective(f, h, point), _objective(f, h, found)
        point, residual = found, h.residual(found.x, f.gradient(found), 1.0)
        previous, size = size, largest(residual)
        idle = idle + 1 if after >= before - f.noise(before) and size > previous / 2 else 0
        work = descent.work / (1 + 2 * f.A.product_cost / CHEAP_STEP)  # in passes over the data
        yield Iterate(point, point, residual, *descent.news, work=work)


def _damped(f: StoredRegression, point: Point, reach: float) -> Array | None:
    weights = f.row_curvatures(point)
    if weights is None or reach == math.inf:
        return weights
    return np.maximum(weights, np.abs(f.fit(point).slopes) / reach)


def _typical_move(f: StoredRegression, old: Point, new: Point) -> float:
    squares = (f.fit(new).predictions - f.fit(old).predictions) ** 2
    return math.sqrt(f.loss.mean(squares))


def _model(
    f: StoredRegression,
    h: Faced,
    point: Point,
    H: Hessian,
    index: Array,
    scheme: Scheme,
    step: float,
) -> tuple[Array, ActiveSetNewton]:
    """Return the variables of these columns, and the solver of the model on them."""
    if f.width > 1:
        H = RepeatedHessian(H, f.width)
        index = (f.width * index[:, None] + np.arange(f.width)).ravel()
    if isinstance(h, Sparsifying) and index.size < point.x.size:
        h = h.subset(index, point.x)
    return index, ActiveSetNewton(H, h, point.x[index], f.gradient(point)[index], scheme, step)


def _forcing(H: Hessian, closeness: float) -> float:
    """Return the least reduction worth asking of a model that is itself only so good."""
    return min(closeness**0.5, 2 * LOOSE) if H.entries is None else min(closeness, LOOSE) * LOOSE


def _objective(f: StoredRegression, h: Faced, point: Point) -> float:
    return f.value(point) + h.value(point.x)


def _safe_start(f: StoredRegression, h: Faced, point: Point) -> Point:
    """Return a sparse point in place of a start that saturates the loss, or is needlessly dense."""
    if not (isinstance(h, Sparsifying) and point.x.any()):
        return point
    is_dense = np.count_nonzero(~h.active(point.x)) > max(f.A.shape[0], 2 * FEWEST_ADDED) * f.width
    sparse = Point(h.sparse_point(point.x if isinstance(h, Separable) else f.gradient(point)))
    is_better = _objective(f, h, sparse) < _objective(f, h, point)
    is_needless = is_dense and sparse.x.any() and not isinstance(h, Separable)
    return sparse if is_better or is_needless else point


def _by_homotopy(f: StoredRegression, h: Separable, point: Point) -> Point:
    """From zero, follow the knots of a small wide lasso: rounds would cost more in overhead."""
    B, weights = f.plain_form()[0], np.array([h.weight])
    found = next(follow_wide(B, 0.0, -f.gradient(point), weights), None)
    return point if found is None else min(Point(found), point, key=lambda p: _objective(f, h, p))


def _choose(f: StoredRegression, h: Faced, x: Array, residual: Array) -> tuple[Array, bool]:
    """Return the free columns and the worst violators, and whether few were left out."""
    m, n = f.A.shape
    # Where passes are the cost, one Gram matrix of everything is the cheapest.
    is_gram_best = f.A.is_remote and f.is_quadratic and f.can_form_gram
    if n <= 2 * FEWEST_ADDED or is_gram_best or not isinstance(h, Sparsifying):
        return np.arange(n), True
    chosen, scores = ~h.active(x), h.scores(residual)
    if f.width > 1:
        chosen, scores = chosen.reshape(n, -1).max(axis=1), scores.reshape(n, -1).max(axis=1)
    violators = (~chosen & (scores != 0)).nonzero()[0]
    free_count = int(np.count_nonzero(chosen))
    # At first, as many columns as make their Gram matrix cost about one pass over the data.
    room = max(FEWEST_ADDED, min(math.isqrt(6 * n), m // 2))
    # A solution seldom has more free variables than there are rows.
    room = max(room, min(int(ADDED_SHARE * free_count), max(m - free_count, free_count // 4)))
    is_complete = violators.size <= 0.02 * free_count + 1
    if violators.size > room:
        scores = scores[violators]
        violators = violators[scores >= np.partition(scores, -room)[-room]]  # keeps groups whole
    chosen[violators] = True
    return chosen.nonzero()[0], is_complete


def _line_search(
    f: StoredRegression, h: Faced, point: Point, index: Array, values: Array
) -> Point | None:
    """Return a point towards the model's minimum that is no worse, or None."""
    start, value = point.x[index], f.value(point) + h.value(point.x)
    for _ in range(1 if f.is_quadratic else 60):
        if np.array_equal(values, start):
            break
        x = point.x.copy()
        x[index] = values
        trial = f.point_near(point, x)
        if f.value(trial) + h.value(x) <= value + f.noise(value):
            return trial
        values = (start + values) / 2
    return None
