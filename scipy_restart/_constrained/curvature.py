"""The model of the Lagrangian's Hessian, from its first scaling on: damped BFGS, or f's own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._core.plan import Memory, Plan
from .._core.separable import Separable
from .._core.smooth import Entries, Point, Smooth
from .._core.vectors import Array, inner, largest
from .._matrices.jacobians import row_norms, scaled
from .._matrices.kkt import CompactHessian
from .._matrices.local import LARGEST_GRAM
from .._methods.scaling import FIRST_WAIT, differ, is_lopsided
from .._probes.equilibration import FIRST_REACH, LINEAR_REACH, measure_scales
from .._secants.damped_bfgs import Curvature, DampedBFGS
from .._secants.lbfgs import limited
from .._solve.lead import BACK_OFF
from .lagrangian import Lagrangian
from .rows import Rows

PROXIMAL = 1e-11  # scaled curvature, that keeps the steps on a singular Hessian finite
ALIKE = 1e-2  # relative: scales that two probes give so alike belong to a diagonal Hessian
UNCURVED = 1e-3  # relative, in the curvature of a step, between f and the Lagrangian
ROWS_A_STEP = 10  # a dense Hessian is worth its factors after one secant step for so many rows
NEGLIGIBLE_SLOPE = 1e-6  # of the objective, over a variable's own size
SWEEPS = 5  # along chains of constraints


def modelled_curvature(f: Smooth, rows: Rows, h: Separable, point: Point, plan: Plan) -> Curvature:
    scale, is_full = first_scales(f, rows, h, point, plan), plan.memory is Memory.FULL
    H = f.constant_hessian() if isinstance(f, Entries) else None
    if H is None or (isinstance(H, np.ndarray) and plan.size > LARGEST_GRAM):
        return DampedBFGS(scale) if is_full else DampedLimitedBFGS(scale, plan)
    known = partial(Known, H, scale, rows.is_linear)
    if is_full:
        return known(DampedBFGS(scale))
    if isinstance(H, np.ndarray):
        return DampedLimitedBFGS(scale, plan, known)
    return known(DampedLimitedBFGS(scale, plan))


class DampedLimitedBFGS(Curvature):
    """A Hessian that proves diagonal is measured instead."""

    def __init__(
        self, scale: Array, plan: Plan, successor: Callable[[Curvature], Curvature] | None = None
    ) -> None:
        self.scale, self.model, self.successor = scale, limited(plan, scale), successor
        self.patience = plan.size // ROWS_A_STEP  # steps until the successor takes over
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
        return self if self.patience or self.successor is None else self.successor(self)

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
            self.model.clear()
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


def first_scales(f: Smooth, rows: Rows, box: Separable, point: Point, plan: Plan) -> Array:
    """Return scales from f's curvature, else from its slope, else from the constraints'."""
    x, g, J = point.x, f.gradient(point), rows.jacobian(point)
    reach = np.minimum(np.maximum(np.abs(x), 1), box.upper - box.lower)
    size = abs(f.value(point)) or float(np.abs(g) @ reach) or 1.0
    is_full = plan.memory is Memory.FULL  # such a model soon mends a poor scaling
    if is_full and f.scales(point) is None and not is_lopsided(g):
        return np.full(x.size, _common_scale(f, point, size))
    scale = measure_scales(f, point, samples=1 if is_full else 2)
    is_flat = np.abs(g) * scale > (LINEAR_REACH * size) ** 0.5 / 2
    by_slope = np.where(is_flat, size**0.5 / np.abs(g), scale)
    # So long a scale would hide the other variables in its rows.
    scale = np.where(is_flat & (np.abs(g) * reach < NEGLIGIBLE_SLOPE * size), np.inf, by_slope)
    for _ in range(SWEEPS):
        is_known = scale < np.inf
        if is_known.all():
            break
        norms = row_norms(J, np.where(is_known, scale, 0))
        pulls = scaled(J, np.where(norms > 0, 1 / norms, 0), np.ones(x.size))
        scale = np.where(is_known, scale, 1 / row_norms(pulls.T, np.ones(norms.size)))
    scale = np.minimum(scale, by_slope)
    scale = np.where(scale < np.inf, scale, reach / size**0.5)
    return np.where(scale > 0, scale, 1.0)


def _common_scale(f: Smooth, point: Point, size: float) -> float:
    """Return one scale for all variables, from a probe down the gradient."""
    x, g = point.x, f.gradient(point)
    move = f.inward(x, -g / largest(g) * FIRST_REACH * max(largest(x), 1))
    probe = f.near(x + move)
    change = f.gradient(probe) - g if f.is_finite(probe) else 0 * g
    return max(largest(change) / largest(move), float(g.dot(g)) / size) ** -0.5
