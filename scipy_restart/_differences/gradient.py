"""Gradients by finite differences that stay inside the bounds."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import DOUBLE, clip
from .._core.outcome import Halt, Outcome
from .._core.separable import Separable
from .._core.smooth import Differenced, Noise, Point
from .._core.vectors import CLEAR, EPS, ROUNDINGS, Array, Coefficient, largest
from .._objectives.function import UserCall, UserFunction
from .intervals import Differences, Intervals
from .three_point import IMAGINARY_STEP, derivatives, nodes, shifted_copies
from .workers import Map, in_turn

MOST_FORWARD = 3  # gradients in a row; then the curvatures behind their steps are out of date
CLEAR_OF_BIAS = 1e6  # squared scaled slopes, over the noise, at which forward errors are 0.1%


class Differencing(NamedTuple):
    """The user's choices."""

    method: str
    absolute_step: Coefficient | None
    relative_step: Coefficient | None
    workers: Any


class ValuesOnly(UserFunction):
    """A function without a gradient. As it stands, it takes complex steps."""

    def __init__(
        self, call: UserCall, box: Separable, maxfun: float, choices: Differencing
    ) -> None:
        super().__init__(call, box, maxfun)
        self.choices = choices
        self.chooses_step = choices.absolute_step is None and choices.relative_step is None
        self.map: Map = in_turn
        n = call.layout.size * (2 if call.layout.is_complex else 1)
        self.lowers, self.uppers = box.lower + np.zeros(n), box.upper + np.zeros(n)
        self.movable = (self.lowers < self.uppers).nonzero()[0]

    def map_through(self, map: Map) -> None:
        self.map = map

    def reported_gradient(self, g: Array) -> Array:
        return np.where(self.lowers < self.uppers, g, np.nan)

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            self.value(point)
        if point.g is None:
            point.g = self._difference(point)
        return point.g

    def _given_steps(self, x: Array) -> Array:
        size, choices = np.abs(x), self.choices
        steps = choices.absolute_step
        if choices.relative_step is not None:
            steps = choices.relative_step * np.maximum(size, 1)
        assert steps is not None
        return np.maximum(steps, 4 * EPS * size)

    def _values(self, x: Array, index: Array, targets: Array) -> Array:
        """Return f at copies of x that each have one entry replaced."""
        self.spend(index.size)
        self.latest, points = None, shifted_copies(x, index.tolist(), targets.tolist())
        try:
            values = self.map(self.call.shortest(), points)
        except KeyboardInterrupt:
            self.nfev -= sum(1 for _ in points)
            raise
        if len(values) < index.size:
            self.nfev -= index.size - len(values)
            raise Halt(Outcome.MAXTIME)
        if self.first_values is None and {*map(type, values)} <= {float, DOUBLE.type}:
            return np.array(values)
        return np.array([self.read_scalar(value) for value in values], complex)

    def _difference(self, point: Point) -> Array:
        x, index, g = point.x, self.movable, np.zeros(point.x.size)
        if not math.isfinite(self.value(point)):
            return g + np.nan
        steps = IMAGINARY_STEP if self.chooses_step else self._given_steps(x)[index]
        g[index] = self._values(x.astype(complex), index, x[index] + 1j * steps).imag / steps
        self.njev += 1
        return g


class DifferencedFunction(ValuesOnly, Differenced):
    """Central differences keep the steps right; forward ones, at half the cost, serve between."""

    def __init__(
        self, call: UserCall, box: Separable, maxfun: float, choices: Differencing, precision: float
    ) -> None:
        super().__init__(call, box, maxfun, choices)
        self.method = choices.method
        self.intervals = Intervals(self, self.lowers.size, precision)
        self.calibrated: Point | None = None  # where the intervals were last fitted
        self.was_misled = False
        self.forwards = MOST_FORWARD  # gradients since the last central one

    def assume(self, noise: Noise) -> bool:
        """Where shape has passed for noise, the intervals have been too long."""
        before, is_more = self.noise(noise.size), super().assume(noise)
        self.was_misled |= before > CLEAR * self.noise(noise.size)
        return is_more

    def sharpen(self, point: Point) -> bool:
        if point.is_sharp and not self.was_misled:
            return False
        self.method, self.was_misled = "3-point", False
        point.g = self._difference(point)
        return True

    def straighten(self, point: Point) -> None:
        g, index = self.gradient(point).copy(), self.movable
        found = self._central(point, index, np.full(index.size, self.region.radius))
        rounding = self.noise(abs(self.value(point))) + ROUNDINGS * EPS * np.abs(found.first)
        is_straight = np.abs(found.second) <= CLEAR * rounding
        g[index] = np.where(is_straight, found.first / found.steps, g[index])
        point.g, point.is_sharp = g, point.is_sharp or bool(is_straight.all())

    def scales(self, point: Point) -> Array | None:
        if self.calibrated is not point:
            self._calibrate(point)
        return self.intervals.scales()

    def _calibrate(self, point: Point) -> Array:
        # The user may know of noise below their steps.
        least = 0.0 if self.chooses_step else self._given_steps(point.x)
        slopes = self.intervals.calibrate(point, self.movable, self._central, least)
        self.calibrated = point
        return slopes

    def _difference(self, point: Point) -> Array:
        x, index, g = point.x, self.movable, np.zeros(point.x.size)
        if not math.isfinite(self.value(point)):
            return g + np.nan
        if not self._try_forward(point, g):
            if self.chooses_step:
                g = self._calibrate(point)
            else:
                found = self._central(point, index, self._given_steps(x)[index])
                g[index] = found.first / found.steps
            self.forwards, point.is_sharp = 0, True
        self.njev += 1
        self._foresee(point, g)
        return g

    def _foresee(self, point: Point, g: Array) -> None:
        """Make the next gradient a central one if forward errors would begin to matter."""
        if self.chooses_step and self.method == "2-point" and self.forwards < MOST_FORWARD:
            stiffness, slopes = self.intervals.stiffness, self.box.residual(point.x, g)
            promise = (slopes * slopes / stiffness)[stiffness > 0].sum()
            if promise < CLEAR_OF_BIAS * self.intervals.noise(point):
                self.forwards = MOST_FORWARD

    def _try_forward(self, point: Point, g: Array) -> bool:
        """Fill in forward differences, unless central ones are due."""
        if self.method != "2-point" or (self.chooses_step and self.forwards >= MOST_FORWARD):
            return False
        x, index = point.x, self.movable
        steps = self.intervals.forward_steps(point) if self.chooses_step else self._given_steps(x)
        here, steps = x[index], steps[index]
        target = here + steps
        if self.box.has_box:
            lower, upper = self.lowers[index], self.uppers[index]
            is_up = upper - here >= np.minimum(steps, here - lower)
            target = clip(np.where(is_up, target, here - steps), lower, upper)
        rise, steps = self._values(x, index, target).real - self.value(point), target - here
        g[index] = rise / steps - self.intervals.curvature[index] * steps / 2
        self.forwards += 1
        return 0 < largest(rise) < math.inf

    def _central(self, point: Point, index: Array, steps: Array) -> Differences:
        """Return parabolas through x, one-sided at a bound."""
        x, here = point.x, point.x[index]
        first, second = nodes(here, steps, self.lowers[index], self.uppers[index])
        values = self._values(x, np.concatenate([index] * 2), np.concatenate([first, second])).real
        rise_a, rise_b = values.reshape(2, -1) - self.value(point)
        a, b = first - here, second - here
        slopes, curvatures = derivatives(a, rise_a, b, rise_b)
        if not math.isfinite(slopes.dot(curvatures)):  # at the domain's edge, one side has to do
            is_whole = np.isfinite(slopes) & np.isfinite(curvatures)
            one_sided = np.where(np.isfinite(rise_a), rise_a / a, rise_b / b)
            slopes = np.where(is_whole, slopes, one_sided)
            curvatures = np.where(is_whole, curvatures, np.inf)
        return Differences(steps, slopes * steps, curvatures * steps**2)
