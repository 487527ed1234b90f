"""A diagonal scaling by matrix-free Ruiz equilibration (Bradley and Murray, 2011).

For random signs u, the mean of (S H S u)_i^2 is the squared norm of row i. S is divided by the root
of that norm, so a few gradients serve for any n.
"""

import math

import numpy as np

from .._core.arrays import (
    beside,
    clip,
    count,
    filled,
    is_array,
    is_single,
    joined,
    least,
    maximum,
    minimum,
    most,
    namespace,
    reshape,
    some,
    where,
)
from .._core.smooth import Point, Smooth
from .._core.vectors import ROUNDINGS, Array, Coefficient, inner, largest

FIRST_REACH = 1e-6  # of max(|x|, 1): short enough to be harmless when nothing is known
LOCAL = 1e-10  # of the objective's size: s'Hs of a probe, far above its rounding
LEAST_SIZE = 1e-6  # of |f|: the least that is taken for its size
ABOVE_ERRORS = 30  # a response, over the noise in the gradient
PROBE_ULPS = 100  # the least move, in units of x's last place
MOST_RESCALING = 1e4  # in one sweep
MAX_SWEEPS = 10
# Random signs can cancel, so a response may be far too weak by chance, but not far too strong.
WEAKEST, STRONGEST = 1e-3, 30.0
DECILE_SAMPLE = 1000  # variables
POOL = 16  # neighbours, whose mean response is within about a quarter
POOLED_SCATTER = 4  # between deciles: less than this may be chance
POOLED_RANGE = 1e-2  # of the strongest response: the least that is believed of any
FAINT = 30  # times the root of the precision: a response below this share may be mere rounding
SHOWN_AMONG = 4  # faint entries of one size: if one in so many is rounding, all of them are
SLIGHTLY_LONGER = 1.001  # a move; no true response changes much with it, however curved f is
LINEAR_REACH = 1e4  # a variable is taken to curve within this many times the objective's size


def measure_scales(
    f: Smooth,
    point: Point,
    guess: Coefficient | None = None,
    samples: int = 1,
    sweeps: int = MAX_SWEEPS,
    unused: float | None = None,
) -> Array:
    """Return scales in which each row of the Hessian has a norm of about 1; inf where unknown.

    All variables move at once, each by its scale and with a random sign. One whose gradient
    responds too strongly gets a shorter scale. A sweep takes `samples` gradients, and at least
    halves the logarithm of the error. Variables that f ignores get the scale `unused`, if given.
    """
    known = f.scales(point)
    if known is not None:
        return known
    x, rng = point.x, np.random.default_rng(f.nfev)
    size = abs(f.value(point)) or inner(abs(f.gradient(point)), maximum(abs(x), 1.0)) or 1.0
    scale = _longest(f, point, size)
    scale = minimum(scale, _first_guess(f, point, size) if guess is None else guess, overwrite=True)
    ulps, is_finite = PROBE_ULPS * f.precision, False  # the least move, over x
    chance = max(1.0, x.shape[0] ** 0.5 / STRONGEST * 3)  # among many responses, some are far off
    is_noise = x < -math.inf
    for _ in range(sweeps):
        reach = _reach(f, point, scale, size)
        length = max(reach, ulps * largest(x / scale))
        response = _response(f, point, scale, length, rng, samples)
        if not (is_finite := largest(response) < math.inf):  # the domain ends nearby
            scale = maximum(scale / MOST_RESCALING, abs(x) * (ulps / reach))
            continue
        # Nothing can be learnt of a variable that has neither a slope nor a response.
        is_mute = (response == 0) & ((f.gradient(point) == 0) | (f.lower == f.upper)) | is_noise
        if some(is_faint := _is_faint(f, point, scale, length, response) & ~is_mute):
            is_noise |= _is_rounding(f, point, _random_move(f, scale, length, rng), is_faint)
        response = where(is_mute | is_noise, 1.0, response)
        response = maximum(response, (scale / _longest(f, point, size)) ** 2, overwrite=True)
        scale *= clip(response**-0.5, 1 / MOST_RESCALING, MOST_RESCALING)
        low, high = deciles(response)
        is_even = low > 1 / STRONGEST and high < STRONGEST
        if is_even and least(response) > WEAKEST / chance and most(response) < STRONGEST * chance:
            break
        del response  # vectors may be long
    if not is_finite:
        return filled(x, math.inf)
    if unused or some(is_noise):  # any scale would do, but an odd one would stand out
        scale = where(is_noise | is_mute, unused or median(scale), scale)
    return scale


def pooled_scales(f: Smooth, point: Point) -> Array | None:
    """Return scales from two probes, whose responses are pooled over runs of neighbours.

    That suits the bands of a transform. None if the runs differ no more than by chance.
    """
    xp, n, rng = namespace(point.x), point.x.shape[0], np.random.default_rng(0)
    length = max(LOCAL, f.precision) ** 0.5 * (largest(point.x) or 1.0)

    def pooled() -> Array:
        squares = _squared_response(f, point, _random_move(f, filled(point.x, 1.0), length, rng))
        runs = reshape(joined([squares, squares[n - POOL :][: (-n) % POOL]]), (-1, POOL))
        responses: Array = xp.sum(runs, axis=1) ** 0.5
        return maximum(responses, POOLED_RANGE * most(responses))

    low, high = deciles(first := pooled())
    if not 0 < POOLED_SCATTER * low < high < math.inf:
        return None
    # Behind a blur, neighbours respond alike, and pooling does not even out chance.
    lowest, highest = deciles(first / (second := pooled()))
    if not 0 < highest * low < lowest * high < math.inf:
        return None
    scale = ((first**2 + second**2) / (2 * POOL)) ** -0.25
    return reshape(xp.broadcast_to(scale[:, None], (scale.shape[0], POOL)), (-1,))[:n]


def deciles(values: Array) -> tuple[float, float]:
    """Return about the first and the last."""
    ranked = _ranked_sample(values)
    return float(ranked[ranked.shape[0] // 10]), float(ranked[-1 - ranked.shape[0] // 10])


def median(values: Array) -> float:
    ranked = _ranked_sample(values)
    return float(ranked[ranked.shape[0] // 2])


def _ranked_sample(values: Array) -> Array:
    return namespace(values).sort(values[:: 1 + values.shape[0] // DECILE_SAMPLE])


def made_finite(scale: Array, f: Smooth, point: Point, curvature: Coefficient) -> Array:
    """Add the term's curvature, and give each variable that has none a long scale."""
    if some(curvature):
        scale = (scale**-2.0 + curvature) ** -0.5
    if largest(scale) < math.inf:
        return scale
    by_slope = (LINEAR_REACH * abs(f.value(point))) ** 0.5 / abs(f.gradient(point))
    longest = most(where(scale < math.inf, scale, 0.0)) or 1.0
    fallback = maximum(where(by_slope < math.inf, by_slope, 0.0), longest)
    return where(scale < math.inf, scale, fallback)


def _longest(f: Smooth, point: Point, size: float) -> Array:
    by_slope = (LINEAR_REACH * size) ** 0.5 / abs(f.gradient(point))
    return minimum(by_slope, 1e15 if is_single(point.x) else 1e150, overwrite=True)


def _first_guess(f: Smooth, point: Point, size: float) -> Array:
    first_reach = FIRST_REACH * maximum(abs(point.x), 1.0)
    return minimum(size**0.5 / abs(f.gradient(point)), first_reach / (LOCAL * size) ** 0.5)


def _reach(f: Smooth, point: Point, scale: Array, size: float) -> float:
    """Return the multiple of its scale by which a probe moves each variable."""
    promise = np.square(largest(f.gradient(point) * scale))
    share = max(LOCAL, f.precision**0.7)
    # A constant in f must not lengthen the probes, nor a start at the minimum shorten them to 0.
    reach = float(share * min(size, max(promise, LEAST_SIZE * size))) ** 0.5
    errors = f.slope_errors()
    return max(reach, ABOVE_ERRORS * median(errors * scale)) if is_array(errors) else reach


def _response(
    f: Smooth, point: Point, scale: Array, length: float, rng: np.random.Generator, samples: int
) -> Array:
    """Return the scaled change in each entry of the gradient, over its move; NaN if unknown."""
    total = _squared_response(f, point, _random_move(f, scale, length, rng))
    for _ in range(samples - 1):
        if largest(total) < math.inf:
            total += _squared_response(f, point, _random_move(f, scale, length, rng))
    return (total / samples) ** 0.5 * scale**2


def _is_faint(f: Smooth, point: Point, scale: Array, length: float, response: Array) -> Array:
    """Return where the slope and its change are both next to nothing beside the other changes."""
    faintest = FAINT * f.precision**0.5 * most(response)
    return (response < faintest) & (abs(f.gradient(point)) * scale < faintest * length)


def _is_rounding(f: Smooth, point: Point, move: Array, is_faint: Array) -> Array:
    """Return the faint entries of the gradient that are rounding errors and nothing else.

    A Fourier transform or a running sum leaves such errors in the columns that should be empty.
    They would pass for variables in tiny units, but a slightly longer move draws them anew.
    """
    move = f.inward(point.x, move)
    change = _change(f, point, move)
    scatter = abs(_change(f, point, move * SLIGHTLY_LONGER) - change)
    sizes = maximum(abs(change), abs(f.gradient(point)), overwrite=True)
    scatter = where(change == -f.gradient(point), sizes, scatter)  # no true slope ends just at 0
    is_shown = is_faint & (ROUNDINGS * scatter > sizes)
    # Errors are whole ulps, and so some repeat by chance. They are all of one size, though.
    is_alike = is_faint & (sizes <= ROUNDINGS * most(where(is_shown, scatter, 0.0)))
    return is_alike if SHOWN_AMONG * count(is_shown) > count(is_alike) else is_shown


def _random_move(f: Smooth, scale: Array, length: float, rng: np.random.Generator) -> Array:
    # Lengths vary, or two variables that act alike would cancel exactly every other time.
    draws = rng.uniform(-1, 1, scale.shape[0])
    draws += np.copysign(0.5, draws)
    return beside(scale, draws) * minimum(scale * length, f.region.radius, overwrite=True)


def _squared_response(f: Smooth, point: Point, move: Array) -> Array:
    move = f.inward(point.x, move)
    response = _change(f, point, move)
    response /= move
    response *= response
    return response


def _change(f: Smooth, point: Point, move: Array) -> Array:
    """Return that of the gradient; NaN if the move leaves the domain."""
    probe = f.near(point.x + move)
    return f.gradient(probe) - f.gradient(point) if f.is_finite(probe) else filled(move, math.nan)
