"""Isotropic total variation."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.ndimage import label

from .._core.adjoint import MATCHED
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
from .._core.checks import number
from .._core.plan import plan_prox
from .._core.problem import Layout
from .._core.separable import ZERO, Separable
from .._core.term import OfTransform, PricedRows, Scalable, Term
from .._core.vectors import EPS, ROUNDINGS, Array, largest
from .._terms.dual import Discs, Piece
from .._terms.polyhedral import behind, on_entries
from .._terms.public import PublicTerm, read_flat
from .._terms.taut_string import SHORT_SIGNAL, TautString
from .._terms.transformed import Iterated, exact_prox
from .envelope import EnvelopeSolver


class TotalVariation(PublicTerm):
    """The isotropic total variation, ``weight * sum(|forward differences of x|_2)``.

    The norm is taken at each entry, over the axes; differences past the last entry are 0. It
    takes `bounds`. A complex x counts by the modulus of its differences. The prox is exact along
    one axis of a real x, and else iterative.

    Parameters
    ----------
    weight : float
        Non-negative.
    shape : tuple of ints, optional
        The shape of the image, if x is flat, as it is through `scipy.optimize.minimize`.
    axes : int or tuple of ints, optional
        Take differences along these axes only. The slices along the others, such as colours or
        frames, are summed and not coupled.

    Examples
    --------
    >>> from scipy_restart import prox
    >>> prox.TotalVariation(1, axes=1)([[0, 1, 1], [5, 5, 3]])
    3.0
    """

    axes: tuple[int, ...] | None = None  # for terms that were pickled without them

    def __init__(
        self,
        weight: float,
        shape: tuple[int, ...] | None = None,
        *,
        axes: int | tuple[int, ...] | None = None,
    ) -> None:
        self.weight = number("weight", weight, 0)
        sides = None if shape is None else np.atleast_1d(shape)
        if sides is not None and (
            sides.dtype.kind not in "iu" or sides.ndim != 1 or (sides < 1).any()
        ):
            raise ValueError(f"`shape` must be a tuple of positive integers, not {shape!r}.")
        self.shape = None if sides is None else tuple(sides.tolist())
        if axes is not None:
            if (listed := np.atleast_1d(axes)).dtype.kind not in "iu" or listed.ndim != 1:
                raise ValueError(f"`axes` must be an integer or a tuple of them, not {axes!r}.")
            self.axes = tuple(listed.tolist())

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        layout, flat = read_flat("x", x)
        return self._bind(layout, ZERO).value(flat)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x h(x) + |x - v|^2 / (2 step)``: the denoised `v`."""
        layout, flat = read_flat("v", v)
        return layout.unpack(exact_prox(self._bind(layout, ZERO), flat, step))

    def _bind(self, layout: Layout, box: Separable) -> Term:
        shape = layout.shape if self.shape is None else self.shape
        if math.prod(shape) != layout.size:
            raise ValueError(f"`shape` is {shape}, but x has {layout.size} entries.")
        axes = tuple(k for k in self._axes_of(shape) if shape[k] > 1)
        if not (axes and self.weight):
            return box
        if len(axes) == 1 and box.is_uniform and not layout.is_complex:
            return Signals(self.weight, shape, axes[0], box)
        return Image(self.weight, Differences(shape, axes, layout.is_complex), box)

    def _axes_of(self, shape: tuple[int, ...]) -> list[int]:
        if self.axes is None:
            return list(range(len(shape)))
        axes = {k % len(shape) for k in self.axes if -len(shape) <= k < len(shape)}
        if len(axes) < len(self.axes):
            raise ValueError(
                f"`axes` is {self.axes}, but must name different axes of an x of shape {shape}. "
                "If x is flat, give its `shape` too."
            )
        return sorted(axes)


class Image(Iterated, Scalable):
    """A sum of norms of the forward differences."""

    least_curvature = 1e-3  # the dual steps are too slow to rule out less

    def __init__(self, weight: float, D: Differences, own: Term) -> None:
        piece = Piece(Discs(len(D.axes), 1.0, D.is_complex), D, 0.0, weight)
        super().__init__(piece, own, D.n, EnvelopeSolver)
        self.D = D

    def moved(self, native: Array) -> Term | None:
        own = self.own.moved(native)
        return own and Image(self.weight, self.D, own)

    def metric(self, scale: Array) -> Array:
        return filled(scale, least(scale)) if self.D.is_complex else self.own.metric(scale)

    def curvature(self, x: Array, g: Array) -> float:
        """Return that at a typical difference. The prox deals with the stiffer flat parts."""
        return self.weight**2 * self.n / (self.value(x) or math.inf)

    def on_face(self, x: Array, p: Array) -> Array | None:
        """Average x over each patch of pixels whose dual variables lie inside their discs."""
        if type(x) is not np.ndarray or self.D.is_complex:
            return None
        shape, rows = self.D.shape, p.reshape(-1, *self.D.shape)
        is_flat = np.einsum("i...,i...->...", rows, rows) < 1 - ROUNDINGS * eps(p)
        # A grid of twice the size has a place for each pixel and each link between two.
        grid, pixels = (
            np.zeros([2 * side for side in shape], bool),
            [slice(0, None, 2)] * len(shape),
        )
        grid[tuple(pixels)] = True
        for k in self.D.along:
            grid[(*pixels[:k], slice(1, None, 2), *pixels[k + 1 :])] = is_flat
        patches = label(grid)[0][tuple(pixels)].reshape(-1) - 1
        return cast(np.bincount(patches, x) / np.bincount(patches), x.dtype)[patches]


class Signals(OfTransform):
    """Along one axis, within a box that is the same for all entries."""

    is_polyhedral = True

    def __init__(self, weight: float, shape: tuple[int, ...], axis: int, box: Separable) -> None:
        self.weight, self.box, self.D = weight, box, Differences(shape, (axis,))
        self.slabs = -1, *self.D.axes[0]
        self.string = TautString(shape[axis], self.D.n // shape[axis])
        self.accuracy = plan_prox(self.D.n).signal_accuracy
        self.prox_cost = 1 + min(self.D.n, SHORT_SIGNAL) / 30

    def moved(self, native: Array) -> Term:
        box = self.box.moved(native)
        if type(native) is np.ndarray:
            return Signals(self.weight, self.D.shape, self.D.along[0], box)
        return Image(self.weight, self.D, box)

    @cached_property
    def priced_rows(self) -> PricedRows:
        rows = behind(on_entries(self.D.n, 0.0, 0.0, 1.0), self.D.entries(), 0.0, self.weight)
        return rows._replace(entries=self.box)

    def value(self, x: Array) -> float:
        return self.weight * total(abs(np.diff(x.reshape(self.slabs), axis=1)))

    def unblocked(self, move: Array) -> Array:
        return self.box.unblocked(move)

    def prox(self, v: Array, step: Any) -> Array:
        pull, size = self.weight * (least(step) if is_array(step) else step), largest(v)
        if EPS**2 * size < pull and 0 < size < math.inf:
            signals = cast(v, float).reshape(self.slabs).swapaxes(1, 2)
            x = self.string.denoised(signals.reshape(-1), pull).reshape(signals.shape)
            v = cast(x.swapaxes(1, 2).reshape(-1), v.dtype)
        return self.box.clip(v)  # clipping keeps the order of neighbours, and so the optimality


class Differences:
    """Forward differences along each of some axes in turn, with 0 past the last entry."""

    is_tight, takes_single, is_stored, precision, mismatch = False, True, True, EPS, MATCHED

    def __init__(
        self, shape: tuple[int, ...], along: tuple[int, ...], is_complex: bool = False
    ) -> None:
        self.shape, self.along, self.is_complex = shape, along, is_complex
        self.norm2, self.n = 4.0 * len(along), math.prod(shape) * (1 + is_complex)
        # Along each axis, x is slabs of `side` rows of `stride` entries.
        self.axes = [(shape[k], math.prod(shape[k + 1 :]) * (1 + is_complex)) for k in along]

    def entries(self) -> Any:
        parts, index = [], np.arange(self.n)
        for side, stride in self.axes:
            is_inside = 1.0 * (index // stride % side < side - 1)
            parts.append(scipy.sparse.diags([-is_inside, is_inside[:-stride]], [0, stride]))
        return scipy.sparse.csr_array(scipy.sparse.vstack(parts))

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
