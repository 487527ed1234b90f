"""Solutions for a falling sequence of l1 weights."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._core import checks
from .._core.deadline import TimeLimit
from .._core.problem import Layout
from .._core.vectors import Array
from .._objectives.public import Regression
from .continuation import Continuation, Solutions
from .penalty import FallingPenalty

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
    penalty_factor: ArrayLike | None = None,
) -> OptimizeResult:
    """Minimise ``objective(x) + weight * penalty(x) + l2 * |x|^2 / 2`` for falling weights.

    The penalty is ``l1_ratio * |x|_1 + (1 - l1_ratio) * |x|^2 / 2``, as in glmnet.
    Each solve starts from the solutions before it, and shares their Gram matrix.

    Parameters
    ----------
    objective : LeastSquares, Logistic, Poisson or LinearModel
        The smooth part.
    weights : array_like, optional
        Positive; they are sorted to fall. By default they fall geometrically from the largest
        useful weight, the least at which all that is penalised is zero.
    n_weights : int, optional
        The number of default weights, at most a million.
    min_ratio : float, optional
        The last default weight, as a share of the first.
    l2 : float, optional
        The weight of a ridge term, the same along the path.
    tol : float, optional
        Each solve ends at a duality gap of `tol` times the objective at zero. A `LinearModel`
        has no gap, and gets the default test of `minimize` instead.
    l1_ratio : float, optional
        In [0, 1]. Below 0.001, the default weights are those of 0.001.
    groups : int, array_like of labels, or list of index lists, optional
        As for `prox.GroupL2`. The sum of the groups' norms then takes the place of ``|x|_1``.
        Index lists must cover all the variables.
    bounds : `scipy.optimize.Bounds` or sequence of (min, max), optional
        With `groups`, each bound must be 0 or infinite.
    penalty_factor : array_like, optional
        Non-negative; one for each variable, or for each group. It multiplies the weight in both
        parts of the penalty, as given, and not `l2`. 0 leaves a variable unpenalised, and inf
        holds it at zero.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``weights``, and with one row or entry for each of them ``x``, ``fun``, ``gap`` and, if
        one is fitted, ``intercept``. ``success`` tells whether every solve has converged.

    Examples
    --------
    >>> from scipy_restart import LeastSquares, regularization_path
    >>> path = regularization_path(LeastSquares([[1, 1], [0, 1]], [3, 1]), [4, 0.5])
    >>> path.x.round(8).tolist()
    [[0.0, 0.0], [1.5, 1.0]]
    """
    if not isinstance(objective, Regression):
        raise TypeError("`objective` must be a LeastSquares, Logistic, Poisson or LinearModel.")
    l2, tol = checks.number("l2", l2, 0), checks.number("tol", tol, 0)
    layout = objective._layout_for(Layout(objective._shape), "x")
    ratio = checks.number("l1_ratio", l1_ratio, 0, 1)
    penalty = FallingPenalty(layout, ratio, bounds, l2, groups, penalty_factor)
    _require_room(weights, n_weights, layout.pack(np.zeros(layout.shape)))
    with np.errstate(all="ignore"), TimeLimit(None):  # it may be called by a timed run's function
        solver = Continuation(objective, layout, penalty, tol)
        solver.compress()
        falling = _falling_weights(weights, solver.largest_useful_weight, n_weights, min_ratio)
        found = solver.follow(falling)
    if solver.mismatch.matters:  # a convex loss of ours is never negative
        gap = found.fun.copy() if solver.is_convex else found.gap
        found = found._replace(gap=gap, has_passed=gap <= solver.goal)
    x = found.x.view(complex) if layout.is_complex else found.x
    path = OptimizeResult(message=_message(solver, found), success=bool(found.has_passed.all()))
    path.update(weights=falling, x=x.reshape(-1, *layout.shape), fun=found.fun, gap=found.gap)
    if solver.whole.has_intercept:
        path["intercept"] = found.intercept
    return path


def _message(solver: Continuation, found: Solutions) -> str:
    if (found.gap <= solver.goal).all():
        return "Converged: every duality gap is within `tol`."
    if not (missed := np.count_nonzero(~found.has_passed)):
        return "Converged: at every weight, the decrease that is left is negligible."
    if solver.mismatch.matters:
        return f"No gap is known.{solver.mismatch.remark()}"
    if solver.is_convex:
        return f"{missed} of the gaps exceed `tol`. Raise it, or the smallest weights."
    first = f"weights[{np.argmin(found.has_passed)}]"
    return f"{missed} of the solves have not converged. To see why, call `minimize` at {first}."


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
