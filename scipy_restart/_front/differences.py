"""Gradients by finite differences that stay inside the bounds."""

from __future__ import annotations

import math
import multiprocessing
import numbers
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.checks import numeric_array
from .._core.problem import Layout
from .._core.smooth import EPS, Array, Point, largest
from .._core.term import Coefficient, Separable
from .bounds import flat
from .function import UserCall, UserFunction
from .options import Modelling


@dataclass(frozen=True)
class Differencing:
    """The user's choices."""

    method: str
    absolute_step: Coefficient | None
    relative_step: Coefficient | None
    workers: Any


def read_differencing(modelling: Modelling, layout: Layout) -> Differencing:
    def step(name: str, given: Any) -> Coefficient | None:
        if given is None:
            return None
        size = np.abs(numeric_array(name, given, real=True))
        if not np.all((size > 0) & (size < np.inf)):
            raise ValueError(f"`{name}` must be finite and not zero.")
        part = flat(name, size, layout)
        return np.repeat(part, 2) if layout.is_complex and np.ndim(part) else part

    method, workers = modelling.finite_diff_method or "2-point", modelling.workers
    if method not in ("2-point", "3-point", "cs"):
        raise ValueError(
            "A string `jac` or `finite_diff_method` must be '2-point', '3-point' or 'cs', "
            f"not {method!r}."
        )
    if method == "cs" and layout.is_complex:
        raise ValueError("jac='cs' needs a real `x0`. Use '2-point' or '3-point'.")
    is_count = isinstance(workers, numbers.Integral) and (int(workers) > 0 or workers == -1)
    if not (workers is None or callable(workers) or is_count):
        raise ValueError("`workers` must be a positive integer, -1 or a map-like callable.")
    relative = step("finite_diff_rel_step", modelling.finite_diff_rel_step)
    return Differencing(method, step("eps", modelling.eps), relative, workers)


class DifferencedFunction(UserFunction):
    """Forward differences turn central for good once their error begins to matter."""

    def __init__(
        self, call: UserCall, box: Separable, maxfun: float, choices: Differencing, precision: float
    ) -> None:
        super().__init__(call, box, maxfun)
        self.choices = choices
        self.method = choices.method
        self.precision = precision
        self.differenced = self.method != "cs"
        self.chooses_step = choices.absolute_step is None and choices.relative_step is None
        self.map: Callable[..., Iterable[Any]] = map
        n = call.layout.size * (2 if call.layout.is_complex else 1)
        self.lower, self.upper = np.broadcast_to(box.lower, n), np.broadcast_to(box.upper, n)
        self.movable = np.flatnonzero(self.lower < self.upper)
        self.peak = np.zeros(n)  # the largest |x| seen tells the scale of a small variable
        self.lowest = math.inf
        self.least_step = np.zeros(n)  # raised where f did not respond
        self.previous_x: Array | None = None

    def start_workers(self, resources: ExitStack) -> None:
        workers = self.choices.workers
        if callable(workers):
            self.map = workers
        elif workers not in (None, 1):
            pool = multiprocessing.Pool(None if workers == -1 else int(workers))
            self.map = resources.enter_context(pool).map

    def reported_gradient(self, g: Array) -> Array:
        return np.where(self.lower < self.upper, g, np.nan)

    def sharpen(self, point: Point, failed_move: Array) -> bool:
        if self.method != "2-point" or not self._is_short(failed_move, point.x):
            return False
        self.method = "3-point"
        point.g = self._difference(point)
        return True

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            self.value(point)
        if point.g is None:
            if self.method == "2-point" and self.previous_x is not None:  # noqa: SIM102
                if self._is_short(point.x - self.previous_x, point.x):
                    self.method = "3-point"
            self.previous_x = point.x
            if self.value(point) <= self.lowest:  # a wild trial says nothing of the scale
                self.lowest = self.value(point)
                np.maximum(self.peak, np.abs(point.x), out=self.peak)
            point.g = self._difference(point)
        return point.g

    def _is_short(self, move: Array, x: Array) -> bool:
        """Tell whether the bias of forward differences matters to a move this short."""
        return bool((np.abs(move) <= 1e3 * self._steps(x)).all())

    def _steps(self, x: Array) -> Array:
        size, choices = np.abs(x), self.choices
        if choices.relative_step is not None:
            steps = choices.relative_step * np.maximum(size, 1)
        elif choices.absolute_step is not None:
            steps = np.full(x.size, choices.absolute_step)
        else:
            typical = np.where(self.peak > 0, np.minimum(self.peak, 1), 1)
            typical = np.minimum(typical, self.upper - self.lower)
            power = 1 / 3 if self.method == "3-point" else 1 / 2
            steps = np.maximum(self.precision**power * np.maximum(size, typical), self.least_step)
        return np.maximum(steps, 4 * EPS * size)

    def _difference(self, point: Point) -> Array:
        x, f, index = point.x, self.value(point), self.movable
        g = np.zeros(x.size)
        if self.method == "cs":
            steps = self._steps(x)[index]
            g[index] = self._values(x.astype(complex), index, x[index] + 1j * steps).imag / steps
        elif self.method == "2-point":
            g[index], response = self._forward(x, f, index)
            # Rounding in f swamps the differences, or one of them left the domain.
            lost = response.min(initial=math.inf) == 0 and f != 0 and not self.njev
            if lost or not 1e3 * self.noise(f) < largest(response) < math.inf:
                self.method = "3-point"
        if self.method == "3-point":
            g[index], response = self._central(x, f, index)
            # A step lengthened on a plateau is too long once f responds again.
            stale = (self.least_step[index] > 0) & (response > 1e5 * self.noise(f))
            if stale.any():
                self.least_step[index[stale]] = 0
                g[index[stale]], response[stale] = self._central(x, f, index[stale])
            while (index := self._widen(x, index[response <= 100 * self.noise(f)])).size:
                g[index], response = self._central(x, f, index)
        self.njev += 1
        return g

    def _widen(self, x: Array, index: Array) -> Array:
        """Lengthen the steps of variables that f did not respond to; return those that grew."""
        steps = self._steps(x)[index]
        room = np.minimum(1e-2 * np.maximum(np.abs(x), 1), (self.upper - self.lower) / 2)[index]
        grows = (steps < room) & self.chooses_step
        self.least_step[index[grows]] = np.minimum(10 * steps, room)[grows]
        return index[grows]

    def _forward(self, x: Array, f: float, index: Array) -> tuple[Array, Array]:
        """Return the slopes, and how much f changed."""
        here, steps = x[index], self._steps(x)[index]
        above, below = self.upper[index] - here, here - self.lower[index]
        up = (above >= steps) | (above >= below)
        target = self._inside(here + np.where(up, steps, -steps), index)
        rise = self._values(x, index, target).real - f
        return rise / (target - here), np.abs(rise)

    def _central(self, x: Array, f: float, index: Array) -> tuple[Array, Array]:
        """Return the slopes of parabolas through x, one-sided at a bound, and the change in f."""
        here, steps = x[index], self._steps(x)[index]
        above, below = self.upper[index] - here, here - self.lower[index]
        centred = np.minimum(above, below) >= steps
        inward = np.minimum(steps, np.maximum(above, below) / 2) * np.where(above >= below, 1, -1)
        first = self._inside(here + np.where(centred, steps, inward), index)
        second = self._inside(here + np.where(centred, -steps, 2 * inward), index)
        rises = self._values(x, np.tile(index, 2), np.concatenate([first, second])).real - f
        rise_a, rise_b = rises.reshape(2, -1)
        a, b = first - here, second - here
        slope_a, slope_b = rise_a / a, rise_b / b
        slopes = (slope_a * b - slope_b * a) / (b - a)
        # At the edge of the domain, one side has to do.
        one_sided = np.where(np.isfinite(slope_a), slope_a, slope_b)
        return np.where(np.isfinite(slopes), slopes, one_sided), np.abs(rise_a) + np.abs(rise_b)

    def _inside(self, target: Array, index: Array) -> Array:
        return np.clip(target, self.lower[index], self.upper[index])

    def _values(self, x: Array, index: Array, targets: Array) -> Array:
        """Return f at copies of x that each have one entry replaced."""

        def points() -> Iterator[Array]:
            for i, target in zip(index, targets, strict=True):
                shifted = x.copy()
                shifted[i] = target
                yield shifted

        self.spend(index.size)
        self.latest = None
        return np.array([self.read_scalar(v) for v in self.map(self.call, points())], complex)
