"""The slope and curvature of the objective along a line, measured at a length that suits it."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from .._core.smooth import Point, Smooth
from .._core.term import Orthant
from .._core.vectors import EPS, ROUNDINGS, Array, Coefficient, kept_pairs, largest
from .noise import noise_level

BAND = 50.0  # probes aim at this many times the least energy, and may have as many times more
SHORTEST = 1e-4  # of that least energy, for a probe that plainly has not met a kink
SLOPE_SHARE = 1e-4  # where f is straight, a probe is long enough at 1 / this times the energy
MOST_CHANGE = 1e4  # of the length, from one trial to the next
MAX_TRIALS = 50
NARROWEST = 1e-9  # of its distance: the narrowest valley that is searched for
FLATTEST = 1e-18  # curvature in units; a direction flatter than this is lost in rounding
FARTHEST = 1e12  # times max(|x|, 1): where the search for any response at all ends
INFLECTED = 0.1  # of the curvature: how far values stray from a parabola on x^3 or x^4
ABOVE_RESOLUTION = 1e4  # energy, over that of rounding x


class Probe(NamedTuple):
    move: Array
    slope: float  # the first and second derivatives along `move`
    curvature: float
    rise: float  # of the objective over `move`
    change: Array | None  # of the gradient; None under finite differences
    end: Point | None = None  # the lowest point that it evaluated
    is_flat: bool = False  # it went as far as makes sense, and met too little curvature


class Surroundings:
    """The objective near a point, within a cell on which it is smooth.

    The energy of a move s is s'Hs. Probes have at least `energy`.
    """

    def __init__(
        self,
        f: Smooth,
        point: Point,
        orthant: Orthant,
        ridge: Coefficient,
        curvature: float,
        limit: float,
    ) -> None:
        self.limit = limit  # of the test; a decrease has to exceed it to be noticed
        self.f, self.point, self.orthant, self.ridge, self.curvature = (
            f,
            point,
            orthant,
            ridge,
            curvature,
        )
        self.products: deque[tuple[Array, Array]] = deque(maxlen=kept_pairs(point.x.size))
        self.best_gain = 0.0  # that a probe has met with
        self.term_slope = orthant.slope - f.gradient(point)
        known = f.scales(point) if f.differenced else None
        # Never above the Hessian's diagonal, by the Cauchy-Schwarz inequality.
        self.diagonal = np.zeros(point.x.size) if known is None else known**-2.0

    def rise(self, move: Array) -> tuple[float, Point]:
        """Return the change in the objective, and the point reached."""
        there = Point(
            np.minimum(np.maximum(self.point.x + move, self.orthant.lower), self.orthant.upper)
        )
        return self._rise_to(there.aside()), there

    def _rise_to(self, there: Point) -> float:
        move = there.x - self.point.x
        term_rise = move.dot(self.term_slope + self.ridge * move / 2)
        return self.f.value(there) - self.f.value(self.point) + float(term_rise)

    def believe(self, there: Point) -> None:
        """Count a probe's end among the points that the run has seen."""
        gain, blur = -self._rise_to(there), self.blur(there.x - self.point.x)
        if gain > blur:
            self.best_gain = max(self.best_gain, gain - blur)
            if self.f.witness is not None:
                self.f.witness(there)

    def blur(self, move: Array) -> float:
        """Return the rounding in f after a move whose parts are large and cancel."""
        return ROUNDINGS * self.f.precision * float(self.diagonal @ move**2)

    def least_curvature(self, direction: Array, probe: Probe | None = None) -> float:
        """Return the energy at which rounding x does not blur a probe."""
        diagonal = self.diagonal
        if probe is not None and probe.change is not None and probe.curvature > 0:
            diagonal = np.maximum(diagonal, probe.change**2 / probe.curvature)
        rounding = EPS * self.point.x * (direction != 0)
        return max(self.curvature, ABOVE_RESOLUTION * float(diagonal @ rounding**2))

    def room(self, direction: Array) -> float:
        """Return the largest multiple of `direction` that stays in the cell."""
        ends = np.where(direction > 0, self.orthant.upper, self.orthant.lower) - self.point.x
        return float(np.abs(ends / direction).min(initial=math.inf, where=direction != 0))

    def probe(self, direction: Array, length: float) -> Probe | None:
        """Measure along either sense of `direction`, first at `length`. None if that fails."""
        curvature = self.least_curvature(direction)
        stiffness = float(self.diagonal @ direction**2)
        longest = FARTHEST * max(largest(self.point.x), 1) / largest(direction)
        if stiffness:
            longest = min(longest, math.sqrt(curvature / FLATTEST / stiffness))
        senses = [direction, -direction]
        if self.orthant.slope.dot(direction) > 0:
            senses.reverse()
        rooms = [self.room(sense) for sense in senses]
        if rooms[0] < min(length, rooms[1]):
            senses.reverse()
            rooms.reverse()
        found: Probe | None = None
        for sense, room in zip(senses, rooms, strict=True):
            # One side may be a plateau, or lie outside the domain.
            if room and (found is None or (found.is_flat and (found.end is None or not stiffness))):
                found = self._calibrated(sense, length, min(longest, room), curvature) or found
        if found is not None:
            self.note(found)
            # At an inflection, such as that of x^3, one side rises and the other falls.
            discord = abs(found.rise - found.slope - found.curvature / 2) - self.f.noise(
                self.f.value(self.point)
            )
            if (
                found.change is not None
                and not found.is_flat
                and discord > INFLECTED * abs(found.curvature)
            ):
                self.believe(
                    self.rise(
                        -found.move
                        * max(1, BAND * self.limit / (abs(found.curvature) or math.inf)) ** 0.5
                    )[1]
                )
        return found

    def note(self, probe: Probe) -> None:
        if probe.change is not None and probe.curvature > 0 and not probe.is_flat:
            np.maximum(self.diagonal, probe.change**2 / probe.curvature, out=self.diagonal)

    def _calibrated(
        self, direction: Array, t: float, longest: float, curvature: float
    ) -> Probe | None:
        """Lengthen or shorten the probe until f responds with about the energy asked for."""
        least = ROUNDINGS * EPS / largest(direction / np.abs(self.point.x).clip(1e-300))
        t = first = min(max(t, least), longest)
        short, long, weak = 0.0, math.inf, 0.0  # the bracket, and the response at its short end
        too_short = too_long = None
        for _ in range(MAX_TRIALS):
            probe, response = self._measure(t * direction), math.inf
            if probe is not None:
                if t > first and self._is_noise(probe, t / first, curvature):
                    return too_short and too_short._replace(is_flat=True)
                if probe.end is not None:
                    self.believe(probe.end)
                if -self.blur(probe.move) < probe.curvature < -SHORTEST * curvature:
                    return probe._replace(is_flat=True)
                if _has_levelled_off(probe, curvature):
                    return probe._replace(slope=probe.rise, curvature=0.0, is_flat=True)
                blurred = self.least_curvature(direction, probe)
                # Negative curvature is followed until the values show it.
                curvature = max(curvature, blurred, self.limit * (probe.curvature < 0))
                response = _response(probe, curvature, weak)
                if curvature <= response < math.inf and (
                    response <= curvature * BAND**2 or t <= least
                ):
                    return probe
                is_sharp = (
                    blurred == self.curvature and SHORTEST * curvature <= response < curvature
                )
                if is_sharp and _is_plainly_curved(probe):
                    return probe
                if response < curvature and t >= longest:
                    return probe._replace(is_flat=True)
            if response < curvature:
                short, weak, too_short = t, response, probe
            else:
                long, too_long = t, probe if response < math.inf else too_long
            # A jump: noise, or the domain's edge. Or a valley between two plateaus, and narrow.
            is_step = probe is not None and weak < SHORTEST * curvature and too_long is None
            if long < short * (1 + (NARROWEST if is_step else 0.5)):
                break
            factor = math.sqrt(BAND * curvature / response) if response else MOST_CHANGE
            t *= min(max(factor, 1 / MOST_CHANGE), MOST_CHANGE)
            t = min(max(t, least), longest) if short < t < long else math.sqrt(short * long)
        if too_long is None and too_short is not None and short >= MOST_CHANGE * first:
            return too_short._replace(end=None, is_flat=True)  # all the way to an overflow
        return too_long if too_long and abs(too_long.curvature) <= curvature * BAND**3 else None

    def _is_noise(self, probe: Probe, growth: float, curvature: float) -> bool:
        """Tell whether a flat direction responds only because f is rougher far out."""
        surprise = abs(probe.rise - probe.slope - probe.curvature / 2) - abs(probe.curvature)
        if probe.change is None and growth >= MOST_CHANGE:
            surprise = abs(probe.slope) + abs(probe.curvature)
        if not surprise > max(curvature, self.limit) / BAND or probe.end is None:
            return False
        back = (self.point.x - probe.end.x) / BAND
        return noise_level(self.f, probe.end, back) > max(
            surprise / BAND, BAND * self.f.noise(self.f.value(self.point))
        )

    def _measure(self, move: Array) -> Probe | None:
        f, x = self.f, self.point.x
        if f.differenced:
            return self._measure_by_values(move)
        rise, there = self.rise(move)
        if not f.is_finite(there):
            return None
        move = there.x - x
        change = f.gradient(there) - f.gradient(self.point) + self.ridge * move
        return Probe(
            move, float(self.orthant.slope.dot(move)), float(change.dot(move)), rise, change, there
        )

    def _measure_by_values(self, move: Array) -> Probe | None:
        x = self.point.x
        if self.room(-move) >= 1:
            move = (x + move) - x
            (ahead, end), (other, other_end) = self.rise(move), self.rise(-move)
            slope, curvature = (ahead - other) / 2, ahead + other
        else:
            move = (x + move / 2) - x
            (ahead, end), (other, other_end) = self.rise(move), self.rise(2 * move)
            slope, curvature = 2 * ahead - other / 2, other - 2 * ahead
        return (
            Probe(move, slope, curvature, ahead, None, end if ahead <= other else other_end)
            if math.isfinite(curvature)
            else None
        )


def _response(probe: Probe, curvature: float, earlier: float) -> float:
    """Return how strongly f answered; inf if the probe has leapt over something."""
    response = abs(probe.curvature) + SLOPE_SHARE * abs(probe.slope)
    is_wall = probe.rise - probe.slope > BAND * (curvature + abs(probe.curvature))
    has_faded = probe.change is not None and response < SHORTEST * earlier
    return math.inf if is_wall or has_faded else response


def _has_levelled_off(probe: Probe, curvature: float) -> bool:
    """On a tail such as 1 / x, the slope dies out long before it has gained what it promised."""
    is_level = abs(probe.slope + probe.curvature) < SHORTEST * -probe.slope
    return is_level and abs(probe.rise) < SHORTEST * min(-probe.slope, curvature)


def _is_plainly_curved(probe: Probe) -> bool:
    """Across a kink the slope changes by about its own size, however short the move."""
    slope, curvature = abs(probe.slope), probe.curvature
    return (
        probe.change is not None and curvature > 0 and not curvature / BAND < slope < 5 * curvature
    )
