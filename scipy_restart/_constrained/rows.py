"""All the constraints as one vector function, lower <= c(x) <= upper."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise, starmap
from operator import is_
from typing import Protocol

import numpy as np

from .._core.arrays import some
from .._core.smooth import Point
from .._core.vectors import EPS, ROUNDINGS, Array, inner, largest
from .._matrices.jacobians import Jacobian, row_norms, stacked

DEFAULT_CTOL = 1e-8  # outright, and of the size of the numbers that make up the constraint
COARSEST = 1e-2  # of that: the most that is put down to the rounding of a step
NEARLY = 1e-6  # of a constraint's size: what errors in its Jacobian leave after a huge step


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

    def __init__(self, blocks: Sequence[Block], ctol: float | None) -> None:
        self.blocks, self.ctol = blocks, ctol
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

    def values(self, point: Point) -> Array:
        if (values := point.cached("c")) is None:
            parts = [block.values(point.x) for block in self.blocks]
            values = point.keep("c", parts[0] if len(parts) == 1 else np.concatenate(parts))
        return values

    def jacobian(self, point: Point) -> Jacobian:
        if (J := point.cached("J")) is None:
            c = self.values(point)
            parts = [block.jacobian(point.x, c[rows]) for block, rows in self.parts]
            if self.stacked is None or not all(map(is_, parts, self.stacked[0])):
                self.stacked = parts, stacked(parts)
            J = point.keep("J", self.stacked[1])
        return J

    def multipliers(self, point: Point) -> Array:
        """Return them, positive at an upper end; zeros, at a point that has been given none."""
        return self.zeros if (y := point.cached("y")) is None else y

    def press(self, point: Point, multipliers: Array) -> None:
        """Give the point its multipliers."""
        point.keep("y", multipliers)
        point.forget("pull", "slack", "worth of rounding")

    def pull(self, point: Point) -> Array:
        if (pull := point.cached("pull")) is None:
            pull = point.keep("pull", self.jacobian(point).T.dot(self.multipliers(point)))
        return pull

    def slack_value(self, point: Point) -> float:
        if (worth := point.cached("slack")) is None:
            beyond = np.maximum(np.abs(self.distance(point)) - self.rounding(point), 0)
            worth = point.keep("slack", inner(np.abs(self.multipliers(point)), beyond))
        return worth

    def sharpen(self, point: Point) -> None:
        """Make sure that the Jacobian is this point's own."""
        if sum(block.forget() for block in self.blocks):
            point.forget("J", "pull")

    def is_finite(self, point: Point) -> bool:
        return largest(self.values(point)) < np.inf and largest(self.size(point)) < np.inf

    def excess(self, values: Array) -> Array:
        """Return how far each value lies above its range, or if negative, below it."""
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def violation(self, point: Point) -> Array:
        """Return the same without sign, for the ranges as the user gave them."""
        if (violation := point.cached("violation")) is None:
            c, (lower, upper) = self.values(point), self.given
            violation = point.keep("violation", np.abs(c - np.minimum(np.maximum(c, lower), upper)))
        return violation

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
        if (size := point.cached("size")) is None:
            terms = abs(self.jacobian(point)).dot(np.abs(point.x))
            size = point.keep("size", np.abs(self.values(point)) + terms)
        return size

    def rounding(self, point: Point) -> Array:
        if (rounding := point.cached("rounding")) is None:
            rounding = point.keep("rounding", self.share * self.size(point) + self.resolution)
        return rounding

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
        point.forget("rounding", "feasible", "slack")
        return norms

    def tolerance(self, point: Point) -> Array | float:
        if self.ctol is not None:
            return self.ctol
        return np.maximum(DEFAULT_CTOL * np.minimum(self.sizes, 1), 2 * self.rounding(point))

    def is_feasible(self, point: Point) -> bool:
        if (is_met := point.cached("feasible")) is None:
            is_met = not some(~(self.violation(point) <= self.tolerance(point)))
            point.keep("feasible", is_met)
        return is_met

    def admit(self, point: Point) -> None:
        """Widen the ranges to this point, for constraints that can be met only roughly."""
        values = self.values(point)
        self.lower = np.minimum(self.given[0], values)
        self.upper = np.maximum(self.given[1], values)
