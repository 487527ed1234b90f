"""Directional derivatives of the objective, by probes whose length suits each direction."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import clip, filled, is_array, least, masked, minimum, some, where
from .._core.smooth import DEVIATIONS, Differenced, Point, Smooth
from .._core.term import Orthant
from .._core.vectors import (
    EPS,
    ROUNDINGS,
    TINY,
    Array,
    Coefficient,
    Product,
    coincide,
    inner,
    largest,
    norm,
)

BAND = 50.0  # probes aim at this many times the target, and may have as many times more
WEAKEST_PROBE = 1e-4  # of the target, for a probe that plainly has not met a kink
STRAIGHT_SHARE = 1e-4  # where f is straight, a probe is long enough at 1 / this times the target
MOST_STRETCH = 1e4  # of the length, from one trial to the next
MAX_LENGTHS = 50
NARROWEST = 1e-9  # of its distance: the narrowest valley that is searched for
ABOVE_RESOLUTION = 1e4  # s'Hs of a probe, over that of rounding x
PLAIN = 0.1  # of the curvature: how far the values may be from the parabola that gradients give
TOO_SHORT = 10  # a product is measured again if its probe should have been this much longer


class Probe(NamedTuple):
    move: Array
    slope: float  # the first and second derivatives along `move`
    curvature: float
    rise: float  # of the objective over `move`
    change: Array | None  # of the gradient; None under finite differences
    end: Point  # the lowest point that it evaluated
    is_flat: bool = False  # it met too little curvature within the trust region


class Stakes(NamedTuple):
    """The sizes, in the units of f, that probes go by."""

    target: float  # the least s'Hs of a probe s
    limit: float  # of the test; a decrease has to exceed it to be noticed
    size: float  # of the objective or its descent


class Neighbourhood:
    """The objective near a point, within an orthant on which it is smooth.

    Probes keep to a trust region. In the scaling of the Hessian's diagonal, its radius is the
    length of x, or the move that would change f by its own size if nothing cancelled.
    """

    def __init__(
        self,
        f: Smooth,
        point: Point,
        orthant: Orthant,
        ridge: Coefficient,
        stakes: Stakes,
        on_lower: Callable[[Point], None] | None = None,
    ) -> None:
        self.on_lower = on_lower
        self.f, self.point, self.orthant, self.ridge = f, point, orthant, ridge
        self.target, self.limit, self.size = stakes
        self.is_central = True  # values are taken on both sides, where there is room
        self.best_gain = 0.0  # that a probe has met with
        self.has_walls = some(orthant.lower != -math.inf) or some(orthant.upper != math.inf)
        self.scale = f.scales(point) if isinstance(f, Differenced) else None
        self.doubt = f.slope_errors()

    @cached_property
    def term_slope(self) -> Array:
        return self.orthant.slope - self.f.gradient(self.point)

    @cached_property
    def diagonal(self) -> Array:
        """Never above the Hessian's diagonal, by the Cauchy-Schwarz inequality."""
        return filled(self.point.x, 0.0) if self.scale is None else self.scale**-2.0

    def rise(self, move: Array) -> tuple[float, Point]:
        """Return the change in the objective, and the point reached."""
        _, lower, upper = self.orthant
        there = Point(clip(self.point.x + move, lower, upper))
        return self._rise_to(there), there

    def rises(self, moves: Array, with_gradients: bool = False) -> tuple[Array, Array, list[Point]]:
        """Do the same for each row. Return the changes, the moves as rounded, and the points."""
        f, x, (_, lower, upper) = self.f, self.point.x, self.orthant
        ends = clip(x + moves, lower, upper) if self.has_walls else x + moves
        points, values, moves = list(map(Point, ends)), [], ends - x
        for there in points:
            values.append(f.probed_value(there))
            if with_gradients and math.isfinite(values[-1]):
                f.gradient(there)
        rises = np.array(values) - f.value(self.point) + moves.dot(self.term_slope)
        if some(self.ridge):
            rises += (moves * moves * self.ridge).sum(axis=1) / 2
        return rises, moves, points

    def probe_all(self, moves: Array) -> tuple[Any, Array]:
        """Return probes whose fields have a row for each move, and which of them are plain.

        A plain one has about the right length, and its values agree with its gradients.
        """
        rises, moves, points = self.rises(moves, with_gradients=True)
        g = self.f.gradient(self.point)
        changes = np.array([g * math.nan if p.g is None else p.g for p in points]) - g
        if some(self.ridge):
            changes += self.ridge * moves
        slopes, curvatures = moves.dot(self.orthant.slope), (moves * changes).sum(axis=1)
        is_plain = np.abs(rises - slopes - curvatures / 2) <= PLAIN * curvatures
        is_plain &= (curvatures >= self.target) & (curvatures <= BAND**2 * self.target)
        self.note_all(changes[is_plain], curvatures[is_plain])
        blurred = np.maximum(self.rounding(moves) / PLAIN**2, self.least_curvature())
        is_plain &= curvatures >= blurred
        for i in (rises < 0).nonzero()[0]:
            self.notice(points[i])
        return Probe(moves, slopes, curvatures, rises, changes, points), is_plain  # type: ignore[arg-type]

    def bars(self, moves: Array, scale: Array) -> Array:
        """Tell which rows would leave the orthant, or by these scales the trust region."""
        scaled = moves / scale
        is_inside = (scaled * scaled).sum(axis=1) <= max(self.size, BAND**3 * self.target)
        if self.f.reach(moves) < 1:
            is_inside[:] = False
        if is_array(self.doubt):
            is_inside &= self.blur(moves) <= BAND * self.target
        return ~(is_inside & (self.rooms(moves) >= 1) if self.has_walls else is_inside)

    def _rise_to(self, there: Point) -> float:
        move = there.x - self.point.x
        term_rise = inner(move, self.term_slope + self.ridge * move / 2)
        return self.f.probed_value(there) - self.f.value(self.point) + term_rise

    def notice(self, there: Point) -> None:
        """Pass on a probe's end, if it is clearly lower."""
        gain = -self._rise_to(there)
        if gain > 0 and (gain := gain - self.rounding(there.x - self.point.x)) > 0:
            self.best_gain = max(self.best_gain, gain)
            if self.on_lower is not None:
                self.on_lower(there)

    def noise(self) -> float:
        return self.f.noise(self.f.value(self.point))

    def rounding(self, move: Array) -> Any:
        """Return the rounding in f after a move whose parts are large and cancel; or after each."""
        squares = move * move
        terms = inner(squares, self.diagonal) if move.ndim == 1 else squares.dot(self.diagonal)
        return ROUNDINGS * self.f.precision * terms + self.blur(move)

    def blur(self, move: Array) -> Any:
        """Return the error in the slope along a move, or along each."""
        if not is_array(self.doubt):
            return 0.0
        errors = move * self.doubt
        return DEVIATIONS * (norm(errors) if move.ndim == 1 else np.linalg.norm(errors, axis=1))

    def room(self, direction: Array) -> float:
        """Return the largest multiple of `direction` that stays in the orthant."""
        return least(self._reaches(direction)) if self.has_walls else math.inf

    def rooms(self, directions: Array) -> Array:
        """Do the same for each row."""
        if not self.has_walls:
            return np.full(len(directions), math.inf)
        return self._reaches(directions).min(axis=1)

    def _reaches(self, direction: Array) -> Array:
        x, (_, lower, upper) = self.point.x, self.orthant
        ends = where(direction > 0.0, upper - x, lower - x)
        return where(direction != 0.0, abs(ends / direction), math.inf)

    def trusted(self, direction: Array) -> float:
        """Return the largest multiple of `direction` in the trust region, as far as it is known."""
        x, length2 = self.point.x, inner(self.diagonal, direction**2)
        radius2 = max(self.size, BAND**3 * self.target, inner(self.diagonal, x**2))
        farthest = self.f.reach(direction)
        if blur := self.blur(direction):  # where f is flat, a longer probe would measure only that
            farthest = min(farthest, BAND * self.target / blur)
        return min(farthest, math.sqrt(radius2 / length2)) if length2 else farthest

    def least_curvature(self, direction: Array | None = None, probe: Probe | None = None) -> float:
        """Return the s'Hs at which rounding x does not blur a probe; by default, any probe."""
        diagonal = self.diagonal
        if probe is not None and probe.change is not None and probe.curvature > 0:
            diagonal = np.maximum(diagonal, probe.change**2 / probe.curvature)
        moved = self.point.x if direction is None else self.point.x * (direction != 0)
        return max(self.target, ABOVE_RESOLUTION * inner(diagonal, (EPS * moved) ** 2))

    def explains(self, residual: Array, decrease: float) -> bool:
        """Tell whether no single variable promises much more than this, on the curvature seen."""
        x, (_, lower, upper) = self.point.x, self.orthant
        if not some(is_much := residual * residual > 2 * decrease * self.diagonal):
            return True
        room = np.where(residual > 0, x - lower, upper - x)
        return not some(is_much & (np.abs(residual) * room > decrease))

    def note(self, probe: Probe) -> None:
        if probe.change is not None and probe.curvature > 0 and not probe.is_flat:
            np.maximum(self.diagonal, probe.change**2 / probe.curvature, out=self.diagonal)

    def note_all(self, changes: Array, curvatures: Array) -> None:
        shown = (changes * changes / curvatures[:, None]).max(axis=0, initial=0)
        np.maximum(self.diagonal, shown, out=self.diagonal)

    def note_if_sharp(self, changes: Array, curvatures: Array) -> bool:
        """Note steps of the run as probes, unless rounding x blurs one of them."""
        before = self.diagonal.copy()
        self.note_all(changes, curvatures)
        if is_blurred := some(curvatures < self.least_curvature()):
            self.diagonal = before
        return not is_blurred

    def probe(self, direction: Array, length: float) -> Probe | None:
        """Measure along either sense of `direction`, first at `length`. None if that fails."""
        target, longest = self.least_curvature(direction), self.trusted(direction)
        senses = [(sense, self.room(sense)) for sense in (direction, -direction)]
        if self.orthant.slope.dot(direction) > 0:
            senses.reverse()
        if senses[0][1] < min(length, senses[1][1]):
            senses.reverse()
        # One side may lie outside the domain, or end at a cliff.
        tries = [(*senses[0], True)] * isinstance(self.f, Differenced) + [
            (*s, False) for s in senses
        ]
        for sense, room, self.is_central in tries:
            found = self._calibrated(sense, length, min(longest, room), target) if room else None
            self.is_central = True
            if found is not None:
                self.note(found)
                return found
        return None

    def _calibrated(
        self, direction: Array, t: float, longest: float, target: float
    ) -> Probe | None:
        """Lengthen or shorten the probe until f responds about as strongly as asked."""
        shortest = ROUNDINGS * EPS / largest(direction / np.abs(self.point.x).clip(TINY))
        lengths = _Lengths(t, shortest, longest)
        for _ in range(MAX_LENGTHS):
            probe, response = self.measure(lengths.t * direction), math.inf
            if probe is not None:
                self.notice(probe.end)
                if self._is_flat(probe, target):
                    return probe._replace(is_flat=True)
                blurred = self.least_curvature(direction, probe)
                # Negative curvature is followed until the values show it.
                target = max(target, blurred, self.limit * (probe.curvature < 0))
                response = _response(probe, target, lengths.weak)
                is_sharp = blurred == self.target and WEAKEST_PROBE * target <= response < target
                if lengths.suits(response, target) or (is_sharp and _is_plainly_curved(probe)):
                    return probe
                if response < target and lengths.t >= longest:
                    return probe._replace(is_flat=True)
            if not lengths.revise(probe, response, target):
                break
        return lengths.nearest(target)

    def _is_flat(self, probe: Probe, target: float) -> bool:
        """Tell whether f ignores the direction, or curves downwards by rounding alone."""
        is_unused = probe.change is not None and not (probe.slope or probe.change.any())
        return is_unused or -self.rounding(probe.move) < probe.curvature < -WEAKEST_PROBE * target

    def measure(self, move: Array) -> Probe | None:
        """Return the derivatives over just this move, or None if they are not finite."""
        f, x = self.f, self.point.x
        if isinstance(f, Differenced):
            return self._measure_by_values(move)
        rise, there = self.rise(move)
        if not f.is_finite(there):
            return None
        move = there.x - x
        change = f.gradient(there) - f.gradient(self.point) + self.ridge * move
        slope = float(self.orthant.slope.dot(move))
        return Probe(move, slope, float(change.dot(move)), rise, change, there)

    def _measure_by_values(self, move: Array) -> Probe | None:
        x = self.point.x
        if self.is_central and self.room(-move) >= 1:
            move = (x + move) - x
            (ahead, end), (other, other_end) = self.rise(move), self.rise(-move)
            slope, curvature = (ahead - other) / 2, ahead + other
        else:
            move = (x + move / 2) - x
            (ahead, end), (other, other_end) = self.rise(move), self.rise(2 * move)
            slope, curvature = 2 * ahead - other / 2, other - 2 * ahead
        if not math.isfinite(curvature):
            return None
        return Probe(move, slope, curvature, ahead, None, end if ahead <= other else other_end)

    def hessian_product(self, free: Array, scale: Array, tries: int = 2) -> Product:
        """Return the product with the free variables' Hessian, by a difference of gradients."""
        f, x = self.f, self.point.x
        reach = max(math.sqrt(self.target), 1e3 * f.precision * largest(masked(x, free) / scale))
        # The probes start a little inside the bounds, so that they can go either way.
        margin = minimum(masked(reach * scale, free), f.region.radius)
        margin = minimum(margin, (f.upper - f.lower) / 2, overwrite=True)
        inside = clip(x, f.lower + margin, f.upper - margin)
        base = self.point if coincide(inside, x) else f.near(inside)
        self.scale = scale  # `diagonal` follows it, as no probe has asked for that yet

        def dot(v: Array) -> Array:
            if not f.is_finite(base):
                return v * math.nan
            t = min(reach / largest(v / scale), f.reach(v))
            for tries_left in reversed(range(tries)):
                there = f.near(base.x + t * v)
                f.probed_value(there)
                if not f.is_finite(there):
                    return v * math.nan
                product = masked((f.gradient(there) - f.gradient(base)) / t + self.ridge * v, free)
                # Along a flat direction the gradient's noise would swamp so short a probe.
                stretch = reach / t / math.sqrt(abs(inner(v, product)) or TINY)
                if stretch < TOO_SHORT or not tries_left:
                    break
                longer = min(t * min(stretch, MOST_STRETCH), self.room(v), self.trusted(v))
                if longer < TOO_SHORT * t:
                    break
                t = longer
            return product

        return dot


class _Lengths:
    """Brackets the length `t` of one probe."""

    short, long, weak = 0.0, math.inf, 0.0  # the bracket, and the response at its short end
    too_short: Probe | None = None
    too_long: Probe | None = None

    def __init__(self, t: float, shortest: float, longest: float) -> None:
        self.shortest, self.longest = shortest, longest
        self.t = self.first = min(max(t, shortest), longest)

    def suits(self, response: float, target: float) -> bool:
        is_mild = response <= target * BAND**2 or self.t <= self.shortest
        return target <= response < math.inf and is_mild

    def revise(self, probe: Probe | None, response: float, target: float) -> bool:
        """Choose the next length; tell whether the bracket is still open."""
        if response < target:
            self.short, self.weak, self.too_short = self.t, response, probe
        else:
            self.long, self.too_long = self.t, probe if response < math.inf else self.too_long
        # A jump: noise, or the domain's edge. Or a valley between two plateaus, and narrow.
        is_step = probe is not None and self.weak < WEAKEST_PROBE * target and not self.too_long
        if self.long < self.short * (1 + (NARROWEST if is_step else 0.5)):
            return False
        if self.short > 0 and self.long < math.inf:  # f is no parabola, so guesses would bounce
            self.t = math.sqrt(self.short * self.long)
        else:
            factor = math.sqrt(BAND * target / response) if response else MOST_STRETCH
            t = self.t * min(max(factor, 1 / MOST_STRETCH), MOST_STRETCH)
            self.t = min(max(t, self.shortest), self.longest)
        return True

    def nearest(self, target: float) -> Probe | None:
        """Return the probe that has to do, where no length suited."""
        if self.too_long:
            return self.too_long if abs(self.too_long.curvature) <= target * BAND**3 else None
        if self.too_short and self.short >= MOST_STRETCH * self.first:
            return self.too_short._replace(is_flat=True)  # all the way to an overflow
        return None


def _response(probe: Probe, target: float, earlier: float) -> float:
    """Return how strongly f answered; inf if the probe has leapt over something."""
    response = abs(probe.curvature) + STRAIGHT_SHARE * abs(probe.slope)
    is_wall = probe.rise - probe.slope > BAND * (target + abs(probe.curvature))
    has_faded = probe.change is not None and response < WEAKEST_PROBE * earlier
    return math.inf if is_wall or has_faded else response


def _is_plainly_curved(probe: Probe) -> bool:
    """Across a kink the slope changes by about its own size, however short the move."""
    slope, curvature = abs(probe.slope), probe.curvature
    is_like_a_kink = curvature / BAND < slope < 5 * curvature
    return probe.change is not None and curvature > 0 and not is_like_a_kink
