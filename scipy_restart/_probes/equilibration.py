"""A unit for each variable, from a few gradients however many variables there are."""

from __future__ import annotations

import numpy as np

from .._core.smooth import Point, Smooth
from .._core.vectors import Array, Coefficient, largest

FIRST_REACH = 1e-6  # of max(|x|, 1): short enough to be harmless when nothing is known
LOCAL = 1e-10  # of the objective's size: the curvature energy of a probe, far above its rounding
FLOOR = 1e-6  # of |f|: the least that is taken for its size
ULPS = 100  # the least move, in units of x's last place
MOST_CHANGE = 1e4  # of a unit in one round
MAX_ROUNDS = 10
# Random signs can cancel, so a response may be far too weak by chance, but not far too strong.
WEAKEST, STRONGEST = 1e-3, 30.0
FLATTEST = 1e4  # a variable counts as bending within this many times the objective's size


def measure_scales(
    f: Smooth, point: Point, guess: Coefficient | None = None, samples: int = 1, rounds: int = 1
) -> Array:
    """Return units in which each row of the Hessian has a norm of about 1.

    All variables move at once by the same number of units, with random signs. One whose gradient
    responds too strongly gets a shorter unit. A round at least halves the logarithm of the error.
    It takes `samples` gradients, and `rounds` of them must find the units about right.
    """
    known = f.scales(point)
    if known is not None:
        return known
    x, g = point.x, f.gradient(point)
    rng, slope = np.random.default_rng(f.nfev), np.abs(g)
    first_reach = FIRST_REACH * np.maximum(np.abs(x), 1)
    size = abs(f.value(point)) or float(slope @ first_reach) / FIRST_REACH or 1.0
    longest = np.minimum((FLATTEST * size) ** 0.5 / slope, 1e150)
    if guess is None:
        guess = np.minimum(size**0.5 / slope, first_reach / (LOCAL * size) ** 0.5)
    scale = np.minimum(guess, longest)
    for _ in range(MAX_ROUNDS):
        response = (
            _response(f, point, scale * _reach(f, point, scale, size), rng, samples) * scale**2
        )
        # Nothing can be learnt of a variable that has neither a slope nor a response.
        response[(response == 0) & ((slope == 0) | (f.lower == f.upper))] = 1
        response[np.isnan(response)] = MOST_CHANGE**2
        response = np.maximum(response, (scale / longest) ** 2)
        scale = scale * np.clip(response**-0.5, 1 / MOST_CHANGE, MOST_CHANGE)
        rounds -= bool(response.min() > WEAKEST and response.max() < STRONGEST)
        if not rounds:
            break
    return scale


def _reach(f: Smooth, point: Point, scale: Array, size: float) -> float:
    """Return how many units a probe moves each variable."""
    promise = np.square(largest(f.gradient(point) * scale))
    share = max(LOCAL, f.precision**0.7)
    # A constant in f must not lengthen the probes, nor a start at the minimum shorten them to 0.
    curvature = share * min(size, max(promise, FLOOR * size))
    return max(curvature**0.5, ULPS * f.precision * largest(point.x / scale))


def _response(
    f: Smooth, point: Point, lengths: Array, rng: np.random.Generator, samples: int
) -> Array:
    """Return the change in each entry of the gradient, for each length moved; NaN if unknown."""
    total = np.zeros(lengths.size)
    for _ in range(samples):
        move = np.where(rng.integers(2, size=lengths.size, dtype=bool), lengths, -lengths)
        probe = f.near(point.x + f.inward(point.x, move))
        if not f.is_finite(probe):
            return total + np.nan
        total += ((f.gradient(probe) - f.gradient(point)) / lengths) ** 2
    return np.sqrt(total / samples)
