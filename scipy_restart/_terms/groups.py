"""The group lasso."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import beside, copy, least, maximum, quotient, some, total, where
from .._core.checks import fit_to, flat, number, numeric_array, weights
from .._core.problem import Layout
from .._core.separable import Separable, pinning, weighted_total
from .._core.term import (
    Conjugable,
    Curved,
    Face,
    NormHessian,
    Orthant,
    Sparsifying,
    Term,
    free_face,
    part_of,
)
from .._core.vectors import Array, Coefficient
from .blocks import Blocks, labelled
from .foreign import Wrapped
from .public import PublicTerm, inside, shrinkage, weighted_sum


class GroupL2(PublicTerm):
    """The group lasso penalty, ``sum(weight[g] * |x[g]|_2) + sum(l1 * |x|)``.

    The groups g are disjoint. With ``bounds=Bounds(0, inf)`` it is the non-negative group lasso.

    Parameters
    ----------
    weight : float or array_like
        Non-negative; one for all groups, or one each, in the order of the sorted labels or of
        the index lists.
    groups : int, array_like of labels, or list of index lists
        The size of consecutive groups; a label for each entry of the flattened x; or the
        indices of each group, in which case entries in no group are not penalised by `weight`.
    l1 : float or array_like, optional
        Non-negative; one for all variables, or one each. It gives the sparse group lasso.
    """

    l1 = np.zeros(())  # for terms that were pickled without one

    def __init__(self, weight: ArrayLike, groups: int | ArrayLike, l1: ArrayLike = 0) -> None:
        self.l1 = weights("l1", l1, finite=False)
        self.weight = weights("weight", weight, finite=False)
        self._size = 0
        self._members: Array | None = None  # None: every entry, in order
        if isinstance(groups, int | np.integer):
            self._size = int(number("groups", groups, 1))
            return
        try:
            items: list[Any] = list(groups)  # type: ignore[arg-type]
        except TypeError:
            raise TypeError("`groups` must be a size, labels or lists of indices.") from None
        if not items or np.ndim(items[0]) == 0:
            self._labels = np.unique(items, return_inverse=True)[1]
            return
        self._members = np.array([i for group in items for i in group])
        self._labels = np.repeat(np.arange(len(items)), [len(group) for group in items])
        if self._members.dtype.kind not in "iu" or self._members.min() < 0:
            raise ValueError("Index lists in `groups` must hold non-negative integers.")
        if np.unique(self._members).size < self._members.size:
            raise ValueError("`groups` must not overlap: put each index in one group only.")

    def _split(self, x: Array) -> tuple[Array | slice, Array, Array, Array]:
        """Return the penalised entries of a flat x, their labels, and norms and weights."""
        members = slice(None) if self._members is None else self._members
        labels = np.arange(x.size) // self._size if self._size else self._labels
        if self._members is not None:
            fits = self._members.max() < x.size
        else:
            fits = x.size % self._size == 0 if self._size else labels.size == x.size
        if not fits:
            raise ValueError(f"`groups` does not fit the {x.size} entries of x.")
        norms = np.sqrt(np.bincount(labels, np.abs(x[members]) ** 2))
        if self.weight.size not in (1, norms.size):
            raise ValueError(f"`weight` must be a scalar or have one entry a group, {norms.size}.")
        return members, labels, norms, self.weight.reshape(-1)

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        x = numeric_array("x", x)
        _, _, norms, weight = self._split(x.reshape(-1))
        return weighted_sum(weight, norms) + weighted_sum(fit_to("l1", self.l1, x.shape), np.abs(x))

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x h(x) + |x - v|^2 / (2 step)``: shrink the entries, then the groups."""
        v = numeric_array("v", v)
        x = (v * shrinkage(np.abs(v), step * fit_to("l1", self.l1, v.shape))).reshape(-1)
        members, labels, norms, weight = self._split(x)
        x[members] *= shrinkage(norms, step * weight)[labels]
        return x.reshape(np.shape(v))

    def _bind(self, layout: Layout, box: Separable) -> Term | None:
        members, labels, norms, weight = self._split(np.zeros(layout.size))
        l1 = flat("l1", self.l1, layout.shape)
        ends = np.append(box.lower, box.upper)
        if not (np.isinf(ends) | (ends == 0)).all():  # only a cone commutes with the shrinking
            return None
        if layout.is_complex and np.any(l1):
            return Wrapped(self, layout)
        # Each entry in no group gets one of its own, without weight.
        blocks = np.full(layout.size, -1)
        blocks[members] = labels
        loose = np.count_nonzero(blocks < 0)
        blocks[blocks < 0] = norms.size + np.arange(loose)
        weight = np.append(weight * np.ones(norms.size), np.zeros(loose))
        grouped = labelled(blocks.repeat(1 + layout.is_complex), weight.size)
        return Groups(grouped, weight, pinning(l1, 0.0).within(box))


class Groups(Curved, Sparsifying, Conjugable):
    """sum(weight[b] |x[b]|) over blocks b, plus `entries`: l1, signs and each block's ridge."""

    def __init__(self, blocks: Blocks, weight: Coefficient, entries: Separable) -> None:
        if some(weight == math.inf):
            weight = weight * np.ones(blocks.count)
            entries = entries.within(pinning(blocks.spread(weight), 0.0))
            weight = np.where(np.isinf(weight), 0.0, weight)
        self.blocks, self.weight, self.entries = blocks, weight, entries
        self.ridge, self.has_ridge = entries.ridge, entries.has_ridge
        self.unridged = entries.without_ridge()

    def moved(self, native: Array) -> Groups:
        parts = self.blocks.moved(native), beside(native, self.weight), self.entries.moved(native)
        return Groups(*parts)

    def value(self, x: Array) -> float:
        return weighted_total(self.weight, self.blocks.norms(x)) + self.entries.value(x)

    def prox(self, v: Array, step: Any) -> Array:
        blocks, v = self.blocks, self.unridged.prox(v, step)
        v = blocks.scaled(v, shrinkage(blocks.norms(v), blocks.common(step) * self.weight))
        return v / (1 + step * self.ridge) if self.has_ridge else v

    def metric(self, scale: Array) -> Array:
        return self.blocks.spread(self.blocks.least(scale))

    def _pull(self, x: Array) -> tuple[Array, Array]:
        """Return each block's norm, and its weight over that; 0 for a zero block."""
        norms = self.blocks.norms(x)
        return norms, self.weight / where(norms > 0, norms, math.inf)

    def curvature(self, x: Array, g: Array) -> Array:
        return self.ridge + self.blocks.spread(self._pull(x)[1] * self.blocks.are_many)

    def residual(self, x: Array, g: Array, step: Any = 1.0) -> Array:
        blocks, (norms, stiffness) = self.blocks, self._pull(x)
        r = self.entries.residual(x, g + blocks.scaled(copy(x), stiffness))
        return blocks.scaled(r, where(norms > 0, 1.0, shrinkage(blocks.norms(r), self.weight)))

    def active(self, x: Array) -> Array:
        active = self.blocks.spread((self.blocks.norms(x) == 0) & (self.weight > 0))
        return active | self.entries.active(x) if self.entries.has_faces else active

    def unblocked(self, move: Array) -> Array:
        return self.entries.unblocked(move)

    def without_ridge(self) -> Groups:
        return Groups(self.blocks, self.weight, self.unridged) if self.has_ridge else self

    def face(self, x: Array, g: Array, metric: Array) -> Face:
        norms, stiffness = self._pull(x)
        stiffness = self.blocks.spread(stiffness)
        slope, lower, upper = self.entries.orthant(x, g + stiffness * x)
        is_off = self.blocks.spread((norms == 0) & (self.weight > 0))
        face = free_face(Orthant(slope, np.where(is_off, 0, lower), np.where(is_off, 0, upper)), x)
        blocks, stiffness = self.blocks.labels[face.free], stiffness[face.free]
        u = x[face.free] / np.where(norms > 0, norms, 1)[blocks] * (stiffness > 0)

        def retract(values: Array) -> Array:
            """A block that has passed through zero stops there."""
            return values * (np.bincount(blocks, u * values)[blocks] >= 0)

        return face._replace(norms=NormHessian(blocks, u, stiffness), retract=retract)

    def subset(self, index: Array, x: Array) -> Groups:
        used, labels = np.unique(self.blocks.labels[index], return_inverse=True)
        weight = part_of(self.weight, used)
        return Groups(labelled(labels, used.size), weight, self.entries.subset(index))

    def scores(self, residual: Array) -> Array:
        return self.blocks.spread(self.blocks.norms(residual))

    def _excess(self, v: Array) -> Array:
        """Return the norm, in each block, of the part of v that the entries' terms cannot take."""
        return self.blocks.norms(self.unridged.prox(copy(v), 1.0))

    def conjugate(self, v: Array) -> float:
        over = maximum(self._excess(v) - self.weight, 0.0)
        return total(quotient(over**2, 2 * self.blocks.common(self.ridge)))

    def feasible_scale(self, v: Array) -> tuple[float, float]:
        # The excess is convex in the scale, and 0 at 0.
        excess = self._excess(v)
        scales = self.weight / where(excess > 0, excess, 1.0)
        if self.entries.has_weight:  # or the l1 weights take it all
            pressing = abs(self.entries.clip(copy(v)))
            alone = where(
                pressing > 0, self.entries.weight / where(pressing > 0, pressing, 1.0), math.inf
            )
            scales = maximum(scales, self.blocks.least(alone))
        return inside(v) * min(least(where(excess > 0, scales, 1.0)), 1.0), 0.0

    def unpenalised(self, x: Array, v: Array) -> Array:
        if not some(self.weight == 0):
            return np.empty(0, int)
        index = self.entries.unpenalised(x, v)
        return index[(self.weight * np.ones(self.blocks.count))[self.blocks.labels[index]] == 0]
