"""What the solver knows of the smooth part f: points, and an oracle that fills them in."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .arrays import copy, eps, some, where
from .deadline import halt_if_late, has_deadline
from .outcome import Halt, Outcome
from .term import Term
from .vectors import CLEAR, EPS, ROUNDINGS, Array, Coefficient, inner, largest


@dataclass(slots=True, eq=False)
class Point:
    """A flat real vector, never changed, with what has been computed there."""

    x: Array
    f: float | None = None
    g: Array | None = None
    cache: dict[Any, Any] | None = None  # whatever else an oracle or a term has worked out here

    def recall(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Return what `compute` gave when it was first asked under this key."""
        if self.cache is None or key not in self.cache:
            return self.keep(key, compute())
        return self.cache[key]

    def keep(self, key: Any, found: Any) -> Any:
        if self.cache is None:
            self.cache = {}
        self.cache[key] = found
        return found

    def forget(self, *keys: Any) -> None:
        for key in keys if self.cache else ():
            self.cache.pop(key, None)  # type: ignore[union-attr]

    def cached(self, key: Any) -> Any:
        return self.cache.get(key) if self.cache else None


class Smooth:
    """An oracle for f that caches on the point and counts its work. One serves one solve."""

    is_convex = False  # known to be
    cost = 1.0  # of an evaluation, in those of a cheap f
    differenced = False  # a gradient costs many values, and is inexact
    has_users_gradient = False
    has_entries = False  # its Hessian can be read, so that Newton's steps make digits cheap
    is_single = False  # x itself is held in single precision
    lower: Coefficient = -math.inf  # f is never called outside these
    upper: Coefficient = math.inf

    def __init__(self, maxfun: float = math.inf) -> None:
        self.maxfun = maxfun
        self.is_timed = has_deadline()
        self.reserve = 1  # evaluations kept back, so that the final point gets its value
        self.nfev = 0
        self.njev = 0
        self.precision = EPS  # of the narrowest type that f or its gradient came in
        self.noise_level = 0.0  # beyond rounding, as measured where |f| was `noise_measured_at`
        self.noise_measured_at = 0.0
        self.witness: Callable[[Point], None] | None = None  # is shown each evaluated point

    def hold_like(self, x: Array) -> None:
        """Take note of the type that x is held in."""
        self.precision, self.is_single = max(self.precision, eps(x)), eps(x) > EPS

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

    def sharpen(self, point: Point) -> bool:
        """Recompute the gradient more accurately, if that can be done."""
        return False

    def scales(self, point: Point) -> Array | None:
        """Return the Hessian's diagonal to the power -1/2, if that needs no probes."""
        return None

    def gap(self, point: Point, h: Term) -> float | None:
        """Return a bound on the excess of f + h over its minimum, if one is known."""
        return None

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        """Return further fields of the result."""
        return {}

    def caveat(self, point: Point, h: Term) -> str:
        """Return a sentence to add to the message, if the result could mislead."""
        return ""

    def spend(self, evaluations: int) -> None:
        """Count evaluations that are about to be made. The very first is always allowed."""
        if self.nfev:
            if self.is_timed:
                halt_if_late()
            if self.nfev + evaluations + self.reserve > self.maxfun:
                raise Halt(Outcome.MAXFUN)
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
        if not (level := self.noise_level):
            return ROUNDINGS * self.precision * abs(f)
        size = abs(f)
        if size < self.noise_measured_at:
            # Noise is taken to fall with f, once f has fallen by much more than the noise.
            level *= (size + CLEAR * level) / (self.noise_measured_at + CLEAR * level)
        return ROUNDINGS * self.precision * size + level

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
