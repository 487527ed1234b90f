"""Where the vectors of a limited memory are kept: in double or single precision, or on a device."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.arrays import assigned, beside, masked, namespace, on_host
from .._core.vectors import TINY, Array, largest, norm

CHUNK = 4096  # variables copied at once


class StoredVectors:
    """Rows of n entries. What goes in and comes out is always in double precision."""

    dtype: type = np.float64

    def __init__(self, count: int, n: int) -> None:
        self.count = count
        self.data: Array = np.empty((0, n), self.dtype)

    def put(self, row: int, v: Array, factor: float) -> None:
        if not len(self.data):  # by now, the method that went before has freed its vectors
            self.data = np.empty((self.count, v.size), self.dtype)
        np.multiply(v, factor, out=self.data[row])

    def get(self, rows: Any, columns: Any = slice(None)) -> Array:
        """Return these entries, which may be a view."""
        entries: Array = self.data[rows, columns]
        return entries

    def products(self, count: int, v: Array) -> Array:
        """Return those of the first rows with v."""
        return self.data[:count] @ v

    def products_of_row(self, count: int, row: int, mask: Array | None) -> Array:
        """Return those of the first rows with one of them, over the entries in the mask."""
        return self.data[:count] @ (self.data[row] if mask is None else self.data[row] * mask)

    def combination(self, weights: Array) -> Array:
        return weights @ self.data[: weights.size]

    def few_products(self, count: int, row: int, mask: Array) -> Array:
        """The same as `products_of_row`, for a mask with few entries."""
        products = np.zeros(count)
        for _, block in self._blocks(count, mask):
            products += block @ block[row]
        return products

    def regroup(self, grams: Array, free: Array, is_changed: Array) -> None:
        """Bring the first rows' products over the free and the active entries up to date."""
        for index, W in self._blocks(grams.shape[1], is_changed):
            freed = (W * np.where(free[index], 1.0, -1.0)) @ W.T
            grams[0] += freed
            grams[1] -= freed

    def _blocks(self, count: int, mask: Array) -> Iterator[tuple[Array, Array]]:
        """Yield a few of these variables at a time, with their columns of the first rows."""
        variables = np.flatnonzero(mask)
        for first in range(0, variables.size, CHUNK):
            index = variables[first : first + CHUNK]
            yield index, self.get(slice(count), index)


class SingleVectors(StoredVectors):
    """Half the memory and half the time. Each row is held with norm 1, so none can overflow."""

    dtype = np.float32

    def __init__(self, count: int, n: int) -> None:
        super().__init__(count, n)
        self.norms = np.ones(count)

    def put(self, row: int, v: Array, factor: float) -> None:
        length = max(norm(v), TINY)
        super().put(row, v, 1 / length)
        self.norms[row] = factor * length

    def get(self, rows: Any, columns: Any = slice(None)) -> Array:
        return super().get(rows, columns) * self.norms[rows, None]

    def products(self, count: int, v: Array) -> Array:
        length = max(norm(v), TINY)
        unit = np.multiply(v, 1 / length, out=np.empty(v.size, self.dtype))
        return super().products(count, unit) * (self.norms[:count] * length)

    def products_of_row(self, count: int, row: int, mask: Array | None) -> Array:
        return super().products_of_row(count, row, mask) * (self.norms[:count] * self.norms[row])

    def combination(self, weights: Array) -> Array:
        weights = weights * self.norms[: weights.size]
        length = max(norm(weights), TINY)
        unit = super().combination((weights / length).astype(self.dtype))
        return np.multiply(unit, length, dtype=float)


class DeviceVectors(StoredVectors):
    """In the library, type and device of the vectors. Only their products come to the host.

    No shape ever changes, as some libraries compile each operation for its shapes.
    """

    def __init__(self, count: int, n: int) -> None:
        self.count, self.norms, self.is_empty = count, np.zeros(count), True

    def put(self, row: int, v: Array, factor: float) -> None:
        if self.is_empty:
            self.data, self.is_empty = namespace(v).stack([0 * v] * self.count), False
        unit, length = _unit(v)
        self.data, self.norms[row] = assigned(self.data, row, unit), factor * length

    def get(self, rows: Any, columns: Any = slice(None)) -> Array:
        return self.data[rows, :] * float(self.norms[rows])

    def products(self, count: int, v: Array) -> Array:
        unit, length = _unit(v)
        return (on_host(self.data @ unit) * self.norms * length)[:count]

    def products_of_row(self, count: int, row: int, mask: Array | None) -> Array:
        v = self.data[row, :] if mask is None else masked(self.data[row, :], mask)
        return (on_host(self.data @ v) * self.norms * self.norms[row])[:count]

    def combination(self, weights: Array) -> Array:
        weights = np.append(weights, np.zeros(self.count - weights.size)) * self.norms
        length = largest(weights) or 1.0
        return beside(self.data, weights / length) @ self.data * length

    def few_products(self, count: int, row: int, mask: Array) -> Array:
        return self.products_of_row(count, row, mask)

    def regroup(self, grams: Array, free: Array, is_changed: Array) -> None:
        """They are formed anew, since a difference would keep too few digits."""
        count, norms = grams.shape[1], np.outer(self.norms, self.norms)
        for gram, mask in zip(grams, (free, ~free), strict=True):
            if count:
                gram[:] = (on_host(masked(self.data, mask) @ self.data.T) * norms)[:count, :count]


def _unit(v: Array) -> tuple[Array, float]:
    """Return v over its largest entry, so that no product overflows; and that."""
    length = largest(v) or 1.0
    return v / length, length
