"""Disjoint blocks of variables, and what is summed over them or spread across them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._core.arrays import Array, Coefficient, beside, is_array, joined, namespace, reshape


class Blocks:
    """`count` blocks, with a label for each variable."""

    def __init__(self, labels: Array, count: int) -> None:
        self.labels, self.count = labels, count

    def norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self.labels, x * x, self.count))

    def least(self, values: Array) -> Array:
        found = np.full(self.count, np.inf)
        np.minimum.at(found, self.labels, values)
        return found

    def spread(self, values: Array) -> Array:
        """Return each block's value for each of its variables."""
        return values[self.labels]

    def scaled(self, x: Array, factors: Array) -> Array:
        """Multiply each block by its factor. `x` may be overwritten."""
        x *= self.spread(factors)
        return x

    def common(self, values: Coefficient) -> Coefficient:
        """Return for each block the value that all its variables have."""
        return self._firsts(values) if is_array(values) else values

    def _firsts(self, values: Array) -> Array:
        found = np.zeros(self.count)
        found[self.labels] = values
        return found

    @cached_property
    def are_many(self) -> Coefficient:
        """For each block, 1 if it has several variables and else 0."""
        return 1.0 * (np.bincount(self.labels, minlength=self.count) > 1)

    def moved(self, native: Array) -> Blocks:
        return _Gathered(self, native)


class Rows(Blocks):
    """Consecutive blocks of one width."""

    def __init__(self, width: int, count: int) -> None:
        self.width, self.count, self.are_many = width, count, float(width > 1)

    @cached_property
    def labels(self) -> Array:  # type: ignore[override]
        return np.arange(self.count).repeat(self.width)

    def norms(self, x: Array) -> Array:
        xp, rows = namespace(x), reshape(x, (self.count, self.width))
        if xp is not np:
            return xp.sqrt(xp.sum(rows * rows, axis=1))
        return np.abs(_paired(x)) if self.width == 2 else np.sqrt(np.einsum("ij,ij->i", rows, rows))

    def least(self, values: Array) -> Array:
        xp = namespace(values)
        if self.width == 2:  # NumPy is slow along so short an axis
            return xp.minimum(values[::2], values[1::2])
        return xp.min(reshape(values, (self.count, self.width)), axis=1)

    def spread(self, values: Array) -> Array:
        if (xp := namespace(values)) is np:
            return values.repeat(self.width)
        return reshape(xp.broadcast_to(values[:, None], (self.count, self.width)), (-1,))

    def scaled(self, x: Array, factors: Array) -> Array:
        if type(x) is np.ndarray and self.width == 2:
            pairs = _paired(x)
            pairs *= factors
            return pairs.view(x.dtype)
        return super().scaled(x, factors)

    def moved(self, native: Array) -> Blocks:
        return self

    def _firsts(self, values: Array) -> Array:
        return values[:: self.width]


class _Gathered(Blocks):
    """For libraries without `bincount`: the blocks of each size are gathered into a matrix."""

    def __init__(self, blocks: Blocks, native: Array) -> None:
        sizes = np.bincount(blocks.labels, minlength=blocks.count)
        members, firsts = np.argsort(blocks.labels, kind="stable"), sizes.cumsum() - sizes
        self.parts = []
        for size in np.unique(sizes).tolist():
            # An empty block has no variable to spread to, so any will do for it.
            index = (firsts[sizes == size, None] + np.arange(max(size, 1))) % members.size
            self.parts.append((Rows(*index.shape[::-1]), beside(native, members[index].ravel())))
        self.places = beside(native, np.argsort(np.argsort(sizes, kind="stable")))
        self.labels, self.count = beside(native, blocks.labels), blocks.count
        self.are_many, self.xp = beside(native, blocks.are_many), namespace(native)
        self.is_used = beside(native, 1.0 * (sizes > 0))

    def norms(self, x: Array) -> Array:
        norms = [rows.norms(self.xp.take(x, index)) for rows, index in self.parts]
        return self._in_order(norms) * self.is_used

    def least(self, values: Array) -> Array:
        return self._in_order([rows.least(self.xp.take(values, i)) for rows, i in self.parts])

    def spread(self, values: Array) -> Array:
        return self.xp.take(values, self.labels)

    def _firsts(self, values: Array) -> Array:
        return self.least(values)

    def _in_order(self, parts: list[Array]) -> Array:
        return self.xp.take(joined(parts), self.places)


def labelled(labels: Array, count: int) -> Blocks:
    width = labels.size // max(count, 1)
    is_regular = width and np.array_equal(labels, np.arange(count).repeat(width))
    return Rows(width, count) if is_regular else Blocks(labels, count)


def _paired(x: Array) -> Array:
    return np.ascontiguousarray(x).view(np.result_type(x.dtype, np.complex64))
