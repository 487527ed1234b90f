"""All the constraints as one vector function, lower <= c(x) <= upper."""

from collections.abc import Sequence
from itertools import accumulate, pairwise, starmap
from operator import is_
from typing import Protocol

import numpy as np

from .._core.arrays import some
from .._core.region import TrustRegion
from .._core.smooth import Point, RowValues, Smooth
from .._core.vectors import EPS, ROUNDINGS, Array, inner, largest
from .._matrices.jacobians import Jacobian, row_norms, stacked

DEFAULT_CTOL = 1e-8  # outright, and of the size of the numbers that make up the constraint
COARSEST = 1e-2  # of that: the most that is put down to the rounding of a step
NEARLY = 1e-6  # of a constraint's size: what errors in its Jacobian leave after a huge step
# Multipliers that cancel by more than this belong to redundant rows, and must not blur the steps.
CANCELLING = 1e3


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
    """Caches on the point, as the oracle of f does, and keeps its multipliers there."""

    def __init__(self, blocks: Sequence[Block], ctol: float | None, region: TrustRegion) -> None:
        self.blocks, self.ctol, self.region = blocks, ctol, region
        self.lower = np.concatenate([block.lower for block in blocks])
        self.upper = np.concatenate([block.upper for block in blocks])
        self.given = self.lower, self.upper  # the others may be widened, within the tolerance
        counts = [block.lower.size for block in blocks]
        places = starmap(slice, pairwise([0, *accumulate(counts)]))
        self.parts = list(zip(blocks, places, strict=True))
        self.precision = np.array([block.precision for block in blocks]).repeat(counts)
        self.share = ROUNDINGS * self.precision  # of a value's size, that is rounding
        self.is_differenced = any(block.is_differenced for block in blocks)
        self.is_linear = all(block.is_linear for block in blocks)
        self.zeros = np.zeros(self.lower.size)
        self.sizes = self.zeros  # the largest that `note` has met
        self.reach: Array | float = 0.0  # of each value, if all variables were as large as any
        self.resolution: Array | float = 0.0
        self.stacked: tuple[list[Jacobian], Jacobian] | None = None

    @staticmethod
    def at(point: Point) -> RowValues:
        if point.rows is None:
            point.rows = RowValues()
        return point.rows

    def values(self, point: Point) -> Array:
        if (known := point.rows or self.at(point)).values is None:
            if not self.is_linear and self.region.excludes(point.x):
                known.values = self.zeros + np.nan
                return known.values
            parts = [block.values(point.x) for block in self.blocks]
            known.values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return known.values

    def jacobian(self, point: Point) -> Jacobian:
        if (known := point.rows or self.at(point)).jacobian is None:
            c = self.values(point)
            parts = [block.jacobian(point.x, c[rows]) for block, rows in self.parts]
            if self.stacked is None or not all(map(is_, parts, self.stacked[0])):
                self.stacked = parts, stacked(parts)
            known.jacobian = self.stacked[1]
        return known.jacobian

    def multipliers(self, point: Point) -> Array:
        """Return them, positive at an upper end; zeros, at a point that has been given none."""
        given = None if point.rows is None else point.rows.multipliers
        return self.zeros if given is None else given

    def press(self, point: Point, multipliers: Array) -> None:
        """Give the point its multipliers."""
        known = self.at(point)
        known.multipliers = multipliers
        known.pull = known.slack_value = known.worth_of_rounding = None

    def pull(self, point: Point) -> Array:
        if (known := point.rows or self.at(point)).pull is None:
            known.pull = self.jacobian(point).T.dot(self.multipliers(point))
        return known.pull

    def slack_value(self, point: Point) -> float:
        if (known := point.rows or self.at(point)).slack_value is None:
            beyond = np.maximum(np.abs(self.distance(point)) - self.rounding(point), 0)
            known.slack_value = inner(np.abs(self.multipliers(point)), beyond)
        return known.slack_value

    def worth_of_rounding(self, f: Smooth, point: Point) -> tuple[float, float]:
        """Return what rounding in the values is worth; and how much of it at any multipliers."""
        if (known := point.rows or self.at(point)).worth_of_rounding is None:
            moved = largest(self.share) * inner(np.abs(f.gradient(point)), np.abs(point.x))
            whole = inner(np.abs(self.multipliers(point)), self.rounding(point))
            known.worth_of_rounding = min(whole, CANCELLING * moved), min(whole, moved)
        return known.worth_of_rounding

    def sharpen(self, point: Point) -> None:
        """Make sure that the Jacobian is this point's own."""
        if sum(block.forget() for block in self.blocks):
            known = self.at(point)
            known.jacobian = known.pull = None

    def is_finite(self, point: Point) -> bool:
        return largest(self.values(point)) < np.inf and largest(self.size(point)) < np.inf

    def excess(self, values: Array) -> Array:
        """Return how far each value lies above its range, or if negative, below it."""
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def violation(self, point: Point) -> Array:
        """Return the same without sign, for the ranges as the user gave them."""
        if (known := point.rows or self.at(point)).violation is None:
            c, (lower, upper) = self.values(point), self.given
            known.violation = np.abs(c - np.minimum(np.maximum(c, lower), upper))
        return known.violation

    def unmet(self, point: Point) -> Array:
        """Return the violation that steps have to mend."""
        is_widened = self.lower is not self.given[0]
        return np.abs(self.excess(self.values(point))) if is_widened else self.violation(point)

    def distance(self, point: Point) -> Array:
        """Return each value less the end that its multiplier presses on."""
        values, y = self.values(point), self.multipliers(point)
        return values - np.where(y, np.where(y > 0.0, self.upper, self.lower), values)

    def size(self, point: Point) -> Array:
        """Return the size of the numbers that make up each value."""
        if (known := point.rows or self.at(point)).size is None:
            terms = abs(self.jacobian(point)).dot(np.abs(point.x))
            known.size = np.abs(self.values(point)) + terms
        return known.size

    def rounding(self, point: Point) -> Array:
        if (known := point.rows or self.at(point)).rounding is None:
            known.rounding = self.share * self.size(point) + self.resolution
        return known.rounding

    def note(self, point: Point) -> None:
        """Count the point among those that set the scale of each constraint."""
        self.sizes = np.maximum(self.sizes, self.size(point))

    def resolve(self, point: Point, scale: Array) -> Array:
        """Allow for the rounding of a step, which all variables share, even those that are 0.

        Return the norms of the rows in the step's scaling.
        """
        norms = row_norms(self.jacobian(point), scale)
        self.reach = norms * largest(point.x / scale)
        self.resolution = np.minimum(ROUNDINGS * EPS * self.reach, DEFAULT_CTOL * COARSEST)
        self.note(point)
        known = self.at(point)
        known.rounding = known.is_feasible = known.slack_value = None
        return norms

    def tolerance(self, point: Point) -> Array | float:
        if self.ctol is not None:
            return self.ctol
        return np.maximum(DEFAULT_CTOL * np.minimum(self.sizes, 1), 2 * self.rounding(point))

    def is_feasible(self, point: Point) -> bool:
        if (known := point.rows or self.at(point)).is_feasible is None:
            known.is_feasible = not some(~(self.violation(point) <= self.tolerance(point)))
        return known.is_feasible

    def admit(self, point: Point) -> None:
        """Widen the ranges to this point, for constraints that can be met only roughly."""
        values = self.values(point)
        self.lower = np.minimum(self.given[0], values)
        self.upper = np.maximum(self.given[1], values)
