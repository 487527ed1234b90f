"""The dual problem of the prox of g(A x - b), on which the paper's loop runs.

With a pull of step * weight, the prox at v is x(p) = clip(v - pull A'p), at the p that minimises
a smooth function whose gradient is b - A x(p), plus the conjugate of g. This is Beck and
Teboulle's fast dual proximal gradient method (2014).
"""

from typing import Any, Protocol

import numpy as np

from .._core.arrays import Array, Coefficient, cast, is_array, maximum, minimum, reshape
from .._core.separable import Separable, clamped, weighted_total
from .._core.settings import Scheme
from .._core.smooth import Convex, Point
from .._core.term import SHORTEST_STEP, Term
from .._core.vectors import Product, inner

LONG_DUAL_STEP = 1.3  # over L; momentum stays stable on a quadratic up to 4/3
AVERAGE_FROM, AVERAGE_EVERY = 24, 4  # steps; x(p) rings so slowly that samples will do
AVERAGE_POWER = 3  # the weights grow as this power of the step count, less one


class Transform(Protocol):
    """A linear map between flat real vectors. Its products are new arrays."""

    takes_single: bool  # it works in single precision too, and faster

    @property
    def norm2(self) -> float:
        """The square of its norm, or a little more."""

    @property
    def is_tight(self) -> bool:
        """Whether A A' is that multiple of the identity."""

    @property
    def dot(self) -> Product: ...

    @property
    def adjoint_dot(self) -> Product: ...

    def row_sums(self, shares: Array) -> Coefficient:
        """Return a diagonal that is at least A diag(shares) A', for shares up to 1."""


class Conjugate(Term):
    """The conjugate of any term, by Moreau's identity. Its prox has the step `sigma`."""

    scheme = Scheme()  # of the loop on the dual

    def __init__(self, term: Term) -> None:
        self.term, self.sigma = term, 1.0

    def pose(self, sigma: float) -> None:
        self.sigma = sigma

    def primal_value(self, z: Array) -> float:
        """`z` may be overwritten."""
        return self.term.value(z)

    def nearest(self, z: Array) -> Array:
        """Return the nearest point at which the term itself is finite. `z` may be overwritten."""
        return self.term.prox(z, SHORTEST_STEP)

    def prox(self, v: Array, step: Any) -> Array:
        self.latest = self.term.prox(v / self.sigma, 1 / self.sigma)
        v -= self.sigma * self.latest
        return v

    def certified(self, p: Array) -> tuple[Array, float]:
        """Return the latest output as a point of the domain, and the conjugate there.

        `p` may be overwritten.
        """
        return p, inner(p, self.latest) - self.term.value(self.latest)


class Discs(Conjugate):
    """The conjugate of a weighted sum of norms, each across the `parts` equal parts of z."""

    def __init__(self, parts: int, radius: Coefficient = 1.0) -> None:
        """Only norms of one entry may have a radius other than 1."""
        self.parts, self.radius = parts, radius
        if parts > 1:  # the dual of total variation converges too slowly for momentum to overshoot
            self.scheme = Scheme(restart="none", has_residuals=False)

    def primal_value(self, z: Array) -> float:
        if self.parts == 1:
            return weighted_total(self.radius, abs(z))
        z *= z
        rows = reshape(z, (self.parts, -1))
        squares = rows[0, :]
        for k in range(1, self.parts):
            squares += rows[k, :]
        return weighted_total(self.radius, _root(squares))

    def prox(self, v: Array, step: Any) -> Array:
        if self.parts == 1:
            return clamped(v, self.radius)
        rows = reshape(v, (self.parts, -1))
        squares = rows[0, :] * rows[0, :]
        for k in range(1, self.parts):
            squares += rows[k, :] * rows[k, :]
        rows /= _root(maximum(squares, 1.0, overwrite=True))
        return reshape(rows, (-1,))

    def certified(self, p: Array) -> tuple[Array, float]:
        return self.prox(p, 1.0), 0.0


class DualSmooth(Convex):
    """The smooth part, scaled so that its step is 1.

    It works with the shift A'p and never with x itself, so single precision keeps its digits.
    """

    mean: Array | None  # of the shifts; x(p) is rough, and its mean is less so

    def __init__(self, A: Transform, b: Coefficient, box: Separable) -> None:
        super().__init__()
        self.A, self.b, self.box = A, b, box
        self.stretch = 1.0 if A.is_tight and not box.has_box else LONG_DUAL_STEP
        self.forget()

    def pose(self, v: Array, pull: float, shares: Array | None, dtype: Any) -> None:
        """`shares` of the pull act on each variable, if they are scaled."""
        A, box, drive = self.A, self.box, self.A.dot(v)
        gain = self.stretch / (A.norm2 if shares is None else A.row_sums(shares))
        if is_array(self.b):
            drive -= self.b
        drive *= gain / pull
        self.drive, self.gain = cast(drive, dtype), cast(gain, dtype) if is_array(gain) else gain
        self.shares = None if shares is None else cast(shares, dtype)
        self.floor = cast((v - box.upper) / pull, dtype) if box.has_upper else None
        self.cap = cast((v - box.lower) / pull, dtype) if box.has_lower else None

    def drop_mean(self) -> None:
        self.mean = None

    def forget(self) -> None:
        self.age, self.mean = 0, None

    def gradient_step(self, point: Point, t: Coefficient) -> Array:
        shift, self.age = self.A.adjoint_dot(point.x), self.age + 1
        if self.age >= AVERAGE_FROM and not self.age % AVERAGE_EVERY:
            share = AVERAGE_POWER * AVERAGE_EVERY / (self.age + AVERAGE_EVERY)
            mean = self.mean
            self.mean = shift * 1.0 if mean is None else mean + share * (shift - mean)
        if self.shares is not None:
            shift *= self.shares
        if self.floor is not None:
            shift = maximum(shift, self.floor, overwrite=True)
        if self.cap is not None:
            shift = minimum(shift, self.cap, overwrite=True)
        if is_array(self.gain):
            v = self.drive - self.gain * self.A.dot(shift)
        else:
            shift *= -self.gain
            v = self.A.dot(shift)
            v += self.drive
        v += point.x
        return v

    def is_finite(self, point: Point) -> bool:
        return True  # the fixed step is safe


def _root(squares: Array) -> Array:
    return np.sqrt(squares, out=squares) if type(squares) is np.ndarray else squares**0.5
