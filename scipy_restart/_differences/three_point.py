"""Three-point differences, and the search for their steps. Gradients and Jacobians share them.

The differences are central where the bounds allow, and else one-sided. The steps are chosen from
second differences, after Gill, Murray, Saunders and Wright, so they follow the shape of the
function and not the size of x.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._core.arrays import clip, filled, some
from .._core.vectors import Array, Coefficient

FIRST_STEP = 1e-5  # right for a variable of ordinary size; a wrong one costs a few more values
SLOPE_SHARE = 1e-5  # where f is straight, the first difference is 1 / this times as large
RESPONSE_BAND = 1e-2, 1e3  # how far a response may miss its target and still serve
MOST_CHANGE = 1e3  # of a step, from one trial to the next
MAX_INTERVALS = 12
STEP_ULPS = 16  # the least step, in units of the last place of x
IMAGINARY_STEP = 1e-20  # for complex steps: nothing is subtracted, so it need only be short


def nodes(x: Array, steps: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return two more values for each variable, within its bounds."""
    above, below = upper - x, x - lower
    room = np.minimum(above, below)
    if not some(room < steps + steps):  # so far inside, no rounding crosses a bound
        return x + steps, x - steps
    is_central = room >= steps
    inward = np.minimum(steps, np.maximum(above, below) / 2) * np.where(above >= below, 1, -1)
    moves = np.where(is_central, steps, inward), np.where(is_central, -steps, 2 * inward)
    return clip(x + moves[0], lower, upper), clip(x + moves[1], lower, upper)


def shifted_copies(x: Array, places: Iterable[Any], targets: Iterable[Any]) -> Iterator[Array]:
    """Yield copies of x, each with one entry or group of entries replaced."""
    for place, target in zip(places, targets, strict=True):
        shifted = x.copy()
        shifted[place] = target
        yield shifted


def derivatives(a: Array, rise_a: Array, b: Array, rise_b: Array) -> tuple[Array, Array]:
    """Return the first and second derivatives at 0 of the parabola with these rises at a and b."""
    slope_a, slope_b = rise_a / a, rise_b / b
    return (slope_a * b - slope_b * a) / (b - a), 2 * (slope_a - slope_b) / (a - b)


class StepSearch:
    """Brackets, for each variable, a step at which the function responds about as asked."""

    def __init__(
        self, steps: Array, x: Array, least: Array, most: Coefficient, radius: float
    ) -> None:
        """A variable that the function ignores within the trust `radius` counts as unused."""
        self.least, self.most = least, np.minimum(np.maximum(filled(x, radius), least), most)
        self.steps = np.minimum(np.maximum(steps, least), self.most)
        self.short, self.long = np.zeros(x.size), filled(x, np.inf)

    def revise(self, index: Array, miss: Array, is_smooth: Array | bool = True) -> Array:
        """Take in these variables' responses over their targets; return those to try again."""
        is_short, is_long = miss < RESPONSE_BAND[0], miss > RESPONSE_BAND[1]
        if not some(is_short | is_long):
            return index[:0]
        steps = self.steps[index]
        low = self.short[index] = np.where(is_short, steps, self.short[index])
        high = self.long[index] = np.where(is_long, steps, self.long[index])
        tried = steps * clip(miss**-0.5, 1 / MOST_CHANGE, MOST_CHANGE)
        tried = np.where((low < tried) & (tried < high), tried, np.sqrt(low * high))
        tried = np.minimum(np.maximum(tried, self.least[index]), self.most[index])
        # A bracket that has closed holds a jump; the step stays at its far side.
        is_open = (high > 4 * low) | (is_short & is_smooth)
        again = (is_short | is_long) & is_open & (tried != steps)
        self.steps[index[again]] = np.where(high > 4 * low, tried, high)[again]
        return index[again]
