"""Isotropic total variation."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import label

from .._core.arrays import (
    cast,
    eps,
    filled,
    is_array,
    joined,
    least,
    maximum,
    namespace,
    reshape,
    total,
)
from .._core.checks import number, numeric_array
from .._core.plan import plan_prox
from .._core.problem import Layout
from .._core.separable import ZERO, Separable
from .._core.term import Scalable, Term
from .._core.vectors import EPS, ROUNDINGS, Array, largest
from .dual import Discs
from .public import PublicTerm, require_real
from .taut_string import SHORT_SIGNAL, TautString
from .transformed import Iterated, exact_prox


class TotalVariation(PublicTerm):
    """The isotropic total variation, ``weight * sum(|forward differences of x|_2)``.

    The norm is taken at each entry, over the axes; differences past the last entry are 0. It
    takes `bounds`. The prox of a signal is exact, and that of an image is iterative.

    Parameters
    ----------
    weight : float
        Non-negative.
    shape : tuple of ints, optional
        The shape of the image, if x is flat, as it is through `scipy.optimize.minimize`.
    """

    def __init__(self, weight: float, shape: tuple[int, ...] | None = None) -> None:
        self.weight = number("weight", weight, 0)
        sides = None if shape is None else np.atleast_1d(shape)
        if sides is not None and (
            sides.dtype.kind not in "iu" or sides.ndim != 1 or (sides < 1).any()
        ):
            raise ValueError(f"`shape` must be a tuple of positive integers, not {shape!r}.")
        self.shape = None if sides is None else tuple(sides.tolist())

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        x = numeric_array("x", x, real=True)
        return self._bind(Layout(x.shape), ZERO).value(x.reshape(-1))

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x h(x) + |x - v|^2 / (2 step)``: the denoised `v`."""
        v = numeric_array("v", v, real=True)
        return exact_prox(self._bind(Layout(v.shape), ZERO), v.flatten(), step).reshape(v.shape)

    def _bind(self, layout: Layout, box: Separable) -> Term:
        require_real(self, layout)
        shape = layout.shape if self.shape is None else self.shape
        if math.prod(shape) != layout.size:
            raise ValueError(f"`shape` is {shape}, but x has {layout.size} entries.")
        sides = tuple(side for side in shape if side > 1)
        if not (sides and self.weight):
            return _Signal(0.0, layout.size, box)
        if len(sides) == 1 and box.is_uniform:
            return _Signal(self.weight, layout.size, box)
        return Image(self.weight, sides, box)


class Image(Iterated, Scalable):
    """A sum of norms of the forward differences."""

    least_curvature = 1e-3  # the dual steps are too slow to rule out less

    def __init__(self, weight: float, shape: tuple[int, ...], box: Separable) -> None:
        super().__init__(Discs(len(shape)), Differences(shape), 0.0, box, weight, math.prod(shape))
        self.shape = shape

    def moved(self, native: Array) -> Term:
        return Image(self.weight, self.shape, self.box.moved(native))

    def curvature(self, x: Array, g: Array) -> float:
        """Return that at a typical difference. The prox deals with the stiffer flat parts."""
        return self.weight**2 * self.n / (self.value(x) or math.inf)

    def on_face(self, x: Array, p: Array) -> Array | None:
        """Average x over each patch of pixels whose dual variables lie inside their discs."""
        if type(x) is not np.ndarray:
            return None
        axes, rows = len(self.shape), p.reshape(len(self.shape), *self.shape)
        is_flat = np.einsum("i...,i...->...", rows, rows) < 1 - ROUNDINGS * eps(p)
        # A grid of twice the size has a place for each pixel and each link between two.
        grid, pixels = np.zeros([2 * side for side in self.shape], bool), [slice(0, None, 2)] * axes
        grid[tuple(pixels)] = True
        for k in range(axes):
            grid[(*pixels[:k], slice(1, None, 2), *pixels[k + 1 :])] = is_flat
        patches = label(grid)[0][tuple(pixels)].reshape(-1) - 1
        return cast(np.bincount(patches, x) / np.bincount(patches), x.dtype)[patches]


class _Signal(Term):
    def __init__(self, weight: float, size: int, box: Separable) -> None:
        self.weight, self.size, self.box, self.string = weight, size, box, TautString()
        self.accuracy = plan_prox(size).signal_accuracy
        self.prox_cost = 1 + min(size, SHORT_SIGNAL) / 30

    def moved(self, native: Array) -> Term:
        box = self.box.moved(native)
        if type(native) is np.ndarray:
            return _Signal(self.weight, self.size, box)
        return Image(self.weight, (self.size,), box) if self.weight else box

    def value(self, x: Array) -> float:
        return self.weight * total(abs(np.diff(x)))

    def unblocked(self, move: Array) -> Array:
        return self.box.unblocked(move)

    def prox(self, v: Array, step: Any) -> Array:
        pull, size = self.weight * (least(step) if is_array(step) else step), largest(v)
        if EPS**2 * size < pull and 0 < size < math.inf:
            v = cast(self.string.denoised(cast(v, float), pull), v.dtype)
        return self.box.clip(v)  # clipping keeps the order of neighbours, and so the optimality


class Differences:
    """Forward differences along each axis in turn, with 0 past the last entry."""

    is_tight, takes_single = False, True

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.norm2, self.n = 4.0 * len(shape), math.prod(shape)
        # Along each axis, x is slabs of `side` rows of `stride` entries.
        self.axes = [(side, math.prod(shape[k + 1 :])) for k, side in enumerate(shape)]

    def dot(self, x: Array) -> Array:
        if type(x) is not np.ndarray:
            return joined([self._along(x, side, stride) for side, stride in self.axes])
        slopes = np.empty((len(self.axes), self.n), x.dtype)
        for row, (side, stride) in zip(slopes, self.axes, strict=True):
            np.subtract(x[stride:], x[:-stride], out=row[:-stride])
            row.reshape(-1, side, stride)[:, -1] = 0
        return slopes.reshape(-1)

    def adjoint_dot(self, p: Array) -> Array:
        """Its entries past the last must be 0, as they are in any dual variable."""
        n, first = self.n, self.axes[0][1]
        rows = [(p[k * n : (k + 1) * n], stride) for k, (_, stride) in enumerate(self.axes)]
        if type(p) is not np.ndarray:
            x, *others = (namespace(p).roll(row, stride) - row for row, stride in rows)
            return sum(others, x)
        x = np.empty(n, p.dtype)
        np.negative(p[:first], out=x[:first])
        np.subtract(p[: n - first], p[first:n], out=x[first:])
        for row, stride in rows[1:]:
            x -= row
            x[stride:] += row[:-stride]
        return x

    def row_sums(self, shares: Array) -> Array:
        """By Gershgorin's discs. A pixel's rows get the same, as its disc needs one step."""
        farthest = shares
        for _, stride in self.axes:
            farthest = maximum(farthest, namespace(shares).roll(shares, -stride))
        return joined([(shares + farthest) * (self.norm2 / 2)] * len(self.axes))

    @staticmethod
    def _along(x: Array, side: int, stride: int) -> Array:
        slabs = reshape(x, (-1, side, stride))
        slopes = [slabs[:, 1:, :] - slabs[:, :-1, :], filled(slabs[:, :1, :], 0.0)]
        return reshape(joined(slopes, axis=1), (-1,))
