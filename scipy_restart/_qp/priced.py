"""min g'd + d'Hd / 2 + h(x + d) for a polyhedral term of a transform, as one sparse QP.

Each row of the transform has two ends, and a price for passing them: an l1 row is an equation with
a price. Mehrotra's method starts on the normal equations. It finishes without their
regularisation if that stalls it, as it does on high differences, whose rows are nearly dependent.
H may be singular, or 0. A prox is the case H = I / t.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from .._core.arrays import some
from .._core.deadline import is_late
from .._core.outcome import Halt
from .._core.term import Minimum, PricedRows
from .._core.vectors import EPS, ROUNDINGS, Array, Product, inner, largest
from .._matrices.jacobians import Jacobian, row_norms, scaled
from .._matrices.kkt import KKT, CompactHessian, factor_cost
from .._matrices.local import CALL_COST, SPARSE_ENTRY_COST
from .mehrotra import Place, newton_steps
from .primal_dual import Hinges, PrimalDual, Sizes
from .quadratic_program import LARGER_PULLS, QuadraticProgram

# In units in which the slopes and the moves are alike. Normal equations keep six digits at this
# softness of the rows. Equations always need it: they have no slacks to keep repeated ones apart.
SOFTNESS, NOTICED = 1e-10, 0.01  # and the share of a row's own at which it may matter
STIFFNESS = 1e-12  # it holds variables that nothing else does
END_GAP = 1e-9  # of the value: from here, steps that do not halve the error have met rounding
PROGRESS, MOST_IDLE = (0.95, 0.5), (15, 2)  # the least fall, and steps without one: before and then
SNAP = 1e-11  # of the value: the most that it may cost to put variables on their bounds and kinks
NEARBY = 1e-6  # of the distance to an end: the least move that is expected from a good start
MOST_CANCELLED = 1e7  # the multipliers of hard rows, over the slopes that they balance
ROUNDED = 1e-3  # of what the rounding of x may cost: an error that is not worth a step
SLIGHT = 1e-6  # of the most curvature for a column of the rows: less gives no useful scale
SWEEPS = 3  # along chains of rows
AIM, AIM_OVER_ACCURACY = 1e-14, 1e-4  # for the error, over the value; or over what a test asks
WARM_AIM, FAILED = 1e-12, 1e-8  # likewise: for active sets, and where the general solver has a try
FACTORS = 12  # that a solve is taken to need
STEP_CALLS, STEP_PASSES = 30, 40  # in a step of the paper's loop, beside its products


def price_in_steps(rows: PricedRows, H: CompactHessian) -> float:
    """Return that of a solve, in steps of the paper's loop on the dual."""
    J = rows.J
    product = J.size if isinstance(J, np.ndarray) else SPARSE_ENTRY_COST * J.nnz
    step = 2 * product + STEP_CALLS * CALL_COST + STEP_PASSES * sum(J.shape)
    return FACTORS * factor_cost(H, J) / step


class PricedSolver:
    """For one model after another. Active sets from the last one's solution go first."""

    def __init__(self, rows: PricedRows, accuracy: float, price: float) -> None:
        self.rows, self.aim, self.price = rows, max(AIM, AIM_OVER_ACCURACY * accuracy), price
        self.latest: Minimum | None = None
        self.work = 0.0

    def solve(self, H: CompactHessian, x: Array, g: Array, level: float | None = None) -> Minimum:
        program, last, self.work = (
            PricedProgram(self.rows, H, x, g),
            self.latest,
            self.price / FACTORS,
        )
        found = last and program.by_active_sets(last.x, last.multipliers, is_rough=True)
        if not (found and found.is_within(WARM_AIM)):
            found, self.work = program.solve(self.aim, level), self.price
        if not found.is_within(FAILED) and not is_late():
            other = program.by_active_sets(found.x, found.multipliers, is_rough=False)
            found = other if other and other.error < found.error else found
        self.latest = found if found.is_within(FAILED) else None
        return found


class PricedProgram:
    """Works on the move z in a scaling in which H has a diagonal of 1, and on rows of norm 1."""

    def __init__(self, rows: PricedRows, H: CompactHessian, x: Array, g: Array) -> None:
        self.rows, self.h, self.x, self.g = rows, rows.entries, x, g
        h, values = self.h, rows.J @ x
        self.ends = rows.lower - values, rows.upper - values
        curvatures = H.whole_diagonal + h.ridge
        slope = g + h.ridge * x
        self.scale = scale = _scales(rows, curvatures, self.ends, np.abs(slope) + h.weight)
        self.is_curved = curvatures * scale**2 > 0.5
        self.B, self.q, self.ridge = H.rescaled(scale), slope * scale, h.ridge * scale**2
        self.norms = row_norms(rows.J, scale)
        self.norms += self.norms == 0
        self.J, self.dot = scaled(rows.J, 1 / self.norms, scale), self.B.product()
        self.hinges = Hinges(
            np.append((h.lower - x) / scale, self.ends[0] / self.norms),
            np.append((h.upper - x) / scale, self.ends[1] / self.norms),
            np.append(math.inf + scale, rows.prices * self.norms),
            np.append(-x / scale, 0 * values),
            np.append(h.weight * scale, 0 * values),
        )
        self.extent = largest(x / scale)
        self.sizes = self._expected_sizes()
        self.best: tuple[Place, Minimum] | None = None

    def solve(self, aim: float, level: float | None = None) -> Minimum:
        """Go on until the error is this share of the value. `level` is the objective at x."""
        idle, least = 0, math.inf
        with contextlib.suppress(Halt):  # what was found by then may well be progress
            for place, found in self._path(level):
                is_end = bool(least <= END_GAP * found.size + found.rounding)
                idle = 0 if found.error < least * PROGRESS[is_end] else idle + 1
                # Far from any minimum, the latest point may be on a ray.
                is_best = not self.best or _doubt(found) < _doubt(self.best[1])
                if is_best or least > found.size + found.rounding:
                    self.best = place, found
                least = min(least, found.error)
                if (
                    found.error <= aim * found.size + ROUNDED * found.rounding
                    or idle > MOST_IDLE[is_end]
                ):
                    break
        return self._snapped()

    def _snapped(self) -> Minimum:
        """Return the best that was found. A bound that pushes harder than x is away holds x."""
        assert self.best is not None
        (place, found), h, n = self.best, self.h, self.x.size
        x, pulls = h.clip(self.x + self.scale * place.z), place.multipliers
        found = found._replace(x=x, multipliers=pulls[n:] / self.norms)
        if not h.has_faces:
            return found
        pushed = h.without_ridge().prox(x + self.scale * pulls[:n], self.scale**2)
        end = np.where(h.active(pushed), pushed, x)
        prices = self.hinges.cap[n:]
        prices = np.where(prices < math.inf, prices, np.abs(pulls[n:]))
        cost = inner(prices, np.abs(self.J @ ((end - x) / self.scale)))
        is_cheap = cost <= found.error + found.rounding + SNAP * found.size
        return found._replace(x=end, error=found.error + cost) if is_cheap else found

    def by_active_sets(self, start: Array, multipliers: Array, is_rough: bool) -> Minimum | None:
        """Try the general QP solver: for a warm start, or for rows that pinch x."""
        rows, h, x = self.rows, self.h, self.x
        g = self.g + self.dot((start - x) / self.scale) / self.scale
        ends = np.where(np.isfinite(rows.lower), rows.lower, rows.upper)
        sizes = abs(rows.J) @ np.abs(start) + np.where(np.isfinite(ends), np.abs(ends), 0)
        program = QuadraticProgram(self.B, h, start, g, rows.J, ROUNDINGS * EPS * sizes)
        prices, values = rows.prices if some(rows.prices < math.inf) else None, rows.J @ start
        step = program.solve(
            rows.lower - values, rows.upper - values, multipliers, prices, is_rough
        )
        if not (step.is_optimal or (step.is_consistent and not is_rough)):
            return None
        return self._judged(step.end, step.multipliers, program.rounding * program.norms)

    def _judged(self, x: Array, multipliers: Array, rounding: Array) -> Minimum:
        """Return the point with its duality gap."""
        rows, z = self.rows, (x - self.x) / self.scale
        p, values = np.clip(multipliers, -rows.prices, rows.prices), rows.J @ x
        beyond = np.abs(values - np.clip(values, rows.lower, rows.upper))
        away = np.where(p, values - np.where(p > 0, rows.upper, rows.lower), 0)
        prices = np.where(rows.prices < math.inf, rows.prices, 2 * np.abs(p))
        gaps = np.maximum(prices * (beyond - rounding) - p * away - np.abs(p) * rounding, 0)
        curved = self.dot(z)
        slope = self.g + curved / self.scale + p @ rows.J
        residual = self.h.residual(x, slope) * self.scale
        error = float(gaps.sum()) + self._worth(residual, z, p * self.norms)
        size = abs(inner(self.q, z)) + inner(z, curved) / 2 + inner(prices, beyond)
        return Minimum(x, p, error, size + self.h.value(x), inner(prices, rounding))

    def _worth(self, residual: Array, z: Array, pulls: Array) -> float:
        """Return what the residual may hide: on the curvature, or over a move as long as x."""
        rounding = ROUNDINGS * EPS * (largest(self.q) + largest(pulls))
        beyond, reach = np.maximum(np.abs(residual) - rounding, 0), max(largest(z), self.extent)
        return inner(beyond, beyond * self.is_curved + np.abs(z)) + largest(beyond) * reach

    def _expected_sizes(self) -> Sizes:
        """The method does best from a start that is larger than the solution, but not by far."""
        (lower, upper, caps, kinks, weights), q = self.hinges, self.q
        move = max(largest(q * self.is_curved), largest(np.clip(0, lower, upper)))
        move = max(move, largest(kinks * (weights > 0)))
        distance = _typical(lower, upper) * (NEARBY if move and self.is_curved.all() else 1)
        move = max(move, distance) or largest(q) or 1.0
        prices = max(largest(caps[caps < math.inf]), largest(weights))
        pull = max(LARGER_PULLS * move, prices / LARGER_PULLS, largest(q))
        return Sizes(np.full(caps.size, move), move * pull)

    def _path(self, level: float | None) -> Iterator[tuple[Place, Minimum]]:
        (lower, upper, caps, _, weights), q = self.hinges, self.q
        path = PrimalDual(q.size, self.hinges, self.sizes)
        which, transposed = path.which, self.J.T
        # Half the width of the multiplier's range, for the hinges that are part of the value.
        prices = np.where(path.is_end.all(axis=0), weights[which], caps[which])
        systems = _Systems(self, path, is_equation=(prices == math.inf) & (lower == upper)[which])
        prices[prices == math.inf] = 0
        first, soft, steepest = inner(prices, np.abs(path.at)), float(prices.sum()), largest(q)

        def slope(z: Array, multipliers: Array) -> Array:
            self.curved = self.dot(z) + self.ridge * z
            return q + self.curved + transposed @ multipliers

        for place in newton_steps(path, systems.factor, self.J, slope, systems.regularisation):
            z, pulls, gap = place.z, place.multipliers, path.gap
            rounding = ROUNDINGS * EPS * (self.extent + (move := largest(z)))
            missed = np.maximum(np.abs(place.misses) - rounding, 0)
            worths = np.maximum(prices, np.abs(path.multiplier))
            error = gap + inner(worths, missed) + self._worth(place.residual, z, pulls)
            systems.adapt(steepest or largest(prices), max(move, largest(missed)), gap, error)
            linear, square = inner(q, z), inner(z, self.curved) / 2
            term = inner(prices, np.abs(place.entries[which] - path.at))
            size = whole = abs(linear) + square + term
            if level is not None:
                size = min(size, abs(level + linear + square + term - first))
            # Rows that pinch x have multipliers of any size, which would excuse any error.
            hard = MOST_CANCELLED * float(np.abs(q + self.curved).sum())
            rounding *= min(float(worths.sum()), soft + hard)
            yield place, Minimum(z, pulls, error, size + EPS * (whole + first), rounding)


class _Systems:
    """Newton's equations: the normal ones, until their softness holds the error up."""

    def __init__(self, program: PricedProgram, path: PrimalDual, is_equation: Array) -> None:
        self.program, self.path, self.is_equation = program, path, is_equation
        self.kkt, self.is_row = KKT(program.B, program.J, folds=True), path.which >= path.n
        self.ratio, self.error = 1.0, math.inf  # of the slopes to the moves; the latest

    def adapt(self, slope: float, move: float, gap: float, error: float) -> None:
        if self.kkt.folds and error > max(2 * gap, self.error / 4):
            stiffest = largest(self.path.penalty * self.is_row)
            if stiffest * SOFTNESS > NOTICED * self.ratio:
                self._unfold()
        self.ratio, self.error = slope / move if slope and move else self.ratio, error

    def regularisation(self) -> tuple[float, Array]:
        is_soft = self.is_row if self.kkt.folds else self.is_equation
        return STIFFNESS * self.ratio, SOFTNESS / self.ratio * is_soft

    def factor(self, diagonal: Array, used: Array, softness: Array) -> Product:
        given = np.arange(diagonal.size), diagonal + self.program.ridge, used, softness
        if self.kkt.folds:
            with contextlib.suppress(np.linalg.LinAlgError):
                return self.kkt.factor(*given)
            self._unfold()
        return self.kkt.factor(*given)

    def _unfold(self) -> None:
        self.kkt = KKT(self.program.B, self.program.J)


def _doubt(found: Minimum) -> float:
    return found.error + found.rounding


def _typical(lower: Array, upper: Array) -> float:
    """Return the distance to an end."""
    distances = np.abs(np.append(lower, upper))
    distances = distances[(distances > 0) & (distances < math.inf)]
    return float(np.median(distances)) if distances.size else 0.0


def _scales(rows: PricedRows, curvatures: Array, ends: tuple[Array, Array], slopes: Array) -> Array:
    """A variable without curvature gets the scale at which it moves its rows as the others do."""
    squares: Jacobian = rows.J * rows.J
    columns = np.ones(squares.shape[0]) @ squares
    stiffest = largest((curvatures / columns)[columns > 0])
    is_known = curvatures > SLIGHT * stiffest * columns
    scale = np.where(is_known, curvatures, math.inf) ** -0.5
    if is_known.all():
        return scale
    is_flat, pattern = not some(is_known), (squares > 0) * 1.0
    for _ in range(SWEEPS):
        norms = squares @ scale**2 if some(is_known) else np.ones(squares.shape[0])
        pulls = np.where(norms > 0, 1 / norms, 0) @ squares / ((norms > 0) @ pattern)
        scale = np.where((pulls > 0) & (is_flat | ~is_known), pulls**-0.5, scale)
        if (is_known := scale > 0).all() and not is_flat:
            break
    scale[~is_known] = np.median(scale[is_known]) if some(is_known) else 1.0
    if is_flat:  # a linear program, whose moves and multipliers should be of one size
        norms = np.sqrt(squares @ scale**2)
        prices = (rows.prices * norms)[(rows.prices < math.inf) & (rows.prices * norms > 0)]
        pull = float(np.median(prices)) if prices.size else largest(slopes * scale)
        move = _typical(ends[0] / norms, ends[1] / norms)
        scale *= math.sqrt(move / pull) if move and pull else 1.0
    return np.minimum(scale, curvatures**-0.5)
