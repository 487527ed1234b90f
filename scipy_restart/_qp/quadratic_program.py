"""The one QP solver: min g'd + d'Bd / 2 + h(x + d) with low <= J d <= high, for a separable h.

A primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002) goes first, from the last
multipliers. Where it cycles, an interior-point method finds the face, and it finishes on that.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._core.arrays import most
from .._core.separable import Separable
from .._core.vectors import EPS, Array, Product, inner, largest
from .._matrices.jacobians import Jacobian, row_norms, scaled
from .._matrices.kkt import KKT, CompactHessian
from .linear_program import linear_program
from .mehrotra import Guess, central_path
from .primal_dual import Hinges, Sizes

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
MOST_STARTS = 3  # of the interior-point method
MOST_RESOLVED = 600  # rows and variables, for dense decompositions
RUIZ_SWEEPS = 6


class Step(NamedTuple):
    end: Array  # with exact faces
    multipliers: Array  # of the rows: positive at an upper end
    curvature: float  # d'Bd, for the move d
    is_consistent: bool  # it meets the rows. If not, that proves nothing
    is_optimal: bool


class _Face(NamedTuple):
    """Where a projected gradient step leads from a move and its multipliers."""

    target: Array  # of the variables
    is_fixed: Array
    pull: Array | float  # the l1 slope of the others
    values: Array  # of the rows
    ends: Array  # that they are headed for
    is_active: Array
    multipliers: Array


class QuadraticProgram:
    """Works on the move z in the model's scaling, and on rows of norm 1."""

    def __init__(
        self,
        B: CompactHessian,
        h: Separable,
        x: Array,
        g: Array,
        J: Jacobian,
        rounding: Array,
        norms: Array | None = None,
        trusts_rows: bool = False,
    ) -> None:
        """`norms` are those of the rows in the model's scaling, if they are at hand.

        If it `trusts_rows`, those that are nearly parallel are told apart.
        """
        self.may_resolve, self.is_exact = trusts_rows and sum(J.shape) <= MOST_RESOLVED, False
        scale = B.scale
        norms = row_norms(J, scale) if norms is None else norms
        self.B, self.h, self.x, self.dot = B, h, x, B.product()
        self.norms = norms + (norms == 0)
        self.J = scaled(J, 1 / self.norms, scale)
        self.transposed, self.squares = self.J.T, self.J * self.J
        self.q, self.zeros = (g + h.ridge * x if h.has_ridge else g) * scale, np.zeros(x.size)
        self.ridge = h.ridge * scale**2 if h.has_ridge else self.zeros
        self.weight = h.weight * scale if h.has_weight else self.zeros
        self.kink = -x / scale if h.has_weight else self.zeros
        self.heaviest = largest(self.weight) if h.has_weight else 0.0
        self.down, self.up = (h.lower - x) / scale, (h.upper - x) / scale
        self.solution = self.zeros  # the latest
        self.none = np.zeros(x.size, bool)
        self.rounding, self.kkt = rounding / self.norms, KKT(B, self.J)

    @cached_property
    def slopes(self) -> Array:
        return np.abs(self.q) + self.weight

    @cached_property
    def sizes(self) -> Jacobian:
        return abs(self.J).T

    def solve(
        self,
        low: Array,
        high: Array,
        multipliers: Array,
        caps: Array | None = None,
        is_rough: bool = False,
    ) -> Step:
        """Keep J d between `low` and `high`, starting from the last step's multipliers.

        With `caps` on the multipliers, the rows may be violated at that price: an l1 penalty.
        If a rough answer will do, only active sets are tried.
        """
        low, high = low / self.norms, high / self.norms
        self.caps = None if caps is None else caps * self.norms
        # A violation that is only rounding may be one that no step can mend.
        lack = np.minimum(np.maximum(low, 0.0), high)
        excused = lack * (np.abs(lack) <= 0.25 * self.rounding)
        self.low, self.high, unmet = low - excused, high - excused, largest(lack - excused)
        self.magnitude = max(largest(self.q), self.heaviest, unmet) or 1.0
        softness = (unmet > 0) / (DRIFT * self.magnitude)
        self.regularisation = np.minimum(self.rounding * softness, MOST_REGULARISATION)
        self.allowed = self.rounding / 2 + KKT_ROUNDING**2 * self.magnitude
        self.best = np.inf, self.zeros, np.zeros(low.size)
        start = self.solution if is_rough else self.zeros
        self._by_active_sets(start, multipliers * self.norms, TRIES if is_rough else WARM_TRIES)
        if self.best[0] and not is_rough:
            self._by_interior_points()
        if self.may_resolve and caps is None:
            self._resolve()
        error, z, y = self.best
        self.solution = z
        if not (error and unmet) or caps is not None:
            return self._step(z, y, True)
        r = self.J @ np.minimum(np.maximum(z, self.down), self.up)
        over = np.abs(r - np.clip(r, self.low, self.high)) - self.rounding
        return self._step(z, y, over.max() <= UNMET * unmet + 10 * KKT_ACCURACY * largest(z))

    def so_far(self) -> Array:
        """Return the best end that a solve had found when it was cut short."""
        return self._step(*self.best[1:], True).end

    def _resolve(self) -> None:
        """Multipliers far above the slopes come from rows that are nearly parallel."""
        error, z, y = rough = self.best
        if error or largest(y) > ROWS_MATTER * self.magnitude:
            self.best, self.is_exact = (np.inf, z, y), True
            self._by_active_sets(z, y.copy(), WARM_TRIES)
            self.best, self.is_exact = rough if self.best[0] else self.best, False

    def _step(self, z: Array, y: Array, is_consistent: bool) -> Step:
        h, end = self.h, self.x + self.B.scale * z
        if h.has_weight:
            end[(z == self.kink) & (self.weight > 0)] = 0
        if h.has_box:
            end = np.where(z <= self.down, h.lower, np.where(z >= self.up, h.upper, h.clip(end)))
        y = np.where(np.isinf(np.where(y > 0.0, self.high, self.low)), 0.0, y / self.norms)
        return Step(end, y, inner(z, self._product(z)), is_consistent, not self.best[0])

    def _product(self, z: Array) -> Array:
        return self.dot(z) + self.ridge * z if self.h.has_ridge else self.dot(z)

    def _slope(self, z: Array, y: Array) -> Array:
        return self.q + self._product(z) + self.transposed.dot(y)

    def _face(self, z: Array, y: Array) -> _Face:
        slope, r = self._slope(z, y), self.J.dot(z)
        v = z - slope
        pull: Array | float = 0.0
        if self.h.has_weight:
            is_kinked = np.abs(v - self.kink) < self.weight
            pull = np.copysign(self.weight, v - self.kink)
            v = np.where(is_kinked, self.kink, v - pull)
        if self.h.has_box:
            v = np.minimum(np.maximum(v, self.down), self.up)
        is_fixed = (v == self.down) | (v == self.up) if self.h.has_box else self.none.copy()
        if self.h.has_weight:
            is_fixed |= is_kinked
        ends = np.minimum(np.maximum(r + y, self.low), self.high)
        is_active = (ends == self.low) | (ends == self.high)
        if self.caps is None:
            return _Face(v, is_fixed, pull, r, ends, is_active, y * is_active)
        is_capped = np.abs(r + y - ends) >= self.caps
        pulls = np.where(is_capped, np.copysign(self.caps, r + y - ends), y * is_active)
        ends = np.where(is_capped, r + y - pulls, ends)
        return _Face(v, is_fixed, pull, r, ends, is_active & ~is_capped, pulls)

    def _by_interior_points(self) -> None:
        sizes, none = self._expected_sizes(), 0 * self.norms
        hinges = Hinges(
            np.append(self.down, self.low),
            np.append(self.up, self.high),
            np.append(np.inf + self.q, np.inf + none if self.caps is None else self.caps),
            np.append(self.kink, none),
            np.append(self.weight, none),
        )
        for _ in range(MOST_STARTS):
            stiffness, last = ON_A_FACE * sizes.product / sizes.moves[: self.x.size] ** 2, None
            for last in central_path(self._factor, self.J, self._slope, hinges, sizes):
                inside, z, y = last
                self._judge(z, y, self._face(z, y))
                self._by_active_sets(z, y, TRIES, stiffness)
                self._judge(inside, y, self._face(inside, y))
                if not self.best[0]:
                    break
            if not self.best[0] or last is None or (better := self._sizes_of(last, sizes)) is None:
                break
            sizes = better
        error, z, y = self.best
        is_close = error < ROWS_MATTER * KKT_ACCURACY * self.magnitude
        if is_close and (least := self._least_multipliers(z, y)) is not None:
            self.best = np.nextafter(error, np.inf), z, least
            self._by_active_sets(z, least, 1, stiffness)
            self.best = self.best if self.best[0] < error else (error, z, least)

    def _least_multipliers(self, z: Array, y: Array) -> Array | None:
        """Rows that pinch x leave the multipliers unbounded, and huge ones blur every test."""
        own = self._slope(z, 0 * y)
        size = largest(own) + self.heaviest
        if not LARGER_PULLS * size < largest(y) < size / KKT_ROUNDING or self.caps is not None:
            return None
        used, pulls = np.flatnonzero(y), self.transposed @ y
        is_equality = (self.low == self.high)[used]
        A = scipy.sparse.csr_array(self.J[used]).T.multiply(np.sign(y[used])).tocsc()
        A = scipy.sparse.csr_array(scipy.sparse.hstack([A, -A[:, is_equality]]))
        # On a bound, the pull may change for as long as the variable stays pressed.
        side = 1.0 * (z >= self.up) - (z <= self.down)
        is_free, is_held = (side == 0) & (self.down < self.up), side != 0
        limits = np.maximum(side * pulls, -side * own - self.weight)
        ones = np.ones(A.shape[1])
        held = scaled(A[is_held], side[is_held], ones), limits[is_held] / size
        found = linear_program(ones, *held, A[is_free], pulls[is_free] / size)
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
        slope = largest(self.slopes * units[:n])
        distances = np.abs(ends[np.isfinite(ends) & (ends != 0)])
        curvatures = (self.B.diagonal + self.ridge) * units[:n] ** 2
        typical = np.quantile(distances, 0.9) if distances.size else slope
        move = min(slope / curvatures.min(), typical)
        move = max(move, largest(np.clip(0, *ends))) or 1.0
        prices = np.empty(0) if self.caps is None else (self.caps * units[n:])[self.caps < np.inf]
        price = np.median(prices) / LARGER_PULLS if prices.size else 0
        safe = max(LARGER_PULLS * slope, move * curvatures.max(), price) or move
        return Sizes(move * units, move * safe)

    def _sizes_of(self, guess: Guess, expected: Sizes) -> Sizes | None:
        """Return those that a failed path has shown, if they are far from what was expected."""
        units, (z, _, y) = self._units, guess
        lack = np.clip(0, self.low, self.high) / units[z.size :]
        move = max(largest(np.append(z, self.J @ z) / units), largest(lack))
        pull = LARGER_PULLS * largest(y * units[z.size :])
        old_move = expected.moves[0] / units[0]
        is_other = (
            move < old_move / LARGER_PULLS or pull > LARGER_PULLS**2 * expected.product / old_move
        )
        return Sizes(move * units, move * pull) if is_other and 0 < move * pull < np.inf else None

    def _by_active_sets(
        self, z: Array, y: Array, tries: int, stiffness: Array | None = None
    ) -> None:
        """Newton's method on the conditions of optimality. Fast if it works, but it may cycle."""
        seen: set[int] = set()
        errors, face = [np.inf] * 3, self._face(z, y)
        diagonal = self.ridge if stiffness is None else self.ridge + stiffness
        for _ in range(tries):
            target, is_fixed, pull, _, ends, is_active, y = first = face
            if seen and self._key(face) in seen:
                break
            z, reach = np.where(is_fixed, target, z), self.squares.dot(is_free := ~is_fixed)
            free, active = is_free.nonzero()[0], np.logical_and(is_active, reach).nonzero()[0]
            regularisation = (self.regularisation + LEAST_REGULARISATION * reach)[active]
            try:
                if self.is_exact:
                    solve = self.kkt.factor_exactly(free, diagonal[free], active)
                else:
                    solve = self.kkt.factor(free, diagonal[free], active, regularisation, STEADY)
            except np.linalg.LinAlgError:
                break
            if stiffness is None:  # redundant rows then get the least multipliers that will do
                y[active] = 0
            for refinement in range(KKT_REFINEMENTS):
                misses = (-pull - self._slope(z, y))[free], (ends - self.J.dot(z))[active]
                change = solve(rest := np.concatenate(misses))
                if self.kkt.whole is not None and not self.is_exact:  # undoes regularisation
                    rest[free.size :] -= regularisation * change[free.size :]
                    change = solve(rest)
                if not largest(change) < np.inf:
                    return
                z, y = z.copy(), y.copy()
                z[free] += change[: free.size]
                y[active] += change[free.size :]
                error = self._judge(z, y, face := self._face(z, y))
                if not error:
                    return
                seen.add(key := self._key(first))
                is_left = stiffness is None and self._key(face) != key
                is_refined = largest(change[: free.size]) <= KKT_ACCURACY**0.5 * largest(z)
                if is_left or (refinement and is_refined):
                    break
            errors.append(error)
            if error > max(errors[-3:-1]):
                break

    def _key(self, face: _Face) -> int:
        variables = np.where(face.is_fixed, face.target, face.pull) if self.h.has_faces else None
        parts = variables, np.where(face.is_active, face.ends, face.multipliers), face.is_active
        return hash(tuple(part.tobytes() for part in parts if part is not None))

    def _judge(self, z: Array, y: Array, face: _Face) -> float:
        """Keep the move that misses the conditions of optimality least; by 0 if close enough."""
        misses, unmet = np.abs(z - face.target), np.abs(face.values - face.ends) - self.allowed
        # Huge multipliers would excuse any miss as rounding.
        doubt = KKT_ROUNDING * (largest(y) - DEAR * self.magnitude) * (not self.is_exact)
        close = KKT_ACCURACY * largest(z)
        if self.caps is not None:
            unmet, doubt = unmet - KKT_ROUNDING * np.abs(y), 0.0
        if (miss := most(misses)) > close:
            miss = most(misses - KKT_ROUNDING * (self.slopes + self.sizes @ np.abs(y)))
        error = max(miss, ROWS_MATTER * most(unmet) if unmet.size else 0.0, doubt)
        error = 0.0 if error <= close else error
        if error < self.best[0]:
            self.best = error, z, y
        return error

    def _factor(self, stiffness: Array, used: Array, regularisation: Array) -> Product:
        regularisation = regularisation + self.regularisation[used]
        return self.kkt.factor(np.arange(self.x.size), stiffness + self.ridge, used, regularisation)
