"""A wide regression under a ridge alone, solved in the space of its rows (the representer theorem).

With B = A / sqrt(ridge) and B B' = L L', the minimiser is B' inv(L') u / sqrt(ridge), where u
minimises loss(L u) + |u|^2 / 2. That has no more variables than A has rows.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from .._core.deadline import TimeLimit
from .._core.iterate import Iterate, Iterates
from .._core.outcome import Halt
from .._core.plan import Plan
from .._core.problem import Layout
from .._core.region import TrustRegion
from .._core.separable import Separable, separable
from .._core.smooth import Point
from .._core.vectors import largest
from .._matrices.local import Dense
from .._objectives.stored_regression import StoredRegression
from .._qp.active_set import DEFAULT_REDUCTION
from .working_set import working_set_rounds

MOST_ROUNDS = 50  # none of them is shown, so a slow solve goes on among the columns


def row_space_rounds(f: StoredRegression, h: Separable, plan: Plan, point: Point) -> Iterates:
    """Yield the solution, to the digits that B B' keeps, unless the point is lower already."""
    B = f.A.data if np.ndim(h.ridge) == 0 else f.A.data * (np.max(h.ridge) / h.ridge) ** 0.5
    ridge = float(np.max(h.ridge))  # B is scaled to this, which spares a copy if all are alike
    upper, order, rank, _ = dpstrf(B @ B.T)
    if not rank:
        return
    upper, pivots = np.triu(upper[:rank]), order[:rank] - 1
    L, corner, layout = upper.T[np.argsort(order)], upper[:, :rank], Layout((rank,))
    small = type(f)(Dense(L), f.loss, f.has_intercept, layout, math.inf)
    at = Point(solve_triangular(corner, f.image(point)[pivots], "T", check_finite=False))
    small.begin(at.x, TrustRegion(at.x, is_enforced=False))
    goal = plan.settings.gtol or DEFAULT_REDUCTION * largest(small.gradient(at) + ridge * at.x)
    plan = plan._replace(settings=replace(plan.settings, gtol=goal))
    with contextlib.suppress(Halt):  # what was found by then is progress
        for k, iterate in enumerate(working_set_rounds(small, separable(0.0, ridge), plan, at)):
            at = iterate.point
            if largest(iterate.residual) <= goal or k == MOST_ROUNDS:
                break
    shares = np.zeros(len(L))
    shares[pivots] = solve_triangular(corner, at.x, check_finite=False)
    end = Point(f.A.adjoint_dot(shares) * (ridge / h.ridge))
    end.near_intercept = small.fit(at).intercept
    with TimeLimit(None):
        if not f.value(end) + h.value(end.x) < f.value(point) + h.value(point.x):
            return
        residual = h.residual(end.x, f.gradient(end))
    yield Iterate(end, end, residual, 1 / (ridge + float(np.vdot(L, L))), polished=True)
