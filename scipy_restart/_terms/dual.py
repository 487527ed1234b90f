"""The dual problem of the prox of g(A x - b), on which the paper's loop runs.

With a pull of step * weight, the prox at v is x(p) = own(v - pull A'p), where own is the exact
prox of the rest of the term, at the p that minimises a smooth function whose gradient is
b - A x(p), plus the conjugate of g. This is Beck and Teboulle's fast dual proximal gradient method
(2014).
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core.adjoint import Mismatch
from .._core.arrays import Array, Coefficient, cast, is_array, maximum, minimum, namespace, reshape
from .._core.separable import BoxSet, Zero, clamped, weighted_total
from .._core.settings import Scheme
from .._core.smooth import Convex, Point
from .._core.term import SHORTEST_STEP, PricedRows, Term
from .._core.vectors import Product, inner
from .polyhedral import on_entries, rows_alone

LONG_DUAL_STEP = 1.3  # over L; momentum stays stable on a quadratic up to 4/3
AVERAGE_FROM, AVERAGE_EVERY = 24, 4  # steps; x(p) rings so slowly that samples will do
AVERAGE_POWER = 3  # the weights grow as this power of the step count, less one


class Transform(Protocol):
    """A linear map between flat real vectors. Its products are new arrays."""

    takes_single: bool  # it works in single precision too, and faster
    is_stored: bool  # its entries take no products to read
    precision: float  # of its products
    mismatch: Mismatch  # of its adjoint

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

    def entries(self) -> Any:
        """Return them as an array or a CSR array, or None if they are too many."""


class Conjugate(Term):
    """The conjugate of any term, by Moreau's identity. Its prox has the step `sigma`."""

    scheme = Scheme()  # of the loop on the dual
    is_norm = False  # so the dual variable is bounded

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

    def priced_rows(self, size: int) -> PricedRows | None:
        """Return those of the term itself, on so many entries."""
        return rows_alone(self.term, size)


class Piece(NamedTuple):
    """weight * g(A x - b), with g known by its conjugate."""

    g: Conjugate
    A: Transform
    b: Coefficient
    weight: float


class Discs(Conjugate):
    """The conjugate of a weighted sum of norms, each across the `parts` equal parts of z."""

    is_norm = True

    def __init__(self, parts: int, radius: Coefficient = 1.0, is_complex: bool = False) -> None:
        """Only norms of one entry may have a radius other than 1. A complex entry is a pair."""
        self.parts, self.radius, self.is_complex, self.sigma = parts, radius, is_complex, 1.0
        self.is_absolute = parts == 1 and not is_complex
        if not self.is_absolute:  # their dual converges too slowly for momentum to overshoot
            self.scheme = Scheme(restart="none", has_residuals=False)

    def primal_value(self, z: Array) -> float:
        if self.is_absolute:
            return weighted_total(self.radius, abs(z))
        return weighted_total(self.radius, _root(self._squares(reshape(z, (self.parts, -1)))))

    def nearest(self, z: Array) -> Array:
        return z

    def prox(self, v: Array, step: Any) -> Array:
        if self.is_absolute:
            return clamped(v, self.radius)
        rows = reshape(v, (self.parts, -1))
        norms = _root(maximum(self._squares(rows), 1.0, overwrite=True))
        rows /= (
            reshape(namespace(v).stack([norms] * 2, axis=1), (-1,)) if self.is_complex else norms
        )
        return reshape(rows, (-1,))

    def _squares(self, rows: Array) -> Array:
        squares = rows[0, :] * rows[0, :]
        for k in range(1, self.parts):
            squares += rows[k, :] * rows[k, :]
        return squares[::2] + squares[1::2] if self.is_complex else squares

    def priced_rows(self, size: int) -> PricedRows | None:
        return on_entries(size, 0.0, 0.0, self.radius) if self.is_absolute else None

    def certified(self, p: Array) -> tuple[Array, float]:
        return self.prox(p, 1.0), 0.0


class DualSmooth(Convex):
    """The smooth part, scaled so that its step is 1.

    It works with the shift A'p and never with x itself, so single precision keeps its digits.
    """

    mean: Array | None  # of the shifts; x(p) is rough, and its mean is less so
    floor: Array | None  # and `cap`: of the shift, within a box
    cap: Array | None
    argument: tuple[Array, Coefficient, float] | None  # for any other own term

    def __init__(self, A: Transform, b: Coefficient, own: Term) -> None:
        super().__init__()
        self.A, self.b, self.own = A, b, own
        self.stretch = 1.0 if A.is_tight and isinstance(own, Zero) else LONG_DUAL_STEP
        self.forget()

    def pose(
        self, v: Array, step: Coefficient, pull: float, shares: Array | None, dtype: Any
    ) -> None:
        """`shares` of the pull act on each variable, if they are scaled."""
        A, box, drive = self.A, self.own, self.A.dot(v)
        gain = self.stretch / (A.norm2 if shares is None else A.row_sums(shares))
        if is_array(self.b):
            drive -= self.b
        drive *= gain / pull
        self.drive, self.gain = cast(drive, dtype), cast(gain, dtype) if is_array(gain) else gain
        self.shares = None if shares is None else cast(shares, dtype)
        self.floor = self.cap = self.argument = None
        if isinstance(box, BoxSet):
            self.floor = cast((v - box.upper) / pull, dtype) if box.has_upper else None
            self.cap = cast((v - box.lower) / pull, dtype) if box.has_lower else None
        else:
            self.argument = v, step, pull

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
        if self.argument is not None:
            v, step, pull = self.argument
            shift = (v - self.own.prox(v - pull * shift, step)) / pull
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
