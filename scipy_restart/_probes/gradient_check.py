"""Whether the user's gradient belongs to their function, by the mean value theorem."""

import math

import numpy as np

from .._core.arrays import beside, some
from .._core.problem import Problem
from .._core.smooth import Point, Smooth
from .._core.vectors import CLEAR, Array, inner, largest
from .._differences.noise import scatter
from .._objectives.function import FunctionWithGradient
from .equilibration import made_finite, measure_scales

STEP_SHARES = 1e-6, 1e-4, 1e-2  # of the decrease in sight, at which values are set against slopes
SEGMENT = 0.5, 0.75, 1.0  # of a move. It leaves out the point itself, where there may be a kink
AGREEMENT = 0.1  # relative


def contradicts_gradient(problem: Problem, point: Point) -> bool:
    """Tell whether the values show a clear slope that is not the one the gradient gives."""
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
            if _disagree(f, point, f.near(x + move).x - x):
                return True
    return False


def _disagree(f: Smooth, point: Point, move: Array) -> bool:
    """Where values and slopes each run straight, as noise and kinks do not, they have to agree."""
    ends = [f.near(point.x + t * move) for t in SEGMENT]
    near, middle, far = map(f.value, ends)
    if near == far or not math.isfinite(near + middle + far):  # rounded values show no slope
        return False
    claims = [inner(f.gradient(end), ends[2].x - ends[0].x) for end in ends]
    miss, crooked = abs(far - near - claims[1]), abs(far - 2 * middle + near) + np.ptp(claims)
    doubt = crooked / AGREEMENT + AGREEMENT * abs(far - near) + CLEAR * f.noise(middle)
    return miss > doubt and miss > scatter(f, point, move)[0] / AGREEMENT
