"""Minimise a quadratic model plus a separable term, under linearised constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.vectors import EPS, Array, Product, inner, largest
from .._model.mehrotra import Hinges, central_path
from .._terms.separable import Separable
from .kkt import CompactHessian, factor
from .rows import Jacobian, row_norms, scaled

WARM_TRIES, TRIES = 12, 3  # active sets, from the last step's and from a guess
DEAR = 1e6  # of the slopes: a higher multiplier is more likely a redundant row's than a true one
KKT_ACCURACY = 1e-7  # of the step, in the conditions of optimality
KKT_ROUNDING = 64 * EPS  # of the numbers that cancel in them
LEAST_REGULARISATION, MOST_REGULARISATION = 1e-13, 1e-6  # for redundant rows; refinement undoes it
DRIFT = 1e-2  # of the slopes: how far rounding in redundant rows may move their multipliers
KKT_REFINEMENTS = 3
UNMET = 1e-4  # of the violation; if the best step leaves more, the rows contradict each other


class Step(NamedTuple):
    end: Array  # with exact faces
    multipliers: Array  # of the rows: positive at an upper end
    curvature: float  # d'Bd, for the move d
    is_consistent: bool
    is_optimal: bool


class Subproblem:
    """Works on the move z in the model's scaling, and on rows of norm 1."""

    def __init__(
        self, B: CompactHessian, h: Separable, x: Array, g: Array, J: Jacobian, rounding: Array
    ) -> None:
        scale, norms = B.scale, row_norms(J, B.scale)
        self.B, self.h, self.x, self.dot = B, h, x, B.product()
        self.ridge = h.ridge * scale**2
        self.norms = np.where(norms > 0, norms, 1.0)
        self.J = scaled(J, 1 / self.norms, scale)
        self.transposed, self.sizes, self.squares = self.J.T, abs(self.J).T, self.J * self.J
        self.q, self.weight = (g + h.ridge * x) * scale, h.weight * scale
        self.down, self.up, self.kink = (h.lower - x) / scale, (h.upper - x) / scale, -x / scale
        self.rounding = rounding / self.norms

    def solve(self, low: Array, high: Array, multipliers: Array) -> Step:
        """Keep J d between `low` and `high`, starting from the last step's multipliers."""
        low, high = low / self.norms, high / self.norms
        # A violation that is only rounding may be one that no step can mend.
        lack = np.clip(0, low, high)
        is_met = np.abs(lack) <= self.rounding / 4
        self.low, self.high = low - lack * is_met, high - lack * is_met
        unmet = largest(lack * ~is_met)
        self.magnitude = max(largest(self.q), largest(self.weight), unmet) or 1.0
        self.regularisation = np.minimum(
            self.rounding / (DRIFT * self.magnitude) * (unmet > 0), MOST_REGULARISATION
        )

        self.best = np.inf, np.zeros(self.x.size), 0 * multipliers
        self._by_active_sets(self.best[1], multipliers * self.norms, is_warm=True)
        lower, upper = np.append(self.down, self.low), np.append(self.up, self.high)
        hinges = Hinges(lower, upper, self.kink, self.weight)
        guesses = central_path(self._factor, self.J, self._slope, hinges, self.magnitude)
        while self.best[0] and (guess := next(guesses, None)) is not None:
            z, y = guess
            target, is_fixed, _ = self._prox(z - self._slope(z, y))
            self._judge(np.where(is_fixed, target, z), y * self._ends(self.J @ z, y)[1])
            self._by_active_sets(z, y, is_warm=False)
        error, z, y = self.best
        if not (error and unmet):
            return self._step(z, y, True)
        r = self.J @ np.minimum(np.maximum(z, self.down), self.up)
        left = largest(np.maximum(np.abs(r - np.clip(r, self.low, self.high)) - self.rounding, 0))
        return self._step(z, y, left <= UNMET * unmet + 10 * KKT_ACCURACY * largest(z))

    def _step(self, z: Array, y: Array, is_consistent: bool) -> Step:
        h, end = self.h, self.x + self.B.scale * z
        end[(z == self.kink) & (self.weight > 0)] = 0
        end = np.where(z <= self.down, h.lower, np.where(z >= self.up, h.upper, h.clip(end)))
        y = np.where((y > 0) & np.isinf(self.high) | (y < 0) & np.isinf(self.low), 0, y)
        curvature = inner(z, self.dot(z) + self.ridge * z)
        return Step(end, y / self.norms, curvature, is_consistent, not self.best[0])

    def _slope(self, z: Array, y: Array) -> Array:
        return self.q + self.dot(z) + self.ridge * z + self.transposed @ y

    def _prox(self, v: Array) -> tuple[Array, Array, Array | float]:
        """Return the prox, which of its entries are active, and the l1 slope at the others."""
        pull: Array | float = 0.0
        is_fixed: Array | bool = False
        if self.h.has_weight:
            is_fixed = np.abs(v - self.kink) < self.weight
            pull = np.copysign(self.weight, v - self.kink)
            v = np.where(is_fixed, self.kink, v - pull)
        v = np.minimum(np.maximum(v, self.down), self.up)
        return v, is_fixed | (v == self.down) | (v == self.up), pull

    def _ends(self, r: Array, y: Array) -> tuple[Array, Array]:
        """Return the value that each row is headed for, and whether that is one of its ends."""
        ends = np.minimum(np.maximum(r + y, self.low), self.high)
        return ends, (ends == self.low) | (ends == self.high)

    def _by_active_sets(self, z: Array, y: Array, is_warm: bool) -> None:
        """Newton's method on the conditions of optimality. Fast if it works, but it may cycle."""
        J, seen = self.J, set()
        for _ in range(WARM_TRIES if is_warm else TRIES):
            target, is_fixed, pull = self._prox(z - self._slope(z, y))
            ends, is_active = self._ends(J @ z, y)
            z, y = np.where(is_fixed, target, z), y * is_active
            reach = self.squares @ ~is_fixed
            free, active = np.flatnonzero(~is_fixed), np.flatnonzero(is_active & (reach > 0))
            key = hash((np.where(is_fixed, target, pull).tobytes(), ends[active].tobytes()))
            if key in seen:
                break
            seen.add(key)
            regularisation = (self.regularisation + LEAST_REGULARISATION * reach)[active]
            try:
                solve = factor(self.B, J, free, self.ridge[free], active, regularisation)
            except np.linalg.LinAlgError:
                break
            y[active] *= not is_warm  # redundant rows then get the least multipliers that will do
            for refinement in range(KKT_REFINEMENTS):
                misses = -(self._slope(z, y) + pull)[free], (ends - J @ z)[active]
                change = solve(np.concatenate(misses))
                z[free] += change[: free.size]
                y[active] += change[free.size :]
                if refinement and largest(change[: free.size]) <= KKT_ACCURACY**0.5 * largest(z):
                    break
            if not largest(z) + largest(y) < np.inf:
                break
            self._judge(z, y)
            if not self.best[0]:
                break

    def _judge(self, z: Array, y: Array) -> None:
        """Keep the move that misses the conditions of optimality least; by 0 if close enough."""
        cancelled, r = np.abs(self.q) + self.weight + self.sizes @ np.abs(y), self.J @ z
        misses = np.abs(z - self._prox(z - self._slope(z, y))[0]) - KKT_ROUNDING * cancelled
        unmet = (
            np.abs(r - self._ends(r, y)[0]) - self.rounding / 2 - KKT_ROUNDING**2 * self.magnitude
        )
        error = max(misses.max(), unmet.max(initial=0))
        # Huge multipliers would excuse any miss as rounding.
        doubt = KKT_ROUNDING * (largest(y) - DEAR * self.magnitude)
        error = 0.0 if max(error, doubt) <= KKT_ACCURACY * largest(z) else max(error, doubt)
        if error < self.best[0]:
            self.best = error, z, y

    def _factor(self, stiffness: Array, used: Array, regularisation: Array) -> Product:
        regularisation = regularisation + self.regularisation[used] + LEAST_REGULARISATION
        everything = np.arange(self.x.size)
        return factor(self.B, self.J, everything, stiffness + self.ridge, used, regularisation)
