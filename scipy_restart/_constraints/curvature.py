"""Models of the Lagrangian's Hessian: damped BFGS, in full or limited memory, or f's own."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dtrtri

from .._accelerators.scaling import FIRST_WAIT, differ
from .._core.arrays import least, most
from .._core.problem import Evidence
from .._core.smooth import Point, Smooth
from .._core.vectors import Array, inner
from .._driver.lead import BACK_OFF
from .._matrices.kkt import CompactHessian, scaled
from .._matrices.local import LARGEST_GRAM
from .._model.bfgs import BFGS, DENSE_LIMIT
from .._model.lbfgs import LimitedMemoryBFGS, default_pairs
from .._objectives.structured import Structured
from .._terms.separable import Separable
from .lagrangian import Lagrangian
from .rows import Rows
from .scales import first_scales

DAMPING = 0.2  # Powell's: the least share of the model's curvature that a pair may show
MOST_STIFFENING = 30  # of the model, along a step that had to be cut
STALEST = 1e6  # damped updates would take ten steps in each direction to undo such a factor
PROXIMAL = 1e-11  # scaled curvature, that keeps the steps on a singular Hessian finite
ALIKE = 1e-2  # relative: scales that two probes give so alike belong to a diagonal Hessian
UNCURVED = 1e-3  # relative, in the curvature of a step, between f and the Lagrangian
ROWS_A_STEP = 10  # a dense Hessian is worth its factors after one secant step for so many rows


class Curvature:
    """Gives a positive definite model. Its methods return the source to go on with."""

    is_exact = is_diagonal = False
    latest: CompactHessian

    def hessian(self) -> CompactHessian:
        return self.latest

    def learn(self, s: Array, y: Array, share: float, L: Callable[[], Lagrangian]) -> Curvature:
        """Take in a move to the centre of L, the change in its gradient, and the step's share."""
        raise NotImplementedError

    def is_stale(self, s: Array, y: Array, g: Array) -> bool:
        """Tell whether the model is far stiffer along this move than slope and secant call for."""
        scale = self.latest.scale
        expected = inner(s / scale, self.latest.product()(s / scale))
        return expected > STALEST * inner(np.abs(s), np.abs(y) + np.abs(g))

    def adopt(self, factor: Array) -> Curvature:
        """Take in moves that a test has found to be conjugate, and of unit curvature."""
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


def modelled_curvature(
    f: Smooth, rows: Rows, h: Separable, point: Point, pairs: int | None
) -> Curvature:
    scale, n = first_scales(f, rows, h, point), point.x.size
    pairs = pairs or default_pairs(n)
    secants = DampedBFGS(scale) if n <= DENSE_LIMIT else DampedLimitedBFGS(scale, pairs)
    H = f.constant_hessian() if isinstance(f, Structured) else None
    if H is None or (isinstance(H, np.ndarray) and n > LARGEST_GRAM):
        return secants
    known = partial(Known, H, scale, rows.is_linear)
    if isinstance(secants, DampedLimitedBFGS) and isinstance(H, np.ndarray):
        secants.successor, secants.patience = known, n // ROWS_A_STEP
        return secants
    return known(secants)


class DampedBFGS(Curvature):
    def __init__(self, scale: Array) -> None:
        self.secants = BFGS(scale.size, scale)
        self.latest = CompactHessian(scale, np.eye(scale.size))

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

    def learn(self, s: Array, y: Array, share: float, L: Callable[[], Lagrangian]) -> Curvature:
        self.secants.add(s, self._damped(s, y, share))
        return self

    def adopt(self, factor: Array) -> Curvature:
        R, scale = self.secants.triangle(), self.latest.scale
        rest = np.linalg.qr((factor @ dtrtri(R)[0]).T, mode="complete")[0][:, len(factor) :]
        whole = Evidence(math.inf, scale, factor=np.concatenate([factor, rest.T @ R]))
        self.secants = BFGS.from_evidence(whole, scale)
        return self


class DampedLimitedBFGS(Curvature):
    """A Hessian that proves diagonal is measured instead."""

    successor: Callable[[Curvature], Curvature]
    patience = math.inf  # steps until the successor takes over

    def __init__(self, scale: Array, pairs: int) -> None:
        self.scale, self.model = scale, LimitedMemoryBFGS(scale.size, pairs, scale)
        self.wait = self.countdown = 1

    def hessian(self) -> CompactHessian:
        if self.model.diagonal is not self.scale:
            self.model.rescale(self.scale)
        scale, W, M = self.model.compact_hessian() if self.model.count else (self.scale, None, None)
        self.latest = CompactHessian(np.asarray(scale), np.ones(self.scale.size), W, M)
        return self.latest

    def learn(self, s: Array, y: Array, share: float, L: Callable[[], Lagrangian]) -> Curvature:
        self.model.add(s, self._damped(s, y, share))
        self.countdown, self.patience = self.countdown - 1, self.patience - 1
        if not self.countdown:
            self._measure(L())
        return self if self.patience else self.successor(self)

    def offer(self, scale: Array) -> None:
        if differ(self.scale, scale):
            self.scale, self.wait, self.countdown = scale, 1, 1

    def _measure(self, L: Lagrangian) -> None:
        first = L.measured_scales(self.scale)
        second = L.measured_scales(first)
        is_clear = L.is_clear_of_bounds(second)
        is_alike = np.allclose(first[is_clear], second[is_clear], rtol=ALIKE, atol=0)
        self.is_diagonal = bool(not L.has_scales and is_clear.any() and is_alike)
        if self.is_diagonal:
            self.scale, self.wait = second, 1
            self.model.count = 0
        elif differ(self.scale, both := ((first**-4 + second**-4) / 2) ** -0.25):
            self.scale, self.wait = L.measured_scales(both, samples=3), FIRST_WAIT
        else:
            self.wait *= BACK_OFF
        self.countdown = self.wait


class Known(Curvature):
    """The Hessian of a quadratic f. It is the Lagrangian's for as long as no constraint curves."""

    def __init__(self, H: Any, scale: Array, is_linear: bool, fallback: Curvature) -> None:
        self.is_exact = self.is_linear = is_linear
        diagonal, self.H, self.fallback = H.diagonal(), H, fallback
        scale = np.where(diagonal > 0, diagonal**-0.5, scale)
        core, identity = scaled(H, scale, scale), scipy.sparse.identity(scale.size, format="csr")
        self.latest = CompactHessian(scale, core + PROXIMAL * scipy.sparse.csr_array(identity))

    def learn(self, s: Array, y: Array, share: float, L: Callable[[], Lagrangian]) -> Curvature:
        own, scale = self.H @ s, self.latest.scale
        error, size = (y - own) * scale, own * scale
        self.is_exact = self.is_linear or inner(error, error) <= UNCURVED**2 * inner(size, size)
        return self if self.is_exact else self.fallback

    def adopt(self, factor: Array) -> Curvature:
        return self if self.is_exact else self.fallback.adopt(factor)
