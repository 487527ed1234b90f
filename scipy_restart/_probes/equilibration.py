"""A diagonal scaling by matrix-free Ruiz equilibration: a few gradients for any n."""

from __future__ import annotations

import numpy as np

from .._core.smooth import Point, Smooth
from .._core.vectors import Array, Coefficient, largest

FIRST_REACH = 1e-6  # of max(|x|, 1): short enough to be harmless when nothing is known
LOCAL = 1e-10  # of the objective's size: s'Hs of a probe, far above its rounding
LEAST_SIZE = 1e-6  # of |f|: the least that is taken for its size
PROBE_ULPS = 100  # the least move, in units of x's last place
MOST_RESCALING = 1e4  # in one sweep
MAX_SWEEPS = 10
# Random signs can cancel, so a response may be far too weak by chance, but not far too strong.
WEAKEST, STRONGEST = 1e-3, 30.0
DECILE_SAMPLE = 1000  # variables
LINEAR_REACH = 1e4  # a variable is taken to curve within this many times the objective's size


def measure_scales(
    f: Smooth,
    point: Point,
    guess: Coefficient | None = None,
    samples: int = 1,
    sweeps: int = MAX_SWEEPS,
) -> Array:
    """Return scales in which each row of the Hessian has a norm of about 1; inf where unknown.

    All variables move at once, each by its scale and with a random sign. One whose gradient
    responds too strongly gets a shorter scale. A sweep takes `samples` gradients, and at least
    halves the logarithm of the error.
    """
    known = f.scales(point)
    if known is not None:
        return known
    x, g = point.x, f.gradient(point)
    rng, slope = np.random.default_rng(f.nfev), np.abs(g)
    first_reach = FIRST_REACH * np.maximum(np.abs(x), 1)
    size = abs(f.value(point)) or float(slope @ first_reach) / FIRST_REACH or 1.0
    longest = np.minimum((LINEAR_REACH * size) ** 0.5 / slope, 1e150)
    if guess is None:
        guess = np.minimum(size**0.5 / slope, first_reach / (LOCAL * size) ** 0.5)
    scale = np.minimum(guess, longest)
    least, is_finite = PROBE_ULPS * f.precision * np.abs(x), False
    chance = max(1.0, x.size**0.5 / STRONGEST * 3)  # among many responses, some are far off
    for _ in range(sweeps):
        reach = _reach(f, point, scale, size)
        lengths = scale * max(reach, largest(least / scale))
        response = _response(f, point, lengths, rng, samples) * scale**2
        if not (is_finite := bool(np.isfinite(response).all())):  # the domain ends nearby
            scale = np.maximum(scale / MOST_RESCALING, least / reach)
            continue
        # Nothing can be learnt of a variable that has neither a slope nor a response.
        response[(response == 0) & ((slope == 0) | (f.lower == f.upper))] = 1
        response = np.maximum(response, (scale / longest) ** 2)
        scale = scale * np.clip(response**-0.5, 1 / MOST_RESCALING, MOST_RESCALING)
        low, high = deciles(response)
        is_even = low > 1 / STRONGEST and high < STRONGEST
        if is_even and response.min() > WEAKEST / chance and response.max() < STRONGEST * chance:
            break
    return scale if is_finite else np.full(x.size, np.inf)


def deciles(values: Array) -> tuple[float, float]:
    """Return about the first and the last."""
    ranked = np.sort(values[:: 1 + values.size // DECILE_SAMPLE])
    return ranked[ranked.size // 10], ranked[-1 - ranked.size // 10]


def made_finite(scale: Array, f: Smooth, point: Point, curvature: Coefficient) -> Array:
    """Add the term's curvature, and give each variable that has none a long scale."""
    if np.any(curvature):
        scale = (scale**-2.0 + curvature) ** -0.5
    if (is_known := scale < np.inf).all():
        return scale
    by_slope = (LINEAR_REACH * abs(f.value(point))) ** 0.5 / np.abs(f.gradient(point))
    longest = scale.max(initial=0, where=is_known) or 1.0
    return np.where(is_known, scale, np.maximum(np.nan_to_num(by_slope, posinf=0), longest))


def _reach(f: Smooth, point: Point, scale: Array, size: float) -> float:
    """Return the multiple of its scale by which a probe moves each variable."""
    promise = np.square(largest(f.gradient(point) * scale))
    share = max(LOCAL, f.precision**0.7)
    # A constant in f must not lengthen the probes, nor a start at the minimum shorten them to 0.
    return float(share * min(size, max(promise, LEAST_SIZE * size))) ** 0.5


def _response(
    f: Smooth, point: Point, lengths: Array, rng: np.random.Generator, samples: int
) -> Array:
    """Return the change in each entry of the gradient, for each length moved; NaN if unknown."""
    total = np.zeros(lengths.size)
    for _ in range(samples):
        # Lengths vary, or two variables that act alike would cancel exactly every other time.
        draws = rng.uniform(-1, 1, lengths.size)
        move = (draws + np.copysign(0.5, draws)) * lengths
        probe = f.near(point.x + f.inward(point.x, move))
        if not f.is_finite(probe):
            return total + np.nan
        total += ((f.gradient(probe) - f.gradient(point)) / move) ** 2
    return np.sqrt(total / samples)
