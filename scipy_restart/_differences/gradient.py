"""Gradients by finite differences that stay inside the bounds."""

from __future__ import annotations

import math
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from .._core.deadline import is_late
from .._core.outcome import Halt, Outcome
from .._core.smooth import Point
from .._core.vectors import EPS, Array, Coefficient, largest
from .._objectives.function import UserCall, UserFunction
from .._terms.separable import Separable
from .intervals import Differences, Intervals
from .three_point import IMAGINARY_STEP, derivatives, nodes

MOST_FORWARD = 3  # gradients in a row; then the curvatures behind their steps are out of date
CLEAR_OF_BIAS = 1e6  # squared scaled slopes, over the noise, at which forward errors are 0.1%


class Differencing(NamedTuple):
    """The user's choices."""

    method: str
    absolute_step: Coefficient | None
    relative_step: Coefficient | None
    workers: Any


class DifferencedFunction(UserFunction):
    """Central differences keep the steps right; forward ones, at half the cost, serve between."""

    def __init__(
        self, call: UserCall, box: Separable, maxfun: float, choices: Differencing, precision: float
    ) -> None:
        super().__init__(call, box, maxfun)
        self.choices = choices
        self.method = choices.method
        self.differenced = self.method != "cs"
        self.chooses_step = choices.absolute_step is None and choices.relative_step is None
        self.map: Callable[..., Iterable[Any]] = map
        n = call.layout.size * (2 if call.layout.is_complex else 1)
        self.lowers, self.uppers = np.broadcast_to(box.lower, n), np.broadcast_to(box.upper, n)
        self.movable = np.flatnonzero(self.lowers < self.uppers)
        self.intervals = Intervals(self, n, precision)
        self.calibrated: Point | None = None  # where the intervals were last fitted
        self.forwards = MOST_FORWARD  # gradients since the last central one

    def start_workers(self, resources: ExitStack) -> None:
        workers = self.choices.workers
        if callable(workers):
            self.map = workers
        elif workers not in (None, 1):
            pool = multiprocessing.Pool(None if workers == -1 else int(workers))
            self.map = resources.enter_context(pool).map

    def reported_gradient(self, g: Array) -> Array:
        return np.where(self.lowers < self.uppers, g, np.nan)

    def sharpen(self, point: Point) -> bool:
        if not self.differenced or point.cached("central"):
            return False
        self.method = "3-point"
        point.g = self._difference(point)
        return True

    def scales(self, point: Point) -> Array | None:
        if not self.differenced:
            return None
        if self.calibrated is not point:
            self._calibrate(point)
        return self.intervals.scales()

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

    def _calibrate(self, point: Point) -> Array:
        if not self.chooses_step:  # the user may know of noise below their steps
            self.intervals.least_step = self._given_steps(point.x)
        slopes = self.intervals.calibrate(point, self.movable, self._central)
        self.calibrated = point
        return slopes

    def _difference(self, point: Point) -> Array:
        x, index, g = point.x, self.movable, np.zeros(point.x.size)
        if not math.isfinite(self.value(point)):
            return g + np.nan
        if self.method == "cs":
            steps = IMAGINARY_STEP if self.chooses_step else self._given_steps(x)[index]
            g[index] = self._values(x.astype(complex), index, x[index] + 1j * steps).imag / steps
        elif not self._try_forward(point, g):
            if self.chooses_step:
                g = self._calibrate(point)
            else:
                found = self._central(point, index, self._given_steps(x)[index])
                g[index] = found.first / found.steps
            self.forwards = 0
            point.recall("central", lambda: True)
        self.njev += 1
        self._foresee(point, g)
        return g

    def _foresee(self, point: Point, g: Array) -> None:
        """Make the next gradient a central one if forward errors would begin to matter."""
        if self.chooses_step and self.differenced:
            scaled = (self.box.residual(point.x, g) * self.intervals.scales())[
                self.intervals.stiffness > 0
            ]
            if scaled.dot(scaled) < CLEAR_OF_BIAS * self.intervals.noise(point):
                self.forwards = MOST_FORWARD

    def _try_forward(self, point: Point, g: Array) -> bool:
        """Fill in forward differences, unless central ones are due."""
        if self.method != "2-point" or (self.chooses_step and self.forwards >= MOST_FORWARD):
            return False
        x, index = point.x, self.movable
        steps = (
            self.intervals.forward_steps(point) if self.chooses_step else self._given_steps(x)
        )[index]
        here = x[index]
        above, below = self.uppers[index] - here, here - self.lowers[index]
        up = (above >= steps) | (above >= below)
        target = np.clip(here + np.where(up, steps, -steps), self.lowers[index], self.uppers[index])
        rise = self._values(x, index, target).real - self.value(point)
        g[index] = rise / (target - here) - self.intervals.curvature[index] * (target - here) / 2
        self.forwards += 1
        return 0 < largest(rise) < math.inf

    def _central(self, point: Point, index: Array, steps: Array) -> Differences:
        """Return parabolas through x, one-sided at a bound."""
        x, here = point.x, point.x[index]
        first, second = nodes(here, steps, self.lowers[index], self.uppers[index])
        values = self._values(x, np.tile(index, 2), np.concatenate([first, second])).real
        rise_a, rise_b = values.reshape(2, -1) - self.value(point)
        a, b = first - here, second - here
        slopes, curvatures = derivatives(a, rise_a, b, rise_b)
        # At the edge of the domain, one side has to do.
        is_whole = np.isfinite(slopes) & np.isfinite(curvatures)
        slopes = np.where(is_whole, slopes, np.where(np.isfinite(rise_a), rise_a / a, rise_b / b))
        return Differences(steps, slopes * steps, np.where(is_whole, curvatures * steps**2, np.inf))

    def _values(self, x: Array, index: Array, targets: Array) -> Array:
        """Return f at copies of x that each have one entry replaced."""

        def points() -> Iterator[Array]:
            for i, target in zip(index, targets, strict=True):
                shifted = x.copy()
                shifted[i] = target
                yield shifted

        self.spend(index.size)
        self.latest = None
        if self.map is not map:
            values = list(self.map(self.call, points()))
            if len(values) < index.size:  # a map takes the user's StopIteration for its own end
                raise StopIteration
        else:
            values = []
            for shifted in points():
                if is_late():
                    self.nfev -= index.size - len(values)
                    raise Halt(Outcome.MAXTIME)
                values.append(self.call(shifted))
        return np.array([self.read_scalar(value) for value in values], complex)
