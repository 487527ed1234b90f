"""Powell's damped BFGS (1978): a positive definite model B of a Hessian that need not be one.

Where s'y < s'Bs / 5, y is blended with B s until that is an equality.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dtrtri

from .._core.arrays import least, most
from .._core.iterate import Evidence
from .._core.vectors import Array, inner
from .._matrices.kkt import CompactHessian
from .bfgs import BFGS

DAMPING = 0.2  # Powell's: the least share of the model's curvature that a pair may show
MOST_STIFFENING = 30  # of the model, along a step that had to be cut
STALEST = 1e6  # damped updates would take ten steps in each direction to undo such a factor
MOST_REVISED = 100.0  # of a length, by a test: beyond, the subproblems lose their digits


class Curvature:
    """Gives a positive definite model. Its methods return the source to go on with."""

    is_exact = is_diagonal = False
    latest: CompactHessian

    def hessian(self) -> CompactHessian:
        return self.latest

    def learn(self, s: Array, y: Array, share: float, L: Callable[[], Any]) -> Curvature:
        """Take in a move to the centre of L, the change in its gradient, and the step's share."""
        raise NotImplementedError

    def is_stale(self, s: Array, y: Array, g: Array) -> bool:
        """Tell whether the model is far stiffer along this move than slope and secant call for."""
        scale = self.latest.scale
        expected = inner(s / scale, self.latest.product()(s / scale))
        return expected > STALEST * inner(np.abs(s), np.abs(y) + np.abs(g))

    def adopt(self, factor: Array) -> Curvature:
        """Return a model with moves that a test has found conjugate, and of unit curvature."""
        return self

    def offer(self, scale: Array) -> None:
        """Take in the scales that a test has measured."""

    def _damped(self, s: Array, y: Array, share: float) -> Array:
        """Return y, blended with the model's own answer if it shows too little curvature."""
        B = self.latest
        Bs = B.product()(s / B.scale) / B.scale
        expected, seen = inner(s, Bs), inner(s, y)
        if seen >= DAMPING * expected:
            return y
        if share < DAMPING:  # flattening it further would make the next step longer still
            return min(DAMPING / share, MOST_STIFFENING) * Bs
        blend = (1 - DAMPING) * expected / (expected - seen)
        return blend * y + (1 - blend) * Bs


class DampedBFGS(Curvature):
    def __init__(
        self, scale: Array, secants: BFGS | None = None, latest: CompactHessian | None = None
    ) -> None:
        self.secants = secants or BFGS(scale.size, scale)
        self.latest = latest or CompactHessian(scale, np.eye(scale.size))

    def hessian(self) -> CompactHessian:
        if not self.secants.count:
            return self.latest
        root, failure = dtrtri(self.secants.triangle())
        # SciPy's product, like the factors: its threads and NumPy's fight when used in turn.
        B = dgemm(1.0, root, root, trans_b=True).T
        scale = B.diagonal() ** -0.5
        if failure or not 0 < least(scale) <= most(scale) < math.inf:
            DampedBFGS.__init__(self, self.latest.scale)
            return self.latest
        self.latest = CompactHessian(scale, B * scale * scale[:, None])
        return self.latest

    def learn(self, s: Array, y: Array, share: float, L: Callable[[], Any]) -> Curvature:
        self.secants.add(s, self._damped(s, y, share))
        return self

    def adopt(self, factor: Array) -> Curvature:
        R, scale = self.secants.triangle(), self.latest.scale
        # A flat direction's row is next to nothing, and a straight one's next to endless.
        lengths = np.linalg.norm(relative := factor @ dtrtri(R)[0], axis=1)
        kept = lengths > 1 / MOST_REVISED
        factor = (factor * np.minimum(MOST_REVISED / lengths, 1)[:, None])[kept]
        rest = np.linalg.qr(relative[kept].T, mode="complete")[0][:, len(factor) :]
        whole = Evidence(math.inf, scale, factor=np.concatenate([factor, rest.T @ R]))
        return DampedBFGS(scale, BFGS.from_evidence(whole, scale), self.latest)
