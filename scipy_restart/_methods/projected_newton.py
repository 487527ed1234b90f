"""Projected Newton steps on x'Qx / 2 + q'x + h(x), where the entries of Q can be read.

Momentum finds a face, and Q_FF d = -g_F is solved on its free variables F (Moré and Toraldo, 1991).
"""

import math
from itertools import islice

import numpy as np

from .._core.arrays import some
from .._core.iterate import Iterate, Iterates
from .._core.outcome import Halt, Outcome
from .._core.plan import Plan
from .._core.separable import Separable
from .._core.smooth import Point
from .._core.term import Faced
from .._core.vectors import Array, Product, inner, largest
from .._objectives.convexity import INDEFINITE
from .._objectives.quadratic import StoredQuadratic
from .._qp.active_set import DEFAULT_REDUCTION, ActiveSetNewton
from .._qp.mehrotra import central_path
from .._qp.primal_dual import Hinges, Sizes

BARRIER_GUESSES = 3  # on a fine grid, the rougher ones miss the edge of the active set


def quadratic_rounds(f: StoredQuadratic, h: Faced, plan: Plan, point: Point) -> Iterates:
    """Yield the point after each round of momentum and a Newton step, while they help."""
    descent = ActiveSetNewton(f.hessian, h, point.x, f.gradient(point), plan.settings.scheme)
    residual = descent.residual
    target = plan.settings.gtol or DEFAULT_REDUCTION * largest(residual)
    changes: list[int] = []  # of the active set, in each round
    may_try_barrier, idle, hits = True, 0, 0
    while size := largest(residual):
        goal = descent.error * min(target / size / 2, 0.1)
        if may_try_barrier and len(changes) > 4 and changes[-1] > 0.7 * max(changes[-3:-1]):
            may_try_barrier = False
            _try_barrier(descent)
        error = descent.error
        descent.advance(goal)
        idle = idle + 1 if error / 2 < descent.error < 100 * descent.rounding else 0
        if descent.x is point.x or idle > 2:
            return
        _check_ray(f, descent, descent.x - point.x)
        before, point = point, Point(descent.x)
        descent.place(point.x, f.gradient(point))
        residual = descent.residual
        is_hit = descent.error <= descent.rounding and not hits
        hits += is_hit
        yield Iterate(point, point, residual, *descent.news, left=0.0 if is_hit else None)
        changes.append(int(np.count_nonzero(h.active(point.x) != h.active(before.x))))


def _try_barrier(descent: ActiveSetNewton) -> None:
    """Guess all the active bounds at once, where projections find only a few at a time."""
    H, h, x, g, scale = descent.H, descent.h, descent.x, descent.g, descent.scale
    if not isinstance(h, Separable) or h.has_weight or not h.has_box:
        return
    if H.factor_cost(x.size) == math.inf:
        return

    def factor(stiffness: Array, *_: Array) -> Product:
        solve = H.factor(np.arange(x.size), stiffness + 1e-13)
        return lambda r: solve(r / scale) / scale

    def slope(z: Array, _: Array) -> Array:
        return (g + H.dot(z * scale)) * scale

    hinges = Hinges((h.lower - x) / scale, (h.upper - x) / scale, np.inf + x, 0 * x, 0 * x)
    size = largest(x / scale) or 1.0
    path = central_path(factor, np.zeros((0, x.size)), slope, hinges, Sizes(size + 0 * x, size**2))
    for z, _, y in islice(path, BARRIER_GUESSES):
        descent.move_to(h.clip(x + (z - slope(z, y)) * scale))


def _check_ray(f: StoredQuadratic, descent: ActiveSetNewton, move: Array) -> None:
    """End the run if the objective falls without end along the unblocked part of the move."""
    h, H = descent.h, descent.H
    ray = h.unblocked(move)
    if not some(ray):
        return
    curvature, length2 = inner(ray, H.dot(ray)), inner(ray, H.diagonal * ray)
    if curvature < -1e-6 * length2 - f.slack * inner(ray, ray):
        raise ValueError(INDEFINITE)
    slope = inner(f.q, ray) + h.value(ray)
    if curvature <= 1e-15 * length2 and slope < -1e-6 * inner(np.abs(f.q), np.abs(ray)):
        raise Halt(Outcome.UNBOUNDED)
