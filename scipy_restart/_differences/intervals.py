"""The difference intervals of f: kept from point to point, and guarded against its noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import filled, some
from .._core.smooth import Point, Smooth
from .._core.vectors import EPS, Array, Coefficient, inner
from .noise import SHORTENING, measure_noise
from .three_point import (
    FIRST_STEP,
    MAX_INTERVALS,
    MOST_CHANGE,
    RESPONSE_BAND,
    SLOPE_SHARE,
    STEP_ULPS,
    StepSearch,
)

DIFFERENCE_OVER_NOISE = 1e2, 1e6  # the range of a second difference, over the noise in f
HEARD = 4  # times the measured noise, which three values can add up to
ODD_SHARE = 0.618  # of a step, for a second opinion that rounding cannot echo
SAME_CURVATURE = 0.05
STAIRS = 300  # steps of a staircase that make it look smooth
SUSPECT = 100  # curvature that grows by this factor as steps shrink may be noise


class Differences(NamedTuple):
    """A parabola along each variable: f changes by first * t + second * t^2 / 2 at t steps."""

    steps: Array
    first: Array
    second: Array  # inf if a value was not finite

    @property
    def response(self) -> Array:
        return np.abs(self.second) + SLOPE_SHARE * np.fmax(np.abs(self.first), 0.0)

    def agrees_with(self, other: Differences) -> Array:
        share = other.steps / self.steps
        miss = abs(share * self.first - other.first) + abs(share**2 * self.second - other.second)
        return miss < SAME_CURVATURE * (np.abs(other.first) + np.abs(other.second))


Measure = Callable[[Point, Array, Array], Differences]  # at a point, for an index, with steps


class Intervals:
    """Keeps each variable's curvature, and from it the steps at which f responds clearly."""

    def __init__(self, f: Smooth, n: int, least_share: float) -> None:
        self.f = f
        self.least_share = least_share  # of x: the precision that it came in
        self.least_step: Coefficient = 0.0
        self.stiffness = np.zeros(n)  # the response over the squared step; 0 if unknown or none
        self.rounding = 0.0  # what rounding x inside of f may add to the noise
        self.curvature = np.zeros(n)  # the second derivative
        # On steps, where longer ones have met only rounding; and the x at which they did.
        self.ceiling: tuple[Array, Array] | None = None
        self.widest = (f.upper - f.lower) / 2
        self.steps: Array | None = None
        self.calm = np.full(n, np.inf), np.zeros(n)  # the least stiffness of late, and its step
        self.first_value: float | None = None
        self.promise = math.inf  # the decrease that the latest differences had in sight

    def scales(self) -> Array:
        return self.stiffness**-0.5

    def least_steps(self, x: Array) -> Array:
        return np.maximum(STEP_ULPS * self.least_share * np.abs(x), self.least_step)

    def size(self, value: float) -> float:
        """Return the size of f without any constant that was added to it."""
        assert self.first_value is not None
        if not value:
            return self.promise if self.promise < math.inf else 0.0
        return min(abs(value), abs(self.first_value - value) + self.promise)

    def noise(self, point: Point) -> float:
        value, size = self.f.value(point), self.size(self.f.value(point))
        return self.f.noise(value or size) + self.rounding

    def target(self, point: Point) -> float:
        """Return the response that balances noise against the third derivative."""
        noise = self.noise(point)
        ratio = (self.size(self.f.value(point)) / noise) ** 0.4 if noise else 0.0
        return noise * min(max(ratio, DIFFERENCE_OVER_NOISE[0]), DIFFERENCE_OVER_NOISE[1])

    def forward_steps(self, point: Point) -> Array:
        assert self.steps is not None
        steps = np.minimum(2 * math.sqrt(self.noise(point)) * self.scales(), self.steps)
        return np.maximum(steps, self.least_steps(point.x))

    def calibrate(
        self, point: Point, index: Array, measure: Measure, least_step: Coefficient
    ) -> Array:
        """Return the slopes of the variables in `index`, from steps that are tried until right."""
        x, slopes, self.least_step = point.x, np.zeros(point.x.size), least_step
        if self.first_value is None:
            self.first_value = self.f.value(point)
        # That was measured where f may have been far steeper.
        size = self.size(self.f.value(point))
        self.rounding = min(self.rounding, size / DIFFERENCE_OVER_NOISE[0] ** 2)
        least, most = self.least_steps(x), self.widest
        if self.ceiling is not None:
            ceiling, met_at = self.ceiling
            ceiling[np.abs(x - met_at) > MOST_CHANGE * ceiling] = np.inf
            most = np.minimum(most, np.maximum(ceiling, least))
        if self.steps is None:
            self.steps = np.maximum(FIRST_STEP, MOST_CHANGE * least)
        elif target := self.target(point):
            self.steps = np.where(self.stiffness, math.sqrt(target) * self.scales(), self.steps)
        search = StepSearch(self.steps, x, least, most, self.f.region.radius)
        steps = self.steps = search.steps
        first_steps, promises, is_rough = steps.copy(), np.zeros(x.size), np.zeros(x.size, bool)
        for attempt in range(MAX_INTERVALS):  # noqa: B007
            found = measure(point, index, steps[index])
            response, is_finite = found.response, np.isfinite(found.second)
            slopes[index] = found.first / found.steps
            self.curvature[index] = found.second / (squares := found.steps**2)
            self.stiffness[index] = np.fmax(response / squares, 0.0)
            promises[index] = np.fmax(found.first**2 / response, 0.0)
            if (lost := index[~is_finite]).size:
                is_rough[lost] = True
                self.curvature[lost] = self.stiffness[lost] = promises[lost] = 0
            self.promise = float(promises.sum())
            if self._found_noise(point):
                search.short[:], search.long[:] = 0, np.inf
            aim = self.target(point) or np.where(is_finite & (response > 0), response, 1)
            miss = response / aim
            if level := self.f.measured_noise.level:  # a response within the noise is none
                miss = np.where(
                    response > HEARD * level, miss, np.minimum(miss, RESPONSE_BAND[0] / 2)
                )
            index = search.revise(index, miss, ~is_rough[index])
            if not index.size:
                break
        if attempt and some(grown := (steps >= MOST_CHANGE * first_steps) & (self.stiffness > 0)):
            self._verify(point, grown.nonzero()[0], slopes, measure)
        ulps = EPS * np.abs(x)
        rounding = inner(ulps, np.abs(slopes) + self.stiffness * ulps)
        self.rounding = rounding if rounding < math.inf else 0.0
        return slopes

    def _verify(self, point: Point, index: Array, slopes: Array, measure: Measure) -> None:
        """Check that steps which had to grow a long way met a parabola, and not rounding."""
        assert self.steps is not None
        steps = self.steps[index]
        known = Differences(steps, slopes[index] * steps, self.curvature[index] * steps**2)
        index = index[~known.agrees_with(measure(point, index, ODD_SHARE * steps))]
        if not index.size:
            return
        # A staircase looks smooth from farther off. Rounding that grows with x never does.
        steps = np.minimum(STAIRS * self.steps, np.minimum(self.widest, self.f.region.radius))[
            index
        ]
        wide = measure(point, index, steps)
        is_stairs = wide.agrees_with(measure(point, index, ODD_SHARE * steps))
        if is_stairs.any():
            move = np.zeros(slopes.size)
            move[index] = steps * is_stairs
            self.f.assume(measure_noise(self.f, point, self.f.inward(point.x, move)))
        slopes[index] = np.where(is_stairs, wide.first / steps, 0)
        self.stiffness[index] = np.where(is_stairs, wide.response / steps**2, 0)
        self.curvature[index] = 0
        unused = index[~is_stairs]
        ceiling, met_at = self.ceiling = self.ceiling or (filled(slopes, np.inf), 0 * point.x)
        met_at[unused] = point.x[unused]
        ceiling[unused] = self.steps[unused] = self.steps[unused] / MOST_CHANGE**2

    def _found_noise(self, point: Point) -> bool:
        """Measure the noise if shorter steps keep finding more curvature, as they do in noise."""
        assert self.steps is not None
        f, (stiffness, steps) = self.f, self.calm
        is_suspect = (self.stiffness > SUSPECT * stiffness) & (self.steps < steps)
        is_reset = (self.stiffness > 0) & (is_suspect | (self.stiffness < stiffness))
        stiffness = np.where(is_reset, self.stiffness, stiffness)
        self.calm = stiffness, np.where(is_reset, self.steps, steps)
        if not some(is_suspect):
            return False
        return f.assume(measure_noise(f, point, f.inward(point.x, SHORTENING * steps * is_suspect)))
