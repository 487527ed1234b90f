"""How much decrease may be left at a success."""

import math
from functools import cached_property

from .._core.arrays import eps, is_array, masked
from .._core.iterate import Evidence
from .._core.problem import Problem
from .._core.separable import Zero
from .._core.smooth import DEVIATIONS, Point
from .._core.term import InexactProx
from .._core.vectors import CLEAR, NOISIEST, Coefficient, inner, largest, scaled_norm2

# Of the objective's size and of its descent. The first alone would depend on a constant added
# to f, the second alone on how far off the start was. A built-in objective has no such constant.
SHARE = 1e-9
REFINED = 1e-3  # of that, to win the digits that the last step missed at a singular minimum
# A line search cannot confirm a decrease that is only a little above the noise in f.
NOISES = 4
# The nearest floats to the minimum may be this many units in the last place from x.
NEAREST_ULPS = 2
ROUGHEST = 1e-5  # of the objective: the most that the rounding in a prox may excuse
BESIDE = 0.1  # of x
# Where the minimum is 0 the objective has no size. It counts as having vanished below all of:
VANISHED_DESCENT = 1e-18  # of its descent, which leaves x about nine digits;
VANISHED_TRAVEL = 1e-7  # of the scaled way travelled, squared: steep starts fall fast;
VANISHED = 1e-13  # and outright, so that L-BFGS-B's absolute test never gives a better answer.
VANISHED_TAIL = 1e-30  # Or below this share of a descent of at most 1: a tail such as exp(-x).
STALLED_DESCENT = 1e-11  # the first of these, for a run that has stalled or crawls
STALLED_LIMIT = 100  # times the objective there, for the same reason as the next
LEVELS_OFF = 0.1  # of the objective; on the way to 0, Newton's step promises at least half of it
VANISHED_LIMIT = 1e4  # times that level: leaves room for a bound to overrate what is left
ADVICE = (
    "To get closer, compute it more precisely: average more samples, keep more digits, or "
    "tighten the tolerances of any solver inside."
)


class Limit:
    """Knows how much decrease is negligible at each point of one run."""

    def __init__(self, problem: Problem, start_value: float | None = None) -> None:
        self.problem, self.share = problem, SHARE
        self.is_built_in = problem.smooth.has_no_constant
        self.is_inexact = isinstance(problem.term, InexactProx)
        self.start_value = problem.objective(problem.start) if start_value is None else start_value

    def refine(self, is_finer: bool) -> None:
        self.share = REFINED * SHARE if is_finer else SHARE

    def descent(self, value: float) -> float:
        return abs(self.start_value - value)

    def at(self, point: Point, value: float, scale: Coefficient | None = None) -> float:
        """Return the most that may be left at a success. `value` is the objective at the point."""
        return max(self.wanted(point, value, scale), self.noise(point, value, scale))

    def from_afar(self, value: float) -> float:
        """Return the most that any start would be allowed."""
        return max(self.share, self.problem.term.accuracy) * abs(value)

    @property
    def level(self) -> float:
        """The noise that has been measured, in the units of the objective."""
        return self.problem.smooth.measured_noise.level

    def is_drowned(self, value: float, evidence: Evidence) -> bool:
        """Tell whether the noise is too strong for any probe to be local."""
        least, is_definite = (noise := NOISES * self.level) / NOISIEST, evidence.is_definite
        if least > max(abs(value), self.descent(value)):
            needed = least if is_definite else noise / STALLED_DESCENT
            return (evidence.is_rough and not is_definite) or not self._varies_by(needed, value)
        # Only a constant makes such noise look slight, if f has never varied beyond it.
        is_rounding = noise <= CLEAR * self.problem.smooth.precision * abs(value)
        return not (is_definite or is_rounding or self._varies_by(noise, value))

    def is_noisy(self, point: Point, value: float, scale: Coefficient | None) -> bool:
        """Tell whether it is noise beyond rounding that sets the limit."""
        f = self.problem.smooth
        if not (self.level or is_array(f.measured_noise.slopes)):
            return False
        rounding = NOISES * CLEAR * f.precision * abs(f.value(point))
        return self.noise(point, value, scale) > max(self.wanted(point, value, scale), rounding)

    def noise_remark(self) -> str:
        """Return what the message says of such noise."""
        level, _, slopes = self.problem.smooth.measured_noise
        also = f", and in the gradient {largest(slopes):.1g}" if is_array(slopes) else ""
        return f" The noise in `fun` is about {level / DEVIATIONS:.1g}{also}. {ADVICE}"

    def _varies_by(self, amount: float, value: float) -> bool:
        return amount <= self.descent(value) or amount <= self._rise_beside_start

    @cached_property
    def _rise_beside_start(self) -> float:
        """A start at the answer has descended nothing, so it is granted what lies beside it."""
        f, start = self.problem.smooth, self.problem.start
        rise = f.probed_value(f.near((1 - BESIDE) * start.x)) - f.value(start)
        return rise if rise < math.inf else 0.0

    def ceiling(self, value: float) -> float:
        """Return about the most that the limit can be, at less cost."""
        f, h, size = self.problem.smooth, self.problem.term, abs(value)
        if size <= VANISHED and size <= VANISHED_DESCENT * self.descent(value):
            return math.inf
        return max(SHARE, h.accuracy) * size + NOISES * f.noise(size) + h.prox_noise

    def last_resort(self, value: float) -> float:
        """Return the limit for a run that can get no closer to a minimum of 0."""
        is_near_zero = abs(value) <= SHARE and self._varies_by(abs(value) / STALLED_DESCENT, value)
        return STALLED_LIMIT * abs(value) if is_near_zero else 0.0

    def stays_above_zero(self, value: float, evidence: Evidence) -> bool:
        """Tell whether a value that was small from the start has been measured to level off."""
        was_small = STALLED_DESCENT * self.descent(value) < abs(value)
        return was_small and evidence.is_definite and evidence.left < LEVELS_OFF * abs(value)

    def noise(self, point: Point, value: float, scale: Coefficient | None = None) -> float:
        """Return the decrease that values are too noisy to show, or that noisy slopes promise."""
        f = self.problem.smooth
        smooth_value = value if point.f is None else point.f
        noise = NOISES * f.noise(abs(smooth_value) + abs(value - smooth_value))
        if scale is not None and is_array(slopes := f.measured_noise.slopes):
            errors = masked(slopes * scale, (scale < math.inf) & ~self.problem.term.active(point.x))
            noise += NOISES * inner(errors, errors)
        if rounding := self.problem.term.prox_noise:
            noise += min(rounding, ROUGHEST * max(abs(value), ROUGHEST * self.descent(value)))
        return noise + point.plane.rounding if point.plane else noise

    def wanted(self, point: Point, value: float, scale: Coefficient | None = None) -> float:
        """Return the limit that would hold if f had no noise."""
        size = abs(value) if self.is_built_in else min(abs(value), self.descent(value))
        if self.is_inexact and point.f is not None:  # a term holds no constant either
            size = max(size, min(abs(value), value - point.f))
        share = VANISHED_LIMIT * self.vanished(point, value, scale)
        share = share or max(self.share, self.problem.term.accuracy) * size
        return share if scale is None else max(share, self.resolution(point, scale))

    def vanished(self, point: Point, value: float, scale: Coefficient | None) -> float:
        """Return the level below which the objective has vanished, or 0 if it has not."""
        size, noise = abs(value), NOISES * self.problem.smooth.measured_noise.level
        if size < noise < math.inf and self._varies_by(noise / STALLED_DESCENT, value):
            return noise / NOISES  # f is a difference that has cancelled
        if not size <= VANISHED:
            return 0.0
        descent = self.descent(value)
        level, most = VANISHED_TAIL * min(descent, 1), min(VANISHED_DESCENT * descent, VANISHED)
        if size <= most:
            way = point.x - self.problem.start.x
            travel = math.inf if scale is None else scaled_norm2(way, scale)
            level = max(level, min(most, VANISHED_TRAVEL * travel))
        return level if size <= level else 0.0

    def resolution(self, point: Point, scale: Coefficient) -> float:
        """Return the excess that rounding x would cause. Active variables are exact."""
        h = self.problem.term
        x = point.x if isinstance(h, Zero) else masked(point.x, ~h.active(point.x))
        return (NEAREST_ULPS * eps(x)) ** 2 * scaled_norm2(x, scale)
