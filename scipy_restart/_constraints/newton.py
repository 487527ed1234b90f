"""The Lagrangian's own sparse Hessian, plus a shift. It need not be convex.

The shift grows after a step that had to be cut, as in Levenberg and Marquardt's method.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse

from .._core.vectors import Array
from .._differences.hessian import SparseDifferences
from .._matrices.kkt import CompactHessian, scaled
from .._terms.separable import Separable
from .curvature import Curvature
from .lagrangian import Lagrangian
from .state import SQPState

SHIFT_FACTOR = 8.0
MOST_STIFFENINGS = 3  # without a step between them
LEAST_SHIFT = 1e-10  # of the first: it keeps steps along flat directions finite


class Measured(Curvature):
    has_scales = True
    failures = 0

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
        rows, point = L.rows, L.centre
        J = rows.jacobian(point)
        H = self.differences.at(L, L.over(point), J, np.maximum(self.sizes, np.abs(point.x)))
        if H is None:
            return self.fallback()
        H = scaled(H, self.sizes, self.sizes)
        B = scipy.sparse.csr_array(H + self.shift * scipy.sparse.identity(point.x.size))
        scale = (abs(B) @ np.ones(point.x.size)) ** -0.5
        self.latest = CompactHessian(scale * self.sizes, scaled(B, scale, scale), is_convex=False)
        self.is_exact = self.shift <= SHIFT_FACTOR * self.least
        return self

    def learn(self, s: Array, y: Array, share: float, L: Lagrangian) -> Curvature:
        factor = 1 / SHIFT_FACTOR if share == 1 else min(1 / share, SHIFT_FACTOR**2)
        self.shift, self.failures = max(self.shift * factor, self.least), 0
        return self.measured(L)

    def stiffened(self, L: Lagrangian) -> Curvature | None:
        self.failures += 1
        self.shift = max(self.shift, self.least * SHIFT_FACTOR**5) * SHIFT_FACTOR**2
        return self.measured(L) if self.failures <= MOST_STIFFENINGS else None

    def is_stale(self, s: Array, y: Array, g: Array) -> bool:
        return False
