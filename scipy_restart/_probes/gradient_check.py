"""Whether the user's gradient belongs to their function."""

import math

import numpy as np

from .._core.arrays import beside, some
from .._core.problem import Problem
from .._core.smooth import Point
from .._core.vectors import CLEAR, coincide, inner, largest
from .._differences.noise import noise_level
from .._objectives.function import FunctionWithGradient
from .equilibration import made_finite, measure_scales

STEP_SHARES = 1e-6, 1e-4, 1e-2  # of the decrease in sight, at which values are set against slopes
AGREEMENT = 0.1  # relative


def contradicts_gradient(problem: Problem, point: Point) -> bool:
    """Tell whether the values show a clear slope that is not the one the gradient gives.

    Differences at two lengths have to agree with each other, which noise and kinks do not.
    """
    f, x = problem.smooth, point.x
    if not isinstance(f, FunctionWithGradient):
        return False
    value, g = f.value(point), f.gradient(point)
    scale = made_finite(measure_scales(f, point), f, point, 0.0)
    size = max(abs(value), abs(f.value(problem.start) - value)) or np.square(largest(g * scale))
    signs = beside(x, np.random.default_rng(0).choice([-1.0, 1.0], problem.size))
    for direction in (-g * scale, signs):
        for share in STEP_SHARES if some(direction) else ():
            move = f.inward(x, direction / largest(direction) * scale * share * math.sqrt(size))
            ends = [f.near(x + t * move) for t in (0.25, 0.5, 1.0)]
            short, middle, long = (f.value(end) - value for end in ends)
            first, second = 8 * short - 2 * middle, 4 * middle - long
            behind = value - f.value(f.near(x - move / 4))
            is_kink = coincide(f.near(x - move).x, x - move) and behind * short < 0
            claimed = inner(g, ends[2].x - x)
            doubt = abs(first - second) / AGREEMENT + AGREEMENT * abs(first)
            doubt += CLEAR * f.noise(value)
            is_straight = abs(long - first) <= AGREEMENT * abs(first) or not first
            is_clear = abs(first - claimed) > doubt and is_straight and not is_kink
            if is_clear and abs(first - claimed) > noise_level(f, point, move) / AGREEMENT:
                return True
    return False
