"""What the solver knows of the smooth part f: points, and an oracle that fills them in."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .outcome import Halt, Outcome

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
PIECE = 10_000  # entries; a piece stays in cache, and OpenBLAS keeps it on one thread


def inner(a: Array, b: Array) -> float:
    """Return a . b without waking NumPy's BLAS threads, which would hold up SciPy's."""
    if a.size <= PIECE:
        return float(a.dot(b))
    cut = a.size - a.size % PIECE
    pieces = a[:cut].reshape(-1, 1, PIECE) @ b[:cut].reshape(-1, PIECE, 1)
    return float(pieces.sum() + a[cut:].dot(b[cut:]))


def largest(v: Array) -> float:
    """Return the infinity norm, without a temporary array."""
    # argmax has a fraction of the fixed cost of max, and finds NaN as well.
    return max(v.item(v.argmax()), -v.item(v.argmin())) + 0.0 if v.size else 0.0


def coincide(a: Array, b: Array) -> bool:
    """Tell whether a equals b. Samples go first: different points nearly always differ there."""
    if a.size and a.item(0) != b.item(0):
        return False
    stride = 1 + a.size // 64
    return a[::stride].tobytes() == b[::stride].tobytes() and np.array_equal(a, b)


@dataclass(slots=True, eq=False)
class Point:
    """A flat real vector, never changed, with what has been computed there."""

    x: Array
    f: float | None = None
    g: Array | None = None
    image: Array | None = None  # A x, for objectives that act through a matrix
    fit: Any = None  # what a regression has worked out from the image


class Smooth:
    """An oracle for f that caches on the point and counts its work. One serves one solve."""

    def __init__(self, maxfun: float = math.inf) -> None:
        self.maxfun = maxfun
        self.reserve = 1  # evaluations kept back, so that the final point gets its value
        self.nfev = 0
        self.njev = 0
        self.precision = EPS  # of the narrowest type that f or its gradient came in
        self.measured_noise = 0.0
        self.differenced = False  # a gradient costs many values, and is inexact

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

    def sharpen(self, point: Point, failed_move: Array) -> bool:
        """Recompute the gradient more accurately, if its error can explain a failed move."""
        return False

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
        return 8 * self.precision * abs(f) + self.measured_noise

    def measure_noise(self, point: Point, toward: Point) -> bool:
        """Measure the roughness of f on a short line; tell whether it exceeds what was assumed.

        A third difference cancels the smooth part. The line leaves out `point`, so that a kink
        there is not taken for noise.
        """
        move = toward.x - point.x
        reach = 4e-6 * largest(point.x) / largest(move)
        f = self.value(point)
        values = [self.value(self.near(point.x + j * reach / 4 * move)) for j in range(1, 6)]
        roughness = largest(np.diff(values, 3))
        if not self.noise(f) < roughness < math.inf:
            return False
        self.measured_noise = 2 * roughness
        return True

    def near(self, x: Array) -> Point:
        """Return the point nearest to `x` at which f may be called. `x` may be overwritten."""
        return Point(x)
