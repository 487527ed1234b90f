"""The best intercept under any loss: Newton's method in one variable, kept to a bracket.

Where its steps do not shrink, it doubles them until it has a bracket, and then bisects.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._core.region import REACH
from .._core.vectors import EPS

MOST_STEPS = 150  # enough to double from 1 to 1e20, and to bisect down to rounding
BALANCED = 1e-8  # the sum of the slopes, over that of their sizes; Newton's last step squares it


class Level(NamedTuple):
    """The loss with one constant added to all predictions."""

    shift: float
    value: float  # inf outside the domain
    slope: float
    curvature: float
    noise: float  # in the value
    slope_sizes: float


def best_constant(measure: Callable[[float], Level], at: Level, size: float) -> float:
    """Return the shift at a minimum below `at`; NaN if it is on the domain's edge, or nowhere.

    `size` is that of the predictions without a shift.
    """
    far: Level | None = None  # downhill from `at`, beyond a minimum
    last = newton = math.inf  # the lengths of the latest step, and of Newton's there
    for _ in range(MOST_STEPS if at.value < math.inf else 0):
        resolution, reach = EPS * (size + abs(at.shift)), REACH * max(abs(at.shift), size, 1.0)
        room = reach if far is None else abs(far.shift - at.shift)
        length = abs(at.slope) / at.curvature if 0 < at.curvature < math.inf else math.inf
        sense = math.copysign(1.0, -at.slope if far is None else far.shift - at.shift)
        is_balanced = abs(at.slope) <= BALANCED * at.slope_sizes and not at.curvature < 0
        if is_balanced or length <= resolution:
            return at.shift + sense * length if length < min(room, last) else at.shift
        if far is not None and room <= resolution:
            return at.shift if far.value < math.inf else math.nan
        is_converging, newton = length < min(room, newton / 2), length
        if not is_converging:
            length = room / 2 if far else min(2 * last, room)
        trial, last = measure(at.shift + sense * length), length
        if trial.value <= at.value + at.noise:
            at, far = trial, at if sense * trial.slope > 0 else far
        else:
            far = trial
    return at.shift if far and far.value < math.inf else math.nan
