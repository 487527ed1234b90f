"""A low value on new ground has to be borne out.

Noise may differ from place to place, as where a likelihood levels off into its own rounding error.
A run that seeks low values would end up where that noise is worst. So once f has levelled off, or
after a leap, a fall far from the last place that was sound counts only if f is smooth there.
"""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from .._core.arrays import Array, maximum, some
from .._core.smooth import Differenced, Point, Smooth
from .._core.vectors import inner

LEVEL = 1e-3  # of the objective's size and of its descent: the last gain of a run that levels off
SLIGHT = 1e-7  # likewise: a fall that would not matter, even if it were false
LONG_MOVE = 0.2, 0.02  # of a variable's size, or of 1; and once f is known to have noise
SURPRISE = 10  # times the last gain
LEAP = 3  # times a variable's size, or 1: so long a move may pass over all the levelling off
ROUTINE = 0.03  # of the evaluations: the most that falls which are no surprise may cost
NUDGE = 1e-4  # of the move: it draws the rounding errors anew, and hardly changes a smooth f
SMOOTH = 0.03  # of the fall: what it may change f by
NOISIER = 30  # times the noise that is known: beyond what two estimates of it differ by
BISECTIONS = 5  # of the way back: gross errors take so few values that they often repeat


class NewGround:
    def __init__(self) -> None:
        self.sound: Array | None = None
        self.first = self.lowest = self.gain = math.inf
        self.noise = math.inf  # the least that has been measured
        self.has_met_noise, self.looks = False, 1

    def bears_out(self, f: Smooth, point: Point, value: float) -> bool:
        """Take in a value below the `lowest`. Tell whether to believe it."""
        x, fall, lowest = self.sound, self.lowest - value, self.lowest
        self.first = value if x is None else self.first
        size = min(abs(lowest), self.first - lowest)
        self.noise = min(self.noise, f.measured_noise.level or math.inf)
        is_level = self.gain < LEVEL * size
        if x is None or not (is_level or self._is_leap(point.x - x, fall)):
            self.sound = point.x
        elif SLIGHT * size < fall < math.inf and self._is_due(f, back := x - point.x, fall):
            self.looks += 1
            is_odd = is_level and fall > min(LEVEL * size, SURPRISE * self.gain)
            allowed = max(
                SMOOTH * min(fall, LEVEL * size), NOISIER * min(f.noise(lowest), self.noise)
            )
            self.lowest = -math.inf  # the looks need no check themselves
            try:
                if not self._is_smooth(f, point, back, fall, allowed, is_odd or self.has_met_noise):
                    self.has_met_noise = True
                    return False
            finally:
                self.lowest = lowest
            self.sound = point.x
        self.lowest, self.gain = value, fall
        return True

    def _is_smooth(
        self, f: Smooth, point: Point, back: Array, fall: float, allowed: float, is_odd: bool
    ) -> bool:
        """Look beside the point; and if the fall `is_odd` or f is flat there, on the way back."""
        differences = _differences(f, point, NUDGE * back)
        change = next(differences)
        if _follows_gradient(f, point, NUDGE * back, change):
            return True
        if _is_rough(chain([change], differences), allowed):
            return False
        if change and not is_odd:
            return True
        # Gross errors may be flat beyond the place where f falls, so bisect for that.
        low, high, middle = 0.0, 1.0, f.value(point) + fall / 2
        for _ in range(BISECTIONS):
            if not self._is_long((1 - (share := (low + high) / 2)) * back):
                break
            at = f.near(point.x + share * back)
            # A true fall may be steep, so the nudge shrinks with the bracket.
            if _is_rough(_differences(f, at, NUDGE * (high - low) * back), allowed):
                return False
            low, high = (share, high) if f.probed_value(at) < middle else (low, share)
        return True

    def _is_leap(self, move: Array, fall: float) -> bool:
        return fall > SURPRISE * self.gain and self._exceeds(move, LEAP)

    def _is_due(self, f: Smooth, move: Array, fall: float) -> bool:
        is_cheap = isinstance(f, Differenced) or self.looks < ROUTINE * f.nfev
        return (self._is_wary or fall > SURPRISE * self.gain or is_cheap) and self._is_long(move)

    @property
    def _is_wary(self) -> bool:
        return self.has_met_noise or self.noise < math.inf

    def _is_long(self, move: Array) -> bool:
        return self._exceeds(move, LONG_MOVE[self._is_wary])

    def _exceeds(self, move: Array, share: float) -> bool:
        assert self.sound is not None
        return some(abs(move) > share * maximum(abs(self.sound), 1.0))


def _differences(f: Smooth, point: Point, nudge: Array) -> Iterator[float]:
    """Yield the first, second and third forward difference."""
    values = [f.probed_value(point)]
    for order in (1, 2, 3):
        values.append(f.probed_value(f.near(point.x + order * nudge)))
        yield np.diff(values, order).item()


def _follows_gradient(f: Smooth, point: Point, nudge: Array, change: float) -> bool:
    """Values that are rounding error do not change as a given gradient says."""
    if isinstance(f, Differenced):
        return False
    predicted = inner(f.gradient(point), nudge)
    return abs(change - predicted) < SMOOTH * abs(predicted)


def _is_rough(differences: Iterator[float], allowed: float) -> bool:
    """Each difference of a smooth function is small, or far below the one before."""
    before = 0.0
    for difference in map(abs, differences):
        if difference <= max(allowed, SMOOTH * before):
            return False
        before = difference if difference < math.inf else 0.0
    return True
