"""The Lagrangian's own sparse Hessian, shifted until its KKT matrix has the right inertia.

The shift also grows after a step that had to be cut, as in Levenberg and Marquardt's method.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse

from .._core.vectors import Array, largest
from .._differences.hessian import SparseDifferences
from .._matrices.kkt import CompactHessian, row_norms, scaled
from .._matrices.quasidefinite import Quasidefinite
from .._terms.separable import Separable
from .curvature import Curvature
from .lagrangian import Lagrangian
from .state import SQPState

SHIFT_FACTOR = 8.0
LEAST_SHIFT = 1e-10  # of the first: it keeps steps along flat directions finite
MOST_SHIFTS = 40
SLACKNESS = 1e-8  # of the rows, in the count of pivots: no less than a subproblem gives them


class Measured(Curvature):
    has_scales = True

    def __init__(self, state: SQPState, h: Separable, fallback: Callable[[], Curvature]) -> None:
        x, self.state, self.h, self.fallback = state.point.x, state, h, fallback
        self.sizes = np.minimum(
            np.maximum(np.abs(x), 1), np.where(h.lower < h.upper, h.upper - h.lower, 1)
        )
        slopes = state.problem.smooth.gradient(state.point) * self.sizes
        self.shift = float(np.abs(slopes).mean()) or 1.0
        self.least, self.differences = LEAST_SHIFT * self.shift, SparseDifferences(x.size)

    def measured(self, L: Lagrangian) -> Curvature:
        """Return the source to go on with from the centre of L."""
        rows, point, h = L.rows, L.centre, self.h
        J = rows.jacobian(point)
        H = self.differences.at(L, L.over(point), J, np.maximum(self.sizes, np.abs(point.x)))
        if H is None:
            return self.fallback()
        H = scaled(H, self.sizes, self.sizes)
        # Curvature that the bounds hold in check need not be made up for elsewhere.
        is_held = h.active(point.x) & (h.residual(point.x, L.gradient(L.over(point))) == 0)
        own = np.where(is_held, 2 * (abs(H) @ np.ones(point.x.size)), 0.0)
        A = J[rows.lower == rows.upper]
        A = scaled(A, 1 / np.maximum(row_norms(A, self.sizes), 1e-300), self.sizes)
        A = scaled(A, np.ones(A.shape[0]), (h.lower < h.upper) * np.ones(point.x.size))
        K = Quasidefinite(H, A)
        for _ in range(MOST_SHIFTS):
            slack = np.full(A.shape[0], -SLACKNESS / (largest(H.data) + self.shift))
            if K.positive_pivots(np.append(own + self.shift, slack)) == own.size:
                break
            self.shift *= SHIFT_FACTOR
        B = scipy.sparse.csr_array(H + scipy.sparse.diags(own + self.shift))
        scale = (abs(B) @ np.ones(point.x.size)) ** -0.5
        self.latest = CompactHessian(scale * self.sizes, scaled(B, scale, scale))
        self.is_exact = self.shift <= SHIFT_FACTOR * self.least
        return self

    def learn(self, s: Array, y: Array, share: float, L: Lagrangian) -> Curvature:
        factor = 1 / SHIFT_FACTOR if share == 1 else min(1 / share, SHIFT_FACTOR**2)
        self.shift = max(self.shift * factor, self.least)
        return self.measured(L)

    def is_stale(self, s: Array, y: Array, g: Array) -> bool:
        return False
