"""Solutions for a falling sequence of l1 weights."""

import itertools
import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .. import prox
from .._core import checks
from .._core.deadline import TimeLimit
from .._core.outcome import Halt
from .._core.plan import make_plan
from .._core.problem import Layout, Problem
from .._core.region import TrustRegion
from .._core.separable import Separable, separable
from .._core.settings import Settings
from .._core.smooth import Point
from .._core.term import Sparsifying
from .._core.vectors import Array, largest
from .._front.options import read_options
from .._front.terms import read_bounds, read_term
from .._methods import accelerators
from .._objectives.public import Regression
from .._objectives.regression import RegressionOracle
from .._solve.lead import Lead
from .._terms.entrywise import elastic_net
from .._terms.groups import Groups
from .compression import compressed
from .knots import by_knots

LEAST_RATIO = 1e-3  # glmnet's: a ridge alone has no largest useful weight
LEAST_COMPRESSED_TOL = 1e-12  # a Gram matrix keeps no more digits
COPIES = 2  # of the result, that are held while its knots are followed
MOST_WEIGHTS = 1_000_000  # each is a solve and a row of the result; more is surely a slip


def regularization_path(
    objective: Regression,
    weights: ArrayLike | None = None,
    *,
    n_weights: int = 100,
    min_ratio: float = 1e-3,
    l2: float = 0.0,
    tol: float = 1e-9,
    l1_ratio: float = 1.0,
    groups: int | ArrayLike | None = None,
    bounds: Any = None,
) -> OptimizeResult:
    """Minimise ``objective(x) + weight * penalty(x) + l2 * |x|^2 / 2`` for falling weights.

    The penalty is ``l1_ratio * |x|_1 + (1 - l1_ratio) * |x|^2 / 2``, as in glmnet.
    Each solve starts from the solutions before it, and shares their Gram matrix.

    Parameters
    ----------
    objective : LeastSquares, Logistic or Poisson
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
    l1_ratio : float, optional
        In [0, 1]. Below 0.001, the default weights are those of 0.001.
    groups : int, array_like of labels, or list of index lists, optional
        As for `prox.GroupL2`. The sum of the groups' norms then takes the place of ``|x|_1``.
        Index lists must cover all the variables.
    bounds : `scipy.optimize.Bounds` or sequence of (min, max), optional
        With `groups`, each bound must be 0 or infinite.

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
        raise TypeError("`objective` must be a LeastSquares, a Logistic or a Poisson.")
    l2, tol = checks.number("l2", l2, 0), checks.number("tol", tol, 0)
    layout = objective._layout_for(Layout(objective._shape), "x")
    penalty = _Penalty(checks.number("l1_ratio", l1_ratio, 0, 1), l2, groups, bounds, layout)
    _require_room(weights, n_weights, zero := layout.pack(np.zeros(layout.shape)))
    with np.errstate(all="ignore"), TimeLimit(None):  # it may be called by a timed run's function
        whole = objective._for_solve(layout, np.inf)
        mismatch = whole.measure_mismatch(zero)
        if not whole.is_finite(origin := Point(zero)):
            raise ValueError("`objective` is not finite at zero: remove NaN and inf from its data.")
        f = compressed(whole, origin) if tol >= LEAST_COMPRESSED_TOL else whole
        if f is not whole:  # a point caches what one oracle found there
            origin = Point(zero)
        f.begin(zero, TrustRegion(zero, is_enforced=False))
        goal = tol * f.value(origin)
        start = origin if penalty.box.admits(zero) else Point(penalty.box.clip(zero.copy()))
        steepest = penalty.largest_useful_weight(start.x, f.gradient(start))
        falling = _falling_weights(weights, steepest, n_weights, min_ratio)
        x, fun, gaps, intercepts = _solve_in_turn(f, start, falling, penalty, goal)
    x = x.view(complex) if layout.is_complex else x
    x = x.reshape(len(falling), *layout.shape)
    gaps = fun.copy() if mismatch.matters else gaps  # the objective is never negative
    missed = int(np.count_nonzero(~(gaps <= goal)))
    message = "Converged: every duality gap is within `tol`."
    if missed:
        message = f"{missed} of the gaps exceed `tol`. Raise it, or the smallest weights."
        message = f"No gap is known.{mismatch.remark()}" if mismatch.matters else message
    path = OptimizeResult(message=message, success=not missed)
    path.update(weights=falling, x=x, fun=fun, gap=gaps)
    if whole.has_intercept and whole.is_quadratic:
        means = whole.means[1] + whole.offsets
        path["intercept"] = whole.means[0] - np.tensordot(x, means, (1, 0))
    elif whole.has_intercept:
        path["intercept"] = np.array(intercepts)
    return path


class _Penalty:
    """The term at each weight."""

    def __init__(self, ratio: float, l2: float, groups: Any, bounds: Any, layout: Layout) -> None:
        self.ratio, self.l2, self.layout, self.box = ratio, l2, layout, read_bounds(bounds, layout)
        self.is_lasso = ratio == 1 and groups is None and not self.box.has_box
        self.groups: Groups | None = None
        if groups is not None:
            term = read_term(prox.GroupL2(1, groups), None, self.box, layout)
            assert isinstance(term, Groups)
            self.groups = term
            if not np.all(self.groups.weight):
                raise ValueError("`groups` must put every variable of a path in a group.")

    def at(self, weight: float) -> Sparsifying:
        l1, ridge = weight * self.ratio, self.l2 + weight * (1 - self.ratio)
        if self.groups is None:
            return elastic_net(l1, ridge, self.layout, self.box)
        entries = separable(0.0, ridge).within(self.box)
        return Groups(self.groups.blocks, l1 * self.groups.weight, entries)

    def largest_useful_weight(self, x: Array, g: Array) -> float:
        return largest(self.at(1.0).scores(self.box.residual(x, g))) / max(self.ratio, LEAST_RATIO)


def _require_room(weights: ArrayLike | None, n_weights: int, x: Array) -> None:
    name = "n_weights" if weights is None else "weights"
    count = checks.number(name, n_weights, 1, MOST_WEIGHTS) if weights is None else np.size(weights)
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # such a system refuses what it cannot hold
        return
    if (needed := COPIES * count * x.nbytes) > memory:
        raise ValueError(
            f"A path of {count:.0f} solutions needs {needed / 1e9:.3g} GB, which does not fit in "
            f"memory. Ask for fewer with `{name}`, or solve the path in pieces."
        )


def _falling_weights(
    weights: ArrayLike | None, steepest: float, n_weights: int, min_ratio: float
) -> Array:
    if weights is None:
        count = int(n_weights)
        if not checks.number("min_ratio", min_ratio, 0, 1):
            raise ValueError("`min_ratio` must be above 0.")
        return (steepest or 1.0) * np.geomspace(1, min_ratio, count)
    given = np.atleast_1d(checks.weights("weights", weights))
    if given.ndim != 1 or not given.size or not given.all():
        raise ValueError("`weights` must be a flat sequence of positive numbers.")
    return -np.sort(-given)


def _solve_in_turn(
    f: RegressionOracle, start: Point, weights: Array, penalty: _Penalty, goal: float
) -> tuple[Array, Array, Array, list[Any]]:
    """Return the flat solutions, objectives and gaps; and the intercepts of those it solved."""
    settings, count = read_options({}, None)[0], len(weights)
    x, fun, gaps = np.empty((count, start.x.size)), np.empty(count), np.full(count, np.inf)
    known, intercepts = 0, []
    if penalty.is_lasso and (stretch := by_knots(f, start, weights, penalty.l2)):
        known = len(stretch.x)
        x[:known], fun[:known], gaps[:known] = stretch
    point = start
    for k in np.flatnonzero(~(gaps <= goal)).tolist():
        h = penalty.at(float(weights[k]))
        if k < known or k == known > 0:
            point = Point(x[min(k, known - 1)].copy())
        elif k > 1 and weights[k - 2] > weights[k - 1]:
            ahead = (weights[k] - weights[k - 1]) / (weights[k - 1] - weights[k - 2])
            point = _predict(f, penalty.box, x[k - 2], point, min(ahead, 2))
        problem = Problem(f, h, point, f.layout)
        point, gaps[k] = _solve_to_gap(problem, goal, settings)
        x[k], fun[k] = point.x, problem.objective(point)
        intercepts.append(f.intercept(point))
    return x, fun, gaps, intercepts


def _predict(
    f: RegressionOracle, box: Separable, before: Array, latest: Point, ahead: float
) -> Point:
    """Extend the line through two solutions: a lasso path is straight between its knots."""
    x = latest.x + ahead * (latest.x - before)
    x[x * latest.x <= 0] = 0
    return f.point_near(latest, box.clip(x))


def _solve_to_gap(problem: Problem, goal: float, settings: Settings) -> tuple[Point, float]:
    f, h, point = problem.smooth, problem.term, problem.start
    assert isinstance(f, RegressionOracle)

    def gap_at(point: Point) -> float:
        gap = f.gap(point, h)
        return np.inf if gap is None else gap

    gap = gap_at(point)
    if gap <= goal:
        return point, gap
    # The gap is about the residual times the l1 norm of x.
    gtol = goal / (4 * np.abs(point.x).sum() or np.inf) or 1e-9 * largest(f.gradient(point))
    plan = make_plan(problem, replace(settings, gtol=gtol))
    plan = plan._replace(scheme=settings.scheme, starts_by_residual=False)  # each solve is short
    iterates = Lead(problem, plan, accelerators(problem, plan)).start()
    try:
        for k, iterate in enumerate(itertools.islice(iterates, int(settings.maxpolish))):
            if iterate.point is iterate.evaluated or k % 10 == 0:
                point, gap = iterate.point, gap_at(iterate.point)
                if gap <= goal or gap <= 4 * f.noise(problem.objective(point)):
                    break
    except Halt:  # no more progress; the gap says how good the point is
        pass
    return point, gap
