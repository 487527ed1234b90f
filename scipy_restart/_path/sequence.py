"""Solutions for a falling sequence of l1 weights."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .. import prox
from .._core import checks
from .._core.outcome import Halt
from .._core.problem import Layout, Problem, Settings
from .._core.smooth import Array, Point, largest
from .._core.term import Separable, Term
from .._front.options import read_options
from .._front.terms import read_term
from .._objectives.oracles import RegressionOracle
from .._objectives.public import Regression
from .._polish import choose_iteration
from .compression import compressed
from .homotopy import follow_knots

MOST_WEIGHTS = 1_000_000  # each is a solve and a row of the result; more is surely a slip


def regularization_path(
    objective: Regression,
    weights: ArrayLike | None = None,
    *,
    n_weights: int = 100,
    min_ratio: float = 1e-3,
    l2: float = 0.0,
    tol: float = 1e-9,
) -> OptimizeResult:
    """Minimise ``objective(x) + weight * |x|_1 + l2 * |x|^2 / 2`` for a sequence of weights.

    Each solve starts from the solutions before it, and shares their Gram matrix.

    Parameters
    ----------
    objective : LeastSquares or Logistic
        The smooth part.
    weights : array_like, optional
        Positive; they are sorted to fall. By default they fall geometrically from the largest
        useful weight, the least at which the solution is zero.
    n_weights : int, optional
        The number of default weights, at most a million.
    min_ratio : float, optional
        The last default weight, as a share of the first.
    l2 : float, optional
        The weight of a ridge term, the same along the path.
    tol : float, optional
        Each solve ends at a duality gap of `tol` times the objective at zero.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``weights``, and with one row or entry for each of them ``x``, ``fun``, ``gap`` and, if
        one is fitted, ``intercept``. ``success`` tells whether every gap meets `tol`.

    Examples
    --------
    >>> from scipy_restart import LeastSquares, regularization_path
    >>> path = regularization_path(LeastSquares([[1, 1], [0, 1]], [3, 1]), [4, 0.5])
    >>> path.x.round(8).tolist()
    [[0.0, 0.0], [1.5, 1.0]]
    """
    if not isinstance(objective, Regression):
        raise TypeError("`objective` must be a LeastSquares or a Logistic.")
    l2, tol = checks.number("l2", l2, 0), checks.number("tol", tol, 0)
    layout = objective._layout_for(Layout(objective._shape), "x")
    whole, zero = objective._prepared(layout, np.inf), layout.pack(np.zeros(layout.shape))
    if not whole.is_finite(origin := Point(zero)):
        raise ValueError("`objective` is not finite at zero: remove NaN and inf from its data.")
    f = compressed(whole, origin) if tol >= 1e-12 else whole
    if f is not whole:  # a point caches what one oracle found there
        origin = Point(zero)
    steepest = float(np.abs(layout.unpack(f.gradient(origin))).max())
    falling = _falling_weights(weights, steepest, n_weights, min_ratio)

    goal = tol * f.value(origin)
    with np.errstate(all="ignore"):
        rows = list(_solve_in_turn(f, origin, falling, l2, goal))
    x, fun, gaps, intercepts = map(np.array, zip(*rows, strict=True))
    missed = int(np.count_nonzero(~(gaps <= goal)))
    path = OptimizeResult(
        message=f"{missed} of the gaps exceed `tol`. Raise it, or the smallest weights."
        if missed
        else "Converged: every duality gap is within `tol`.",
        success=not missed,
        weights=falling,
        x=x,
        fun=fun,
        gap=gaps,
    )
    if whole.has_intercept:
        path["intercept"] = (
            intercepts if f is whole else whole.means[0] - x @ (whole.means[1] + whole.offsets)
        )
    return path


def _falling_weights(
    weights: ArrayLike | None, steepest: float, n_weights: int, min_ratio: float
) -> Array:
    if weights is None:
        count = int(checks.number("n_weights", n_weights, 1, MOST_WEIGHTS))
        if not checks.number("min_ratio", min_ratio, 0, 1):
            raise ValueError("`min_ratio` must be above 0.")
        return (steepest or 1.0) * np.geomspace(1, min_ratio, count)
    given = np.atleast_1d(checks.weights("weights", weights))
    if given.ndim != 1 or not given.size or not given.all():
        raise ValueError("`weights` must be a flat sequence of positive numbers.")
    return -np.sort(-given)


def _solve_in_turn(
    f: RegressionOracle, origin: Point, weights: Array, l2: float, goal: float
) -> Iterator[tuple[Array, float, float, Any]]:
    """Yield x, the objective, the gap and the intercept for each weight."""
    settings, layout = read_options({}, None)[0], f.layout
    gram = None if f.curvature is None else f.curvature.whole
    starts = iter(()) if gram is None else follow_knots(gram, l2, -f.gradient(origin), weights)
    before = latest = origin
    for k, weight in enumerate(weights):
        h: Term = Separable(float(weight), l2)  # read_term's checks would slow a small path
        if layout.is_complex:
            h = read_term(prox.ElasticNet(weight, l2), None, Separable(), origin.x, layout)[0]
        start = latest
        if (x := next(starts, None)) is not None:
            start = Point(x)
        elif k > 1 and weights[k - 2] > weights[k - 1]:
            ahead = (weight - weights[k - 1]) / (weights[k - 1] - weights[k - 2])
            start = _predict(f, before.x, latest, min(ahead, 2))
        problem = Problem(f, h, start, layout)
        point, gap = _solve_to_gap(problem, goal, settings)
        before, latest = latest, point
        yield layout.unpack(point.x), problem.objective(point), gap, f.intercept(point)


def _predict(f: RegressionOracle, before: Array, latest: Point, ahead: float) -> Point:
    """Extend the line through two solutions: a lasso path is straight between its knots."""
    x = latest.x + ahead * (latest.x - before)
    x[x * latest.x <= 0] = 0
    return Point(x, image=None if f.curvature is None else f.curvature.image(x))


def _solve_to_gap(problem: Problem, goal: float, settings: Settings) -> tuple[Point, float]:
    f, h, point = problem.smooth, problem.term, problem.start
    assert isinstance(f, RegressionOracle) and h.on_moduli is not None

    def gap_at(point: Point) -> float:
        gap = f.gap(point, h)
        return np.inf if gap is None else gap

    gap = gap_at(point)
    if gap <= goal:
        return point, gap
    # The gap is about the residual times the l1 norm of x.
    gtol = goal / (4 * np.abs(point.x).sum() or np.inf) or 1e-9 * largest(f.gradient(point))
    iterates = choose_iteration(problem, replace(settings, gtol=gtol)).run(point, None)
    try:
        for k, iterate in enumerate(itertools.islice(iterates, int(settings.maxiter))):
            if iterate.point is iterate.evaluated or k % 10 == 0:
                point, gap = iterate.point, gap_at(iterate.point)
                if gap <= goal or gap <= 4 * f.noise(problem.objective(point)):
                    break
    except Halt:  # no more progress; the gap says how good the point is
        pass
    return point, gap
