"""The group lasso."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import fit_to, flat, number, numeric_array, weights
from .._core.problem import Layout
from .._core.term import Face, NormHessian, Orthant, Term, free_face, part_of
from .._core.vectors import Array, inner
from .foreign import Foreign
from .public import INSIDE, PublicTerm, shrinkage, weighted_sum
from .separable import Separable, pinning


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
            return Foreign(self, layout)
        # Each entry in no group gets one of its own, without weight.
        blocks = np.full(layout.size, -1)
        blocks[members] = labels
        loose = np.count_nonzero(blocks < 0)
        blocks[blocks < 0] = norms.size + np.arange(loose)
        weight = np.append(weight * np.ones(norms.size), np.zeros(loose))
        return Groups(blocks.repeat(1 + layout.is_complex), weight, pinning(l1, 0.0).within(box))


class Groups(Term):
    """sum(weight[b] |x[b]|) over blocks b, plus `entries`: l1, signs and each block's ridge."""

    is_exact = shows_faces = has_subsets = has_conjugate = True
    has_flat_faces = False

    def __init__(self, blocks: Array, weight: Array, entries: Separable) -> None:
        if (pinned := np.isinf(weight)).any():
            entries = entries.within(pinning(weight[blocks], 0.0))
        self.blocks, self.weight, self.entries = blocks, np.where(pinned, 0.0, weight), entries
        self.ridge, self.has_ridge = entries.ridge, entries.has_ridge
        self.unridged = entries.without_ridge()
        self.leaders = np.zeros(weight.size, int)  # one variable of each block
        self.leaders[blocks] = np.arange(blocks.size)
        width = blocks.size // max(weight.size, 1)
        is_regular = np.array_equal(blocks, np.arange(weight.size).repeat(width))
        self.width = width if is_regular else 0  # of blocks that are consecutive and alike

    def norms(self, x: Array) -> Array:
        if self.width:
            rows = x.reshape(-1, self.width)
            return np.sqrt(np.einsum("ij,ij->i", rows, rows))
        return np.sqrt(np.bincount(self.blocks, x * x, self.weight.size))

    def value(self, x: Array) -> float:
        return inner(self.weight, self.norms(x)) + self.entries.value(x)

    def prox(self, v: Array, step: Any) -> Array:
        v = self.unridged.prox(v, step)
        v *= shrinkage(self.norms(v), part_of(step, self.leaders) * self.weight)[self.blocks]
        return v / (1 + step * self.ridge) if self.has_ridge else v

    def metric(self, scale: Array) -> Array:
        if self.width:
            return scale.reshape(-1, self.width).min(axis=1).repeat(self.width)
        least = np.full(self.weight.size, np.inf)
        np.minimum.at(least, self.blocks, scale)
        return least[self.blocks]

    def _pull(self, x: Array) -> tuple[Array, Array]:
        """Return the norms, and for each variable its weight over its norm; 0 in a zero block."""
        norms = self.norms(x)
        return norms, (self.weight / np.where(norms > 0, norms, np.inf))[self.blocks]

    def curvature(self, x: Array, g: Array) -> Array:
        return self.ridge + self._pull(x)[1] * (np.bincount(self.blocks) > 1)[self.blocks]

    def residual(self, x: Array, g: Array, step: Any = 1.0) -> Array:
        norms, stiffness = self._pull(x)
        r = self.entries.residual(x, g + stiffness * x)
        return r * np.where(norms > 0, 1, shrinkage(self.norms(r), self.weight))[self.blocks]

    def active(self, x: Array) -> Array:
        active = ((self.norms(x) == 0) & (self.weight > 0))[self.blocks]
        return active | self.entries.active(x) if self.entries.has_faces else active

    def unblocked(self, move: Array) -> Array:
        return self.entries.unblocked(move)

    def without_ridge(self) -> Groups:
        return Groups(self.blocks, self.weight, self.unridged) if self.has_ridge else self

    def face(self, x: Array, g: Array, metric: Array) -> Face:
        norms, stiffness = self._pull(x)
        slope, lower, upper = self.entries.orthant(x, g + stiffness * x)
        is_off = ((norms == 0) & (self.weight > 0))[self.blocks]
        face = free_face(Orthant(slope, np.where(is_off, 0, lower), np.where(is_off, 0, upper)), x)
        blocks, stiffness = self.blocks[face.free], stiffness[face.free]
        u = x[face.free] / np.where(norms > 0, norms, 1)[blocks] * (stiffness > 0)

        def retract(values: Array) -> Array:
            """A block that has passed through zero stops there."""
            return values * (np.bincount(blocks, u * values)[blocks] >= 0)

        return face._replace(norms=NormHessian(blocks, u, stiffness), retract=retract)

    def subset(self, index: Array, x: Array) -> Groups:
        used, blocks = np.unique(self.blocks[index], return_inverse=True)
        return Groups(blocks, self.weight[used], self.entries.subset(index))

    def scores(self, residual: Array) -> Array:
        return self.norms(residual)[self.blocks]

    def _excess(self, v: Array) -> Array:
        """Return the norm, in each block, of the part of v that the entries' terms cannot take."""
        return self.norms(self.unridged.prox(v.copy(), 1.0))

    def conjugate(self, v: Array) -> float:
        over = np.maximum(self._excess(v) - self.weight, 0)
        return float(np.sum(over**2 / (2 * part_of(self.ridge, self.leaders)), where=over > 0))

    def feasible_scale(self, v: Array) -> tuple[float, float]:
        # The excess is convex in the scale, and 0 at 0.
        excess = self._excess(v)
        scales = self.weight / excess
        if self.entries.has_weight:  # or the l1 weights take it all
            alone = np.full(self.weight.size, np.inf)
            pressing = np.abs(self.entries.clip(v.copy()))
            np.minimum.at(
                alone, self.blocks, np.where(pressing > 0, self.entries.weight / pressing, np.inf)
            )
            scales = np.maximum(scales, alone)
        return INSIDE * float(scales.min(initial=1.0, where=excess > 0)), 0.0

    def unpenalised(self, x: Array, v: Array) -> Array:
        if self.weight.all():
            return np.empty(0, int)
        index = self.entries.unpenalised(x, v)
        return index[self.weight[self.blocks[index]] == 0]
