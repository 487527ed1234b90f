"""What the solver knows of the smooth part f: points, and an oracle that fills them in."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .outcome import Halt, Outcome
from .vectors import CLEAR, EPS, ROUNDINGS, Array, Coefficient, largest

if TYPE_CHECKING:
    from .._objectives.quadratic import QuadraticOracle
    from .._objectives.regression import RegressionOracle
    from .term import Term


@dataclass(slots=True, eq=False)
class Point:
    """A flat real vector, never changed, with what has been computed there."""

    x: Array
    f: float | None = None
    g: Array | None = None
    near: Any = None  # the same, from a point close by, to start from
    is_sharp: bool = False  # g is as accurate as finite differences can make it
    image: Array | None = None  # A x, for objectives that act through a matrix
    fit: Any = None  # what a regression has worked out from the image
    notes: dict[Any, Any] | None = None  # what has been worked out here, with one term or another
    is_aside: bool = False  # a probe, whose value may be noise and does not count as seen

    def recall(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Return what `compute` gave when it was first asked under this key."""
        if self.notes is None:
            self.notes = {}
        if key not in self.notes:
            self.notes[key] = compute()
        return self.notes[key]

    def aside(self) -> Point:
        self.is_aside = True
        return self


class Smooth:
    """An oracle for f that caches on the point and counts its work. One serves one solve."""

    is_convex = False  # known to be
    differenced = False  # a gradient costs many values, and is inexact
    has_users_gradient = False
    lower: Coefficient = -math.inf  # f is never called outside these
    upper: Coefficient = math.inf

    def __init__(self, maxfun: float = math.inf) -> None:
        self.maxfun = maxfun
        self.reserve = 1  # evaluations kept back, so that the final point gets its value
        self.nfev = 0
        self.njev = 0
        self.precision = EPS  # of the narrowest type that f or its gradient came in
        self.noise_level = 0.0  # noise beyond rounding, as measured where |f| was `rough_level`
        self.noise_measured_at = 0.0
        self.witness: Callable[[Point], None] | None = None  # is shown each evaluated point

    @property
    def quadratic(self) -> QuadraticOracle | None:
        """f itself, if it has a Hessian whose entries can be read."""
        return None

    @property
    def regression(self) -> RegressionOracle | None:
        """f itself, if it can give the Hessian of any of its columns."""
        return None

    def value(self, point: Point) -> float:
        raise NotImplementedError

    def gradient(self, point: Point) -> Array:
        raise NotImplementedError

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
        """Return each variable's curvature to the power -1/2, if that needs no probes."""
        return None

    def exact_hessian(self, point: Point, index: Array) -> Array | None:
        """Return the Hessian of these variables, if that needs no probes."""
        return None

    def hessian_at_hand(self, point: Point, index: Array) -> Array | None:
        """Return a new array with about the same, if that is cheap beside the run."""
        return self.exact_hessian(point, index)

    def constant_hessian(self) -> Any:
        """Return the Hessian as an array or a CSR array, if it is constant and can be formed."""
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
        if self.nfev and self.nfev + evaluations + self.reserve > self.maxfun:
            raise Halt(Outcome.MAXFUN)
        self.nfev += evaluations

    def reported_gradient(self, g: Array) -> Array:
        """Return a copy of `g` for the result."""
        return g.copy()

    def is_finite(self, point: Point) -> bool:
        return math.isfinite(self.value(point)) and math.isfinite(largest(self.gradient(point)))

    def noise(self, f: float) -> float:
        """Return the largest change in a value near `f` that may mean nothing."""
        noise_level, size = self.noise_level, abs(f)
        if noise_level and size < self.noise_measured_at:
            # Noise is taken to fall with f, once f has fallen by much more than the noise.
            noise_level *= (size + CLEAR * noise_level) / (
                self.noise_measured_at + CLEAR * noise_level
            )
        return ROUNDINGS * self.precision * size + noise_level

    def near(self, x: Array) -> Point:
        """Return the point nearest to `x` at which f may be called. `x` may be overwritten."""
        return Point(x)

    def inward(self, x: Array, move: Array) -> Array:
        """Reverse the entries of a short move that would cross a bound, if that gives room."""
        above, below = self.upper - x, x - self.lower
        is_tight = np.where(
            move > 0, (move > above) & (below > above), (-move > below) & (above > below)
        )
        return np.where(is_tight, -move, move)
