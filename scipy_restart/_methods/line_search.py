"""A Wolfe line search on phi(a) = (f + h)(clip(x + a d)), within an orthant.

It looks for phi(a) <= phi(0) + c1 a phi'(0) with |phi'(a)| <= c2 |phi'(0)|, or for a clear fall
past the minimum, by bracketing and cubic interpolation (Nocedal and Wright, section 3.5).
"""

import math
from dataclasses import dataclass

import numpy as np

from .._core.arrays import clip, masked
from .._core.separable import Separable
from .._core.smooth import Differenced, Point, Smooth, sharpened
from .._core.term import Indicator, Orthant
from .._core.vectors import CANCELLATION, CLEAR, TINY, Array, coincide, inner, largest

SUFFICIENT_DECREASE = 1e-4
FLATTENING = 0.9
SLIGHT_CHANGE = 1e-6  # of the objective
BACK_FROM_WALL = 0.2  # of the way there
MAX_TRIALS = 20
SHEER = 8  # times what the first slope gives over a bracket: a rise so steep is a jump
MAX_ADVANCES = 3  # towards a wall; closer to it, the next step would have no room


@dataclass(slots=True)
class Trial:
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
    return _Bracket(f, h, start, orthant, d, slope).close(alpha, trusts_slopes)


class _Bracket:
    """The objective has fallen, and still falls, at `low`. It has not, or does not, at `high`."""

    high: Trial | None = None
    advances = 0  # of the low end, since there has been a high one

    def __init__(
        self, f: Smooth, h: Separable, start: Point, orthant: Orthant, d: Array, slope: float
    ) -> None:
        self.f, self.h, self.orthant, self.d = f, h, orthant, d
        self.by_values = isinstance(f, Differenced)
        smooth_value, term = f.value(start), h.value(start.x)
        self.origin = self.low = Trial(0.0, start, smooth_value + term, slope)
        self.size = abs(smooth_value) + term

    def close(self, alpha: float, trusts_slopes: bool) -> Point | None:
        f, origin = self.f, self.origin
        for attempt in range(MAX_TRIALS):
            if not alpha < math.inf:  # huge values have overflowed the interpolation
                break
            x, is_inside = self._place(wanted := alpha)
            if is_longest := f.region.excludes(x):
                x, is_inside = self._place(alpha := max(self._within(alpha), self.low.alpha))
            if self.high is not None and coincide(x, self.high.point.x):
                alpha = (self.low.alpha + alpha) / 2
                continue
            if coincide(x, self.low.point.x):
                if is_longest and self.low is not origin:
                    return self.low.point if f.is_finite(self.low.point) else None
                if self.high is not None:
                    break
                alpha *= 100
                continue
            value = f.value(point := Point(x)) + self.h.value(x)
            predicted, ceiling, noise = self._expectation(alpha, x)
            fell = -math.inf < value <= ceiling + noise
            if not fell and attempt > 1 and self.low is origin and sharpened(f, origin.point):
                return origin.point
            if self.by_values and fell and -predicted > CLEAR * noise:
                slope = (2 * (value - origin.value) - predicted) / alpha  # by a parabola, for free
            else:
                slope = self._slope(point, is_inside, fell)
            is_held = is_longest and fell and slope < 0
            if is_held and wanted <= 1 and self._is_as_promised(point, value, predicted):
                f.region.follow(x)
                self.low, alpha = Trial(alpha, point, value, slope), wanted
                continue
            if fell and self._accepts(point, 0.0 if is_held else slope, value < ceiling - noise):
                return point
            trial = Trial(alpha, point, value, slope)
            if trusts_slopes and self._is_level(trial, predicted):
                return point
            if (narrowed := self._narrow(trial, fell and slope < 0, noise, attempt)) is None:
                break
            alpha = narrowed
            del trial, point  # vectors may be long
        if self.high is not None and self.low is not origin:
            width, rise = self.high.alpha - self.low.alpha, self.high.value - self.low.value
            if SHEER * -origin.slope * width < rise < self.size:
                f.meet_jump(rise, self.low.value)
        return self._low_if_better()

    def _is_as_promised(self, point: Point, value: float, predicted: float) -> bool:
        """Tell whether the model has held out to the region's edge, and gained what matters."""
        g, sizes = self.f.gradient(point), abs(point.x)
        by_the_farthest = inner(abs(g), masked(sizes, sizes > largest(sizes) / 2))
        gain = self.origin.value - value
        return gain > -predicted / 2 and min(gain, by_the_farthest) > SLIGHT_CHANGE * self.size

    def _within(self, alpha: float) -> float:
        """Step back into the trust region, as from a wall."""
        excess = min(alpha / max(self.f.reach(self.d), TINY), 1 / TINY)
        return alpha * BACK_FROM_WALL ** math.ceil(-math.log(max(excess, 1), BACK_FROM_WALL))

    def _low_if_better(self) -> Point | None:
        is_better = self.low.value < self.origin.value - self.f.noise(self.origin.value)
        return self.low.point if is_better and self.f.is_finite(self.low.point) else None

    def _place(self, alpha: float) -> tuple[Array, Array | None]:
        """Return the point of the path, and if some variables have met a face, the others."""
        ray = self.origin.point.x + (self.d if alpha == 1 else self.d * alpha)
        if not self.h.has_faces:
            return ray, None
        x = clip(ray, self.orthant.lower, self.orthant.upper)
        return x, None if type(x) is np.ndarray and x.tobytes() == ray.tobytes() else x == ray

    def _expectation(self, alpha: float, x: Array) -> tuple[float, float, float]:
        """Return the change that the first slope predicts, Armijo's ceiling, and the noise."""
        start, value, slope = self.origin.point, self.origin.value, self.origin.slope
        is_bent = self.h.has_faces
        predicted = inner(self.orthant.slope, x - start.x) if is_bent else alpha * slope
        noise = self.f.noise(self.size)
        ceiling = min(value + SUFFICIENT_DECREASE * min(predicted, 0), self.low.value)
        return predicted, ceiling, noise * CANCELLATION if -predicted < noise else noise

    def _slope(self, at: Point, is_inside: Array | None, fell: bool) -> float:
        """Return that of f + h along the path; NaN where it is not worth a gradient."""
        f, h, start = self.f, self.h, self.origin.point
        if not fell and (self.by_values or not math.isfinite(f.value(at))):
            return math.nan
        g = f.gradient(at)
        if not isinstance(h, Indicator):
            g = g - f.gradient(start) + h.ridge * (at.x - start.x) + self.orthant.slope
        return inner(g, self.d if is_inside is None else masked(self.d, is_inside))

    def _accepts(self, point: Point, slope: float, fell_clearly: bool) -> bool:
        """Wolfe's condition on the slope, at a point where the objective has fallen."""
        is_flat = abs(slope) <= FLATTENING * -self.origin.slope
        is_past = fell_clearly and 0 <= slope < math.inf
        return (is_flat or is_past) and (not self.by_values or self.f.is_finite(point))

    def _is_level(self, trial: Trial, predicted: float) -> bool:
        value, slope = self.origin.value, self.origin.slope
        is_slight = max(trial.value - value, -predicted) <= SLIGHT_CHANGE * abs(value)
        return is_slight and abs(trial.slope) <= FLATTENING * -slope and trial.value > -math.inf

    def _narrow(self, trial: Trial, is_advance: bool, noise: float, attempt: int) -> float | None:
        """Make the trial one of the ends. Return the next step, or None if the low end will do."""
        origin, previous = self.origin, self.low
        if is_advance:
            self.low, self.advances = trial, self.advances + (self.high is not None)
            # By values each advance may cost a gradient, so none is made for a gain within noise.
            is_enough = self.by_values or trial.value < origin.value - noise
            if self.advances > MAX_ADVANCES and is_enough:
                return None
        else:  # vectors may be long, so only the low end keeps its gradient
            self.high = Trial(trial.alpha, Point(trial.point.x), trial.value, trial.slope)
        if (high := self.high) is None:
            return _extrapolate(previous, trial)
        # A wall makes every model stay close to the low end.
        low, least = self.low, 0.5 if self.advances and is_advance else 0.0
        alpha = max(_interpolate(low, high, noise), low.alpha + least * (high.alpha - low.alpha))
        is_outside = low is origin and attempt > 2 and not math.isfinite(trial.value)
        return alpha * 0.5**attempt if is_outside else alpha


def _first_slope(x: Array, orthant: Orthant, d: Array, has_faces: bool) -> float:
    slope = inner(orthant.slope, d)
    if not has_faces:
        return slope
    # A variable that meets its face soon adds little.
    projected = inner(orthant.slope, clip(d, orthant.lower - x, orthant.upper - x))
    return max(slope, projected) if projected < 0 else slope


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
        return low.alpha + BACK_FROM_WALL * width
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
