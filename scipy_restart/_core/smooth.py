"""What the solver knows of the smooth part f: points, and an oracle that fills them in.

A `Smooth` gives values and gradients. Each class below it is a protocol, as for terms.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .adjoint import MATCHED
from .arrays import copy, eps, is_array, some, where
from .deadline import halt_if_late, has_deadline
from .outcome import Halt, Outcome
from .region import TrustRegion
from .term import Minorant, Term
from .vectors import CLEAR, EPS, ROUNDINGS, TINY, Array, Coefficient, inner, largest

DEVIATIONS = 4  # two noisy values seldom differ by more standard deviations than this


class Fit(NamedTuple):
    """A linear model at one x."""

    intercept: Any
    predictions: Array
    slopes: Array  # the gradient of the loss in the predictions


class RowValues:
    """What is known of the constraints at one x. `Rows` fills it in."""

    values: Array | None = None
    jacobian: Any = None
    multipliers: Array | None = None
    pull: Array | None = None  # J' multipliers
    violation: Array | None = None
    size: Array | None = None
    rounding: Array | None = None
    is_feasible: bool | None = None
    slack_value: float | None = None
    worth_of_rounding: tuple[float, float] | None = None


class Point:
    """A flat real vector, never changed, with what has been computed there.

    Each field is filled in by the one that computes it, so that nothing is computed twice.
    """

    term_value: tuple[Term, float] | None = None  # with its term, as a path changes that
    scale: Array | None = None  # as a test measured it
    is_sharp = False  # a differenced gradient is a central one
    image: Array | None = None  # A x
    fit: Fit | None = None
    row_curvatures: Array | None = None
    near_intercept: Any = None  # that of a point close by
    gap: tuple[Term, float | None] | None = None
    plane: Minorant | None = None  # below the term, from the solve that has led here
    rows: RowValues | None = None
    under: Point | None = None  # the point of the function that this one's is made from

    def __init__(self, x: Array, f: float | None = None, g: Array | None = None) -> None:
        self.x, self.f, self.g = x, f, g

    def share(self, twin: Point) -> None:
        """Take the value and the gradient of a point with the same x."""
        self.f, self.g = twin.f, twin.g

    def drop_gradient(self) -> None:
        self.g = None


class Noise(NamedTuple):
    """The scatter of f beyond rounding, as measured where f had this size."""

    level: float = 0.0
    size: float = 0.0
    slopes: Coefficient = 0.0  # the standard deviation of each entry of the gradient


class Smooth:
    """An oracle for f that caches on the point and counts its work. One serves one solve."""

    cost = 1.0  # of an evaluation, in those of a cheap f
    has_no_constant = False  # so the size of its value means something
    measured_noise = Noise()
    mismatch = MATCHED  # of the adjoint of an operator in it
    jumps: tuple[tuple[float, float], ...] = ()  # that steps have met: each one's height and foot
    has_doubted = False  # whether a finite value has been taken for noise, and so for infinite
    lower: Coefficient = -math.inf  # f is never called outside these
    upper: Coefficient = math.inf
    region: TrustRegion

    def __init__(self, maxfun: float = math.inf) -> None:
        self.maxfun = maxfun
        self.allowance, self.is_starved = math.inf, False
        self.is_timed = has_deadline()
        self.reserve = 1  # evaluations kept back, so that the final point gets its value
        self.nfev = self.njev = 0  # that the run has asked for, and so steers by
        self.more_values = self.more_gradients = 0  # by which the real calls differ from those
        self.precision = EPS  # of the narrowest type that f or its gradient came in
        self.witness: Callable[[Point], None] | None = None  # is shown each evaluated point

    def begin(self, x: Array, region: TrustRegion) -> None:
        """Take note of the type that x is held in, and of where f may be called."""
        self.precision, self.region = max(self.precision, eps(x)), region

    @property
    def counts(self) -> dict[str, int]:
        """Those of the result."""
        return {"nfev": self.nfev + self.more_values, "njev": self.njev + self.more_gradients}

    def show_to(self, witness: Callable[[Point], None]) -> None:
        self.witness = witness

    def close(self) -> None:
        """End the search: nothing more is shown, and the last evaluation may be spent."""
        self.reserve, self.witness, self.allowance = 0, None, math.inf

    def ration(self, allowance: float) -> None:
        """Make whoever asks for more evaluations than these, in all, stall."""
        self.allowance, self.is_starved = allowance, False

    def assume(self, noise: Noise) -> bool:
        """Go by this measurement from now on. Tell whether it is clearly more than was assumed."""
        before, self.measured_noise = self.noise(noise.size), noise
        return self.noise(noise.size) > 2 * before or is_array(noise.slopes)

    def meet_jump(self, height: float, foot: float) -> None:
        self.jumps = (*(jump for jump in self.jumps if jump[0] > height), (height, foot))

    def value(self, point: Point) -> float:
        raise NotImplementedError

    def gradient(self, point: Point) -> Array:
        raise NotImplementedError

    def probed_value(self, point: Point) -> float:
        """Return a value that may be mere noise, and so must not count as the lowest seen."""
        witness, self.witness = self.witness, None
        try:
            return self.value(point)
        finally:
            self.witness = witness

    def shown_value(self, point: Point) -> float:
        """Return the value for one who watches, and leave no trace that the run could go by."""
        if point.f is not None:
            return point.f
        nfev, njev = self.nfev, self.njev
        value = self.probed_value(Point(point.x))
        self.more_values += self.nfev - nfev
        self.more_gradients += self.njev - njev
        self.nfev, self.njev = nfev, njev
        return value

    def reach(self, direction: Array) -> float:
        """Return the largest multiple of the direction that the trust region allows."""
        return self.region.radius / (largest(direction) or TINY)

    def gradient_step(self, point: Point, t: Coefficient) -> Array:
        """Return x - t * gradient, as a new array."""
        v = self.gradient(point) * -t
        v += point.x
        return v

    def extrapolate(self, new: Point, old: Point, beta: float, move: Array) -> Point:
        """Return new + beta * move, where move = new - old may be overwritten."""
        if beta != 1:
            move *= beta
        move += new.x
        return Point(move)

    def scales(self, point: Point) -> Array | None:
        """Return the Hessian's diagonal to the power -1/2, if that needs no probes."""
        return None

    def curves_upwards(self, point: Point) -> bool:
        """Tell whether the Hessian is known, without probes, to have no negative curvature."""
        return False

    def spend(self, evaluations: int) -> None:
        """Count evaluations that are about to be made. The very first is always allowed."""
        if self.nfev:
            if self.is_timed:
                halt_if_late()
            if self.nfev + self.more_values + evaluations + self.reserve > self.maxfun:
                raise Halt(Outcome.MAXFUN)
            if self.nfev > self.allowance:
                self.is_starved = True
                raise Halt(Outcome.NO_PROGRESS)
        self.nfev += evaluations

    def reported_gradient(self, g: Array) -> Array:
        """Return a copy of `g` for the result."""
        return copy(g)

    def is_finite(self, point: Point) -> bool:
        if not math.isfinite(self.value(point)):
            return False
        g = self.gradient(point)
        return inner(g, g) < math.inf or largest(g) < math.inf  # the first takes one pass

    def noise(self, f: float) -> float:
        """Return the largest change in a value near `f` that may mean nothing."""
        level, measured_at, _ = self.measured_noise
        size = abs(f)
        if level and size < measured_at:
            # Noise is taken to fall with f, once f has fallen by much more than the noise.
            level *= (size + CLEAR * level) / (measured_at + CLEAR * level)
        return ROUNDINGS * self.precision * size + level

    def slope_errors(self) -> Coefficient:
        """Return those of the gradient's entries, beyond rounding."""
        return self.measured_noise.slopes

    def near(self, x: Array) -> Point:
        """Return the point nearest to `x` at which f may be called. `x` may be overwritten."""
        return Point(x)

    def inward(self, x: Array, move: Array) -> Array:
        """Reverse the entries of a short move that would cross a bound, if that gives room."""
        if not (some(self.lower > -math.inf) or some(self.upper < math.inf)):
            return move
        above, below = self.upper - x, x - self.lower
        is_tight = (move > above) & (below > above) | (-move > below) & (above > below)
        del above, below  # vectors may be long
        return where(is_tight, -move, move)


class Differenced(Smooth):
    """Its gradient costs many values and is inexact, but tells the `scales` as well."""

    def sharpen(self, point: Point) -> bool:
        """Recompute the gradient more accurately, if that can be done."""
        return False

    def straighten(self, point: Point) -> None:
        """Recompute the slopes of a function that seems linear, over long steps."""


class BuiltIn(Smooth):
    """It is one of our objectives, with exact gradients, and has more to tell of a point."""

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        """Return further fields of the result."""
        return {}

    def caveat(self, point: Point, h: Term) -> str:
        """Return a sentence to add to the message, if the result could mislead."""
        return ""


class Convex(BuiltIn):
    """It is known to be convex, and finite everywhere."""

    has_no_constant = True

    def gap(self, point: Point, h: Term) -> float | None:
        """Return a bound on the excess of f + h over its minimum, if one is known."""
        return None


class Entries(BuiltIn):
    """Its Hessian can be read, so that Newton's steps make digits cheap."""

    def exact_hessian(self, point: Point, index: Array) -> Array | None:
        """Return the Hessian of these variables, if it can be formed."""
        raise NotImplementedError

    def hessian_at_hand(self, point: Point, index: Array) -> Array | None:
        """Return a new array with the same, if that is cheap beside the run."""
        return self.exact_hessian(point, index)

    def whole_hessian(self, point: Point) -> Any:
        """Return it as a `CompactHessian`, if it can be held."""
        raise NotImplementedError

    def constant_hessian(self) -> Any:
        """Return the Hessian as an array or a CSR array, if it is constant and can be formed."""
        raise NotImplementedError


class LinearFit(BuiltIn):
    """It is a loss of A x, where x has `width` columns."""

    shape: tuple[int, int]  # of A
    width: int
    is_quadratic: bool
    is_dense: bool  # A is an array in memory
    can_form_gram = False


def sharpened(f: Smooth, point: Point) -> bool:
    """Make a differenced gradient more accurate; tell whether that has changed it."""
    return isinstance(f, Differenced) and f.sharpen(point)
