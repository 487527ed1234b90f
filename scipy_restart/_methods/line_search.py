"""A weak Wolfe line search along a direction's projection onto an orthant."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core.separable import Separable
from .._core.smooth import Differenced, Point, Smooth, sharpened
from .._core.term import Indicator, Orthant
from .._core.vectors import CANCELLATION, CLEAR, Array, coincide

SUFFICIENT_DECREASE = 1e-4
FLATTENING = 0.9
SLIGHT_CHANGE = 1e-6  # of the objective
MAX_TRIALS = 20
MAX_ADVANCES = 3  # towards a wall; closer to it, the next step would have no room


class Trial(NamedTuple):
    alpha: float
    point: Point
    value: float  # of f + h
    slope: float  # along the path; NaN if not computed


def search(
    f: Smooth,
    h: Separable,
    start: Point,
    orthant: Orthant,
    d: Array,
    alpha: float = 1.0,
    slope: float | None = None,
    trusts_slopes: bool = False,
) -> Point | None:
    """Return a point on the path that is better than `start`, or None.

    `slope` may be given if all of `d` lies in the orthant. Where differences of the objective are
    below its noise, slopes decide alone. `start` itself is returned if its gradient has been
    sharpened, and the direction is out of date. If it `trusts_slopes`, they decide wherever single
    precision could be the noise, as in Hager and Zhang's approximate Wolfe conditions.
    """
    slope = _first_slope(start.x, orthant, d, h.has_faces) if slope is None else slope
    if not -math.inf < slope < 0:
        return None
    smooth_value, term = f.value(start), h.value(start.x)
    origin = low = Trial(0.0, start, smooth_value + term, slope)
    high: Trial | None = None
    advances = 0
    for attempt in range(MAX_TRIALS):
        ray = start.x + (d if alpha == 1 else d * alpha)
        x = np.minimum(np.maximum(ray, orthant.lower), orthant.upper) if h.has_faces else ray
        if high is not None and coincide(x, high.point.x):
            alpha = (low.alpha + alpha) / 2
            continue
        if coincide(x, low.point.x):
            if high is not None:
                break
            alpha *= 100
            continue

        point, is_straight = Point(x), x is ray or x.tobytes() == ray.tobytes()
        is_inside = is_straight or x == ray
        del ray  # vectors may be long
        value = f.value(point) + h.value(x)
        predicted = float(orthant.slope.dot(x - start.x)) if h.has_faces else alpha * slope
        noise = f.noise(abs(smooth_value) + term)
        if -predicted < noise:
            noise *= CANCELLATION
        ceiling = min(origin.value + SUFFICIENT_DECREASE * min(predicted, 0), low.value)
        fell = -math.inf < value <= ceiling + noise
        if not fell and attempt > 1 and low is origin and sharpened(f, start):
            return start

        slope_here = math.nan
        if fell and isinstance(f, Differenced) and -predicted > CLEAR * noise:
            # A parabola gives the slope, and spares a costly gradient.
            slope_here = (2 * (value - origin.value) - predicted) / alpha
        elif fell or (math.isfinite(value) and not isinstance(f, Differenced)):
            slope_here = _slope(f, h, start, orthant, point, d if is_straight else d * is_inside)

        is_flat = abs(slope_here) <= FLATTENING * -slope
        is_past = 0 <= slope_here < math.inf and value < ceiling - noise
        if fell and (is_flat or is_past) and (not isinstance(f, Differenced) or f.is_finite(point)):
            return point
        is_slight = max(value - origin.value, -predicted) <= SLIGHT_CHANGE * abs(origin.value)
        if trusts_slopes and is_flat and is_slight and value > -math.inf:
            return point
        if is_advance := fell and slope_here < 0:
            previous, advances = low._replace(point=start), advances + (high is not None)
            low = Trial(alpha, point, value, slope_here)
            if advances > MAX_ADVANCES and value < origin.value - noise:
                break
        else:  # vectors may be long, so only the low end keeps its gradient
            high = Trial(alpha, Point(x), value, slope_here)
        if high is None:
            alpha = _extrapolate(previous, low)
        else:
            # A wall makes every model stay close to the low end.
            least = 0.5 if advances and is_advance else 0.0
            alpha = max(
                _interpolate(low, high, noise), low.alpha + least * (high.alpha - low.alpha)
            )
            if low is origin and attempt > 2 and not math.isfinite(value):
                alpha *= 0.5**attempt
    is_better = low.value < origin.value - f.noise(origin.value) and f.is_finite(low.point)
    return low.point if is_better else None


def _slope(f: Smooth, h: Separable, start: Point, orthant: Orthant, at: Point, d: Array) -> float:
    """Return that of f + h along d, at a point of the start's orthant."""
    g = f.gradient(at)
    if not isinstance(h, Indicator):
        g = g - f.gradient(start) + h.ridge * (at.x - start.x) + orthant.slope
    return float(g.dot(d))


def _first_slope(x: Array, orthant: Orthant, d: Array, has_faces: bool) -> float:
    slope = float(orthant.slope.dot(d))
    if not has_faces:
        return slope
    # A variable that meets its face soon adds little.
    projected = orthant.slope.dot(np.minimum(np.maximum(d, orthant.lower - x), orthant.upper - x))
    return max(slope, float(projected)) if projected < 0 else slope


def _extrapolate(previous: Trial, low: Trial) -> float:
    """Return where the slope would reach zero, within a few times the present step."""
    rise = low.slope - previous.slope
    if rise <= 0:
        return low.alpha * (4 if previous.alpha == 0 else 10)
    root = low.alpha - low.slope * (low.alpha - previous.alpha) / rise
    return min(max(root, 2 * low.alpha), 100 * low.alpha)


def _interpolate(low: Trial, high: Trial, noise: float) -> float:
    """Return the minimiser of a model through both trials, kept inside the bracket."""
    width = high.alpha - low.alpha
    a, b, rise = low.slope * width, high.slope * width, high.value - low.value
    if not math.isfinite(rise):
        return low.alpha + 0.2 * width
    # Where values and slopes tell of the same parabola, it is believed however near its minimum.
    least = 0.0 if abs(2 * (rise - a) - (b - a)) < (b - a) / 2 else 0.01
    if abs(rise) <= noise and b > 0:
        share = a / (a - b)
    else:
        share = quadratic = -a / (2 * (rise - a)) if rise > a else 0.5
        z = a + b - 3 * rise
        discriminant = z * z - a * b
        if 0 <= discriminant < math.inf and (root := math.sqrt(discriminant)) * 2 + b - a > 0:
            cubic = 1 - (b + root - z) / (b - a + 2 * root)
            # After a steep rise the cubic stays too far out (Moré and Thuente).
            share = (cubic + quadratic) / 2 if rise > 0 and cubic > quadratic else cubic
    return low.alpha + width * min(max(share, least), 0.9)
