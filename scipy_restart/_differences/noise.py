"""Computational noise, from values along a line as in ECnoise (Moré and Wild, 2011).

What no quintic fits of nine values is taken for noise, if a shorter line shows as much.
"""

import math

import numpy as np

from .._core.arrays import beside, eps, masked, maximum, where
from .._core.smooth import Noise, Point, Smooth
from .._core.vectors import Array

# Uneven, so that rounding cannot fall into step with them. They leave out the point itself, so
# that a kink there is not taken for noise.
NODES = np.array([0.5, 0.541, 0.613, 0.677, 0.759, 0.812, 0.887, 0.953, 1.0])
NOISY_PART = np.linalg.qr(np.vander(NODES, 6), mode="complete")[0][:, 6:].T  # no quintic fits it
DEVIATIONS = 4  # two noisy values seldom differ by more standard deviations than this
LENGTHENING = 30  # of a line on which f, being coarsely rounded, hardly varies
SHORTENING = 20
SCATTER = 6  # of two estimates of the same noise
LONG_SUM = 128  # units in the last place: so much is the rounding of a long sum, and no shape
MAX_LINES = 5
LINE_ULPS = 50  # the least move, in units of the last place of x


def measure_noise_near(
    f: Smooth, point: Point, scale: Array, curvature: float, active: Array
) -> Noise:
    """Measure the noise along a move of about this s'Hs, in the free variables."""
    x, n = point.x, point.x.shape[0]
    move = maximum(scale * math.sqrt(curvature / n), LINE_ULPS * eps(x) * abs(x))
    move *= beside(x, np.random.default_rng(0).uniform(0.5, 1, n))
    return measure_noise(f, point, masked(f.inward(x, move), ~active))


def measure_noise(f: Smooth, point: Point, move: Array) -> Noise:
    """Measure the noise along a short move."""
    value = f.value(point)
    ends = where(move > 0, f.upper - point.x, f.lower - point.x)
    move = where(abs(move) > abs(ends), ends, move)  # a clipped line would have a kink
    found = noise_level(f, point, move)
    # Noise is as strong on a shorter line; shape that the polynomial cannot follow is not.
    for _ in range(MAX_LINES):
        if not found > LONG_SUM * f.precision * abs(value):
            break
        move, longer = move / SHORTENING, found
        found = noise_level(f, point, move)
        if longer / SCATTER < found < longer * SCATTER:
            found = (found + longer) / 2
            break
    else:
        found = 0.0
    return Noise(found, abs(value))


def noise_level(f: Smooth, point: Point, move: Array) -> float:
    """Return the scatter of f on the far half of the move."""
    for _ in range(2 * MAX_LINES):
        values = [f.probed_value(f.near(point.x + t * move)) for t in NODES.tolist()]
        rises = np.array(values) - f.value(point)
        if not np.isfinite(rises).all():
            move = move / LENGTHENING
        elif np.unique(rises).size <= NODES.size / 2:
            move = move * LENGTHENING
        else:
            noisy = NOISY_PART @ (rises - rises[0])
            return DEVIATIONS * math.hypot(*noisy) / math.sqrt(noisy.size)
    return 0.0
