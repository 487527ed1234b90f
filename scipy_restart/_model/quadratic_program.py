"""The one QP solver: a quadratic model plus a separable term, under linear rows.

A primal-dual active-set method goes first, from the last solution's multipliers. Where it cycles,
an interior-point method finds the face, and the active-set method finishes on that.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from .._core.vectors import EPS, Array, Coefficient, Product, inner, largest
from .._matrices.kkt import KKT, CompactHessian, Jacobian, row_norms, scaled
from .._matrices.quasidefinite import NotConvex
from .._terms.separable import Separable
from .mehrotra import Hinges, Sizes, central_path

WARM_TRIES, TRIES = 12, 2  # active sets, from the last step's and from a guess
DEAR = 1e6  # of the slopes: a higher multiplier is more likely a redundant row's than a true one
KKT_ACCURACY = 1e-7  # of the step, in the conditions of optimality
ROWS_MATTER = 1e4  # times as much: a miss in them costs a multiplier times it, not its square
KKT_ROUNDING = 64 * EPS  # of the numbers that cancel in them
LEAST_REGULARISATION, MOST_REGULARISATION = 1e-13, 1e-6  # for redundant rows; refinement undoes it
ON_A_FACE = 1e-9  # likewise for the variables, so that they stay where a guess has put them
STEADY = 1e-9  # pivots of a sparse factor are kept so far from 0
DRIFT = 1e-2  # of the slopes: how far rounding in redundant rows may move their multipliers
KKT_REFINEMENTS = 3
UNMET = 1e-4  # of the violation; if the best step leaves more, the rows may contradict each other
LARGER_PULLS = 100  # multipliers often exceed the slopes, and grow far more slowly than they fall
CONVEXIFY, LEAST_CONVEXIFIED = 8.0, 1e-6
RUIZ_SWEEPS = 6


class Step(NamedTuple):
    end: Array  # with exact faces
    multipliers: Array  # of the rows: positive at an upper end
    curvature: float  # d'Bd, for the move d
    is_consistent: bool  # it meets the rows. If not, that proves nothing
    is_optimal: bool


class QuadraticProgram:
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
        self.shift = 0.0  # that makes an interior-point step descend, if B is not convex
        self.rounding, self.kkt = rounding / self.norms, KKT(B, self.J)

    def solve(
        self,
        low: Array,
        high: Array,
        multipliers: Array,
        caps: Coefficient = np.inf,
        is_rough: bool = False,
    ) -> Step:
        """Keep J d between `low` and `high`, starting from the last step's multipliers.

        A row whose multiplier has a finite cap may be violated at that price: an l1 penalty.
        If a rough answer will do, only active sets are tried.
        """
        low, high, self.caps = low / self.norms, high / self.norms, caps * self.norms
        # A violation that is only rounding may be one that no step can mend.
        lack = np.clip(0, low, high)
        is_met = np.abs(lack) <= self.rounding / 4
        self.low, self.high = low - lack * is_met, high - lack * is_met
        self.unmet = unmet = largest(lack * ~is_met)
        self.magnitude = max(largest(self.q), largest(self.weight), unmet) or 1.0
        self.regularisation = np.minimum(
            self.rounding / (DRIFT * self.magnitude) * (unmet > 0), MOST_REGULARISATION
        )
        self.best = np.inf, np.zeros(self.x.size), 0 * multipliers
        start = self.solution if is_rough else self.best[1]
        self._by_active_sets(start, multipliers * self.norms, TRIES if is_rough else WARM_TRIES)
        if self.best[0] and not is_rough:
            self._by_interior_points()
        error, z, y = self.best
        self.solution: Array = z
        if not (error and unmet):
            return self._step(z, y, True)
        r = self.J @ np.minimum(np.maximum(z, self.down), self.up)
        over = (np.abs(r - np.clip(r, self.low, self.high)) - self.rounding) * np.isinf(self.caps)
        return self._step(z, y, over.max() <= UNMET * unmet + 10 * KKT_ACCURACY * largest(z))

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

    def _ends(self, r: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the value that each row is headed for, whether that is an end, and its pull."""
        ends = np.minimum(np.maximum(r + y, self.low), self.high)
        pulls = r + y - ends
        is_capped = np.abs(pulls) >= self.caps
        is_end = ((ends == self.low) | (ends == self.high)) & ~is_capped
        pulls = np.where(is_capped, np.copysign(self.caps, pulls), y * is_end)
        return np.where(is_capped, r + y - pulls, ends), is_end, pulls

    def _by_interior_points(self) -> None:
        sizes, none = self._expected_sizes(), 0 * self.norms
        hinges = Hinges(
            np.append(self.down, self.low),
            np.append(self.up, self.high),
            np.append(np.inf + self.q, self.caps),
            np.append(self.kink, none),
            np.append(self.weight, none),
        )
        stiffness = ON_A_FACE * sizes.product / sizes.moves[: self.x.size] ** 2
        for inside, z, y in central_path(self._factor, self.J, self._slope, hinges, sizes):
            self._judge(z, y)
            self._by_active_sets(z, y, TRIES, stiffness)
            self._judge(inside, y)
            if not self.best[0]:
                break
        error, z, y = self.best
        if (
            error < ROWS_MATTER * KKT_ACCURACY * self.magnitude
            and (least := self._least_multipliers(z, y)) is not None
        ):
            self.best = np.nextafter(error, np.inf), z, least
            self._by_active_sets(z, least, 1, stiffness)
            self.best = self.best if self.best[0] < error else (error, z, least)

    def _least_multipliers(self, z: Array, y: Array) -> Array | None:
        """Rows that pinch x leave the multipliers unbounded, and huge ones blur every test."""
        own = self._slope(z, 0 * y)
        size = largest(own) + largest(self.weight)
        if (
            not LARGER_PULLS * size < largest(y) < size / KKT_ROUNDING
            or np.isfinite(self.caps).any()
        ):
            return None
        used, pulls = np.flatnonzero(y), self.transposed @ y
        is_equality = (self.low == self.high)[used]
        A = scipy.sparse.csr_array(self.J[used]).T.multiply(np.sign(y[used])).tocsc()
        A = scipy.sparse.csr_array(scipy.sparse.hstack([A, -A[:, is_equality]]))
        # On a bound, the pull may change for as long as the variable stays pressed.
        side = 1.0 * (z >= self.up) - (z <= self.down)
        is_free, is_held = (side == 0) & (self.down < self.up), side != 0
        limits = np.maximum(side * pulls, -side * own - self.weight)
        found = linprog(
            np.ones(A.shape[1]),
            scaled(A[is_held], side[is_held], np.ones(A.shape[1])),
            limits[is_held] / size,
            A[is_free],
            pulls[is_free] / size,
        )
        if not found.success:
            return None
        least = np.zeros(y.size)
        least[used] = found.x[: used.size]
        least[used[is_equality]] -= found.x[used.size :]
        return least * np.sign(y) * size

    @cached_property
    def _units(self) -> Array:
        """For each entry of (z, J z), by Ruiz's equilibration of the KKT matrix."""
        curvature, (m, n) = self.B.diagonal + self.ridge, self.J.shape
        columns, rows = np.ones(n), np.ones(m)
        for _ in range(RUIZ_SWEEPS):
            across = (self.squares @ columns**2) * rows**2
            down = (self.squares.T @ rows**2) * columns**2 + (curvature * columns**2) ** 2
            rows = rows / np.where(across > 0, across, 1) ** 0.25
            columns = columns / np.where(down > KKT_ROUNDING, down, 1) ** 0.25
        return np.append(columns, 1 / rows)

    def _expected_sizes(self) -> Sizes:
        """The method does best from a start that is larger than the solution, but not by far."""
        units, n = self._units, self.x.size
        ends = np.array([np.append(self.down, self.low), np.append(self.up, self.high)]) / units
        slope = largest((np.abs(self.q) + self.weight) * units[:n])
        distances = np.abs(ends[np.isfinite(ends) & (ends != 0)])
        curvatures = (np.abs(self.B.diagonal) + self.ridge) * units[:n] ** 2
        move = min(
            slope / curvatures.min(), np.quantile(distances, 0.9) if distances.size else slope
        )
        move = max(move, largest(np.clip(0, *ends))) or 1.0
        prices = (self.caps * units[n:])[self.caps < np.inf]
        price = np.median(prices) / LARGER_PULLS if prices.size else 0
        safe = max(LARGER_PULLS * slope, move * curvatures.max(), price) or move
        return Sizes(move * units, move * safe)

    def _by_active_sets(
        self, z: Array, y: Array, tries: int, stiffness: Array | None = None
    ) -> None:
        """Newton's method on the conditions of optimality. Fast if it works, but it may cycle."""
        J, seen, errors = self.J, set(), [np.inf] * 3
        diagonal = self.ridge + (0.0 if stiffness is None else stiffness)
        for _ in range(tries):
            target, is_fixed, pull = self._prox(z - self._slope(z, y))
            ends, is_active, y = self._ends(J @ z, y)
            z, reach = np.where(is_fixed, target, z), self.squares @ ~is_fixed
            free, active = np.flatnonzero(~is_fixed), np.flatnonzero(is_active & (reach > 0))
            parts = np.where(is_fixed, target, pull), np.where(is_active, ends, y), is_active
            if (key := hash(tuple(part.tobytes() for part in parts))) in seen:
                break
            seen.add(key)
            regularisation = (self.regularisation + LEAST_REGULARISATION * reach)[active]
            try:
                solve = self.kkt.factor(free, diagonal[free], active, regularisation, STEADY)
            except np.linalg.LinAlgError:
                break
            if stiffness is None:  # redundant rows then get the least multipliers that will do
                y[active] = 0
            for refinement in range(KKT_REFINEMENTS):
                misses = -(self._slope(z, y) + pull)[free], (ends - J @ z)[active]
                change = solve(np.concatenate(misses))
                z[free] += change[: free.size]
                y[active] += change[free.size :]
                if refinement and largest(change[: free.size]) <= KKT_ACCURACY**0.5 * largest(z):
                    break
            if not largest(z) + largest(y) < np.inf:
                break
            errors.append(self._judge(z, y))
            if not self.best[0] or errors[-1] > max(errors[-3:-1]):
                break

    def _judge(self, z: Array, y: Array) -> float:
        """Keep the move that misses the conditions of optimality least; by 0 if close enough."""
        cancelled, r = np.abs(self.q) + self.weight + self.sizes @ np.abs(y), self.J @ z
        misses = np.abs(z - self._prox(z - self._slope(z, y))[0]) - KKT_ROUNDING * cancelled
        allowed = self.rounding / 2 + KKT_ROUNDING * (np.abs(y) * (self.caps < np.inf))
        unmet = np.abs(r - self._ends(r, y)[0]) - allowed - KKT_ROUNDING**2 * self.magnitude
        # Huge multipliers would excuse any miss as rounding.
        doubt = KKT_ROUNDING * (largest(y * np.isinf(self.caps)) - DEAR * self.magnitude)
        error = max(misses.max(), ROWS_MATTER * unmet.max(initial=0), doubt)
        error = 0.0 if error <= KKT_ACCURACY * largest(z) else error
        if error < self.best[0]:
            self.best = error, z, y
        return float(error)

    def _factor(self, stiffness: Array, used: Array, regularisation: Array) -> Product:
        regularisation = regularisation + self.regularisation[used]
        everything, stiffness = np.arange(self.x.size), stiffness + self.ridge
        self.shift = self.shift / CONVEXIFY * (self.shift > LEAST_CONVEXIFIED)
        while True:
            try:
                return self.kkt.factor(everything, stiffness + self.shift, used, regularisation)
            except NotConvex:
                if self.shift > 1:  # no row of B sums to more
                    raise
                self.shift = max(self.shift * CONVEXIFY, LEAST_CONVEXIFIED)
