"""All the constraints as one vector function, lower <= c(x) <= upper."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import scipy.sparse

from .._core.smooth import Point
from .._core.vectors import EPS, ROUNDINGS, Array, largest
from .._matrices.kkt import Jacobian, dense, row_norms

DEFAULT_CTOL = 1e-8  # outright, and of the size of the numbers that make up the constraint
COARSEST = 1e-2  # of that: the most that is put down to the rounding of a step
SMALL_JACOBIAN = 20_000  # entries; up to here a Jacobian is held dense
SPARSE_SHARE = 0.05  # of non-zero entries, below which a larger one is held sparse


class Block(Protocol):
    """One of the user's constraints."""

    lower: Array
    upper: Array
    is_linear: bool  # known to be
    is_differenced: bool
    precision: float  # of the type that its values come in

    def values(self, x: Array) -> Array: ...

    def jacobian(self, x: Array, values: Array) -> Jacobian: ...

    def forget(self) -> bool:
        """Drop a Jacobian that was carried over from another point; tell if there was one."""


class Rows:
    """Caches on the point, as the oracle of f does."""

    def __init__(self, blocks: Sequence[Block], ctol: float | None) -> None:
        self.blocks, self.ctol = blocks, ctol
        self.lower = np.concatenate([block.lower for block in blocks])
        self.upper = np.concatenate([block.upper for block in blocks])
        self.given = self.lower, self.upper  # the others may be widened, within the tolerance
        self.starts = np.cumsum([0, *(block.lower.size for block in blocks)])
        self.precision = np.repeat([block.precision for block in blocks], np.diff(self.starts))
        self.is_differenced = any(block.is_differenced for block in blocks)
        self.is_linear = all(block.is_linear for block in blocks)
        self.sizes = np.zeros(self.lower.size)  # the largest that `note` has met
        self.reach: Array | float = 0.0  # of each value, if all variables were as large as any
        self.resolution: Array | float = 0.0
        self.stacked: tuple[list[Jacobian], Jacobian] | None = None

    def values(self, point: Point) -> Array:
        values: Array = point.recall(
            "c", lambda: np.concatenate([block.values(point.x) for block in self.blocks])
        )
        return values

    def jacobian(self, point: Point) -> Jacobian:
        return point.recall("J", lambda: self._jacobian(point))

    def _jacobian(self, point: Point) -> Jacobian:
        values = np.split(self.values(point), self.starts[1:-1])
        parts = [b.jacobian(point.x, c) for b, c in zip(self.blocks, values, strict=True)]
        if self.stacked is None or list(map(id, parts)) != list(map(id, self.stacked[0])):
            self.stacked = parts, _stack(parts)
        return self.stacked[1]

    def sharpen(self, point: Point) -> None:
        """Make sure that the Jacobian is this point's own."""
        if sum(block.forget() for block in self.blocks) and point.cache:
            point.cache.pop("J", None)

    def is_finite(self, point: Point) -> bool:
        if not np.isfinite(self.values(point)).all():
            return False
        return bool(np.isfinite(self.size(point)).all())

    def excess(self, values: Array) -> Array:
        """Return how far each value lies above its range, or if negative, below it."""
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def violation(self, point: Point) -> Array:
        """Return the same without sign, for the ranges as the user gave them."""
        values = self.values(point)
        return np.abs(values - np.clip(values, *self.given))

    def distance(self, point: Point, multipliers: Array) -> Array:
        """Return each value less the end that its multiplier presses on."""
        values = self.values(point)
        return values - np.where(
            multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, values)
        )

    def size(self, point: Point) -> Array:
        """Return the size of the numbers that make up each value."""
        size: Array = point.recall(
            "size", lambda: np.abs(self.values(point)) + abs(self.jacobian(point)) @ np.abs(point.x)
        )
        return size

    def rounding(self, point: Point) -> Array:
        return ROUNDINGS * self.precision * self.size(point) + self.resolution

    def note(self, point: Point) -> None:
        """Count the point among those that set the scale of each constraint."""
        self.sizes = np.maximum(self.sizes, self.size(point))

    def resolve(self, point: Point, scale: Array) -> None:
        """Allow for the rounding of a step, which all variables share, even those that are 0."""
        self.reach = row_norms(self.jacobian(point), scale) * largest(point.x / scale)
        self.resolution = np.minimum(ROUNDINGS * EPS * self.reach, DEFAULT_CTOL * COARSEST)

    def tolerance(self, point: Point) -> Array | float:
        if self.ctol is not None:
            return self.ctol
        return np.maximum(DEFAULT_CTOL * np.minimum(self.sizes, 1), 2 * self.rounding(point))

    def is_feasible(self, point: Point) -> bool:
        return bool((self.violation(point) <= self.tolerance(point)).all())

    def admit(self, point: Point) -> None:
        """Widen the ranges to this point, for constraints that can be met only roughly."""
        values = self.values(point)
        self.lower = np.minimum(self.given[0], values)
        self.upper = np.maximum(self.given[1], values)

    def name(self, row: int) -> str:
        k = int(np.searchsorted(self.starts, row, side="right")) - 1
        entry = f"entry {row - self.starts[k]} of " * (self.blocks[k].lower.size > 1)
        return f"{entry}`constraints[{k}]`"

    def in_slsqp_order(self, multipliers: Array) -> Array:
        """Return the multipliers in SLSQP's order and signs, in which grad f = J' multipliers."""
        equalities, inequalities, of_mixed = [], [], []  # type: ignore[var-annotated]
        for block, part in zip(self.blocks, np.split(multipliers, self.starts[1:-1]), strict=True):
            is_equality = block.lower == block.upper
            equalities.append(-part[is_equality])
            (of_mixed if is_equality.any() else inequalities).extend(
                np.maximum(sign * part, 0)[np.isfinite(end) & ~is_equality]
                for sign, end in ((-1, block.lower), (1, block.upper))
            )
        return np.concatenate(equalities + inequalities + of_mixed) + 0.0


def _stack(parts: list[Jacobian]) -> Jacobian:
    size = sum(part.shape[0] for part in parts) * parts[0].shape[1]
    entries = sum(p.nnz if scipy.sparse.issparse(p) else np.count_nonzero(p) for p in parts)
    if size > SMALL_JACOBIAN and entries < SPARSE_SHARE * size:
        return scipy.sparse.csr_array(scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts))))
    return np.vstack(list(map(dense, parts)))
