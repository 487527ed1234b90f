"""The rows of a limited-memory model, in double precision or in single."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.vectors import TINY, Array, norm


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
