"""A low value on new ground has to be borne out.

Noise may differ from place to place, as where a likelihood levels off into its own rounding error.
A run that seeks low values would end up where that noise is worst. So once f has levelled off, a
fall far from the last place that was sound counts only if f is smooth there.
"""

import math

import numpy as np

from .._core.arrays import Array, maximum, some
from .._core.smooth import Differenced, Point, Smooth
from .._core.vectors import inner

LEVEL = 1e-3  # of the objective's size and of its descent: the last gain of a run that levels off
SLIGHT = 1e-7  # likewise: a fall that would not matter, even if it were false
LONG_MOVE = 0.2, 0.02  # of a variable's size, or of 1; and once f is known to have noise
SURPRISE = 10  # times the last gain
ROUTINE = 0.03  # of the evaluations: the most that falls which are no surprise may cost
NUDGE = 1e-4  # of that move: it draws the rounding errors anew, and hardly changes a smooth f
SMOOTH = 0.03  # of the fall: what it may change f by
NOISIER = 30  # times the noise that is known: beyond what two estimates of it differ by
# Shares of the way back that are looked at. Gross errors take so few values that they often repeat.
LOOKS, WARY_LOOKS = (0.0,), (0.0, 0.01, 0.1, 0.5, 0.9, 0.97)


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
        if x is None or not self.gain < LEVEL * size:
            self.sound = point.x
        elif SLIGHT * size < fall < math.inf and self._is_due(f, back := x - point.x, fall):
            self.looks += 1
            looks = WARY_LOOKS if self.has_met_noise or fall > LEVEL * size else LOOKS
            shares = [share for share in looks if self._is_long((1 - share) * back)]
            allowed = max(
                SMOOTH * min(fall, LEVEL * size), NOISIER * min(f.noise(lowest), self.noise)
            )
            self.lowest = -math.inf  # the looks need no check themselves
            try:
                is_smooth = len(shares) > 1 and _follows_gradient(f, point, back * NUDGE)
                if not is_smooth and any(_is_rough(f, point, back, t, allowed) for t in shares):
                    self.has_met_noise = True
                    return False
            finally:
                self.lowest = lowest
            self.sound = point.x
        self.lowest, self.gain = value, fall
        return True

    def _is_due(self, f: Smooth, move: Array, fall: float) -> bool:
        is_cheap = isinstance(f, Differenced) or self.looks < ROUTINE * f.nfev
        return (self._is_wary or fall > SURPRISE * self.gain or is_cheap) and self._is_long(move)

    @property
    def _is_wary(self) -> bool:
        return self.has_met_noise or self.noise < math.inf

    def _is_long(self, move: Array) -> bool:
        assert self.sound is not None
        return some(abs(move) > LONG_MOVE[self._is_wary] * maximum(abs(self.sound), 1.0))


def _follows_gradient(f: Smooth, point: Point, nudge: Array) -> bool:
    """Values that are rounding error do not change as a given gradient says."""
    if isinstance(f, Differenced):
        return False
    predicted = inner(f.gradient(point), nudge)
    change = f.probed_value(f.near(point.x + nudge)) - f.value(point)
    return abs(change - predicted) < SMOOTH * abs(predicted)


def _is_rough(f: Smooth, point: Point, back: Array, share: float, allowed: float) -> bool:
    def at(t: float) -> float:
        return f.probed_value(f.near(point.x + t * back) if t else point)

    # Each difference of a smooth function is small, or far below the one before.
    values, before = [at(share)], 0.0
    for order in (1, 2, 3):
        values.append(at(share + order * NUDGE))
        if (difference := abs(np.diff(values, order).item())) <= max(allowed, SMOOTH * before):
            return False
        before = difference if difference < math.inf else 0.0
    return True
