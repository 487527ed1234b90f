"""All the constraints as one vector function, lower <= c(x) <= upper."""

from collections.abc import Sequence
from itertools import accumulate, pairwise, starmap
from operator import is_
from typing import Protocol

import numpy as np
import scipy.sparse

from .._core.arrays import some
from .._core.region import TrustRegion
from .._core.separable import Separable
from .._core.smooth import Point, RowValues, Smooth
from .._core.vectors import EPS, ROUNDINGS, TINY, Array, inner, largest
from .._differences.noise import noise_of_rows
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

    def assume(self, noise: Array) -> None:
        """Take differences from now on as if its values had this noise."""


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
        self.noise = self.zeros  # beyond rounding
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
            known.values = self._values_at(point.x)
        return known.values

    def _values_at(self, x: Array) -> Array:
        if not self.is_linear and self.region.excludes(x):
            return self.zeros + np.nan
        parts = [block.values(x) for block in self.blocks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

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
            share = largest(self.share)
            if self.is_noisy:
                share += largest(self.noise / np.maximum(self.size(point), self.noise + TINY))
            moved = share * inner(np.abs(f.gradient(point)), np.abs(point.x))
            whole = inner(np.abs(self.multipliers(point)), self.rounding(point))
            known.worth_of_rounding = min(whole, CANCELLING * moved), min(whole, moved)
        return known.worth_of_rounding

    @property
    def is_noisy(self) -> bool:
        return self.noise is not self.zeros

    def finds_noise(self, point: Point, box: Separable) -> bool:
        """Measure it. If it is clearly more than was assumed, the point is renewed."""
        if self.is_linear:
            return False
        noise = noise_of_rows(self._values_at, point.x, box, self.rounding(point))
        if not some(noise > 2 * self.rounding(point)):
            return False
        self.noise = np.maximum(self.noise, noise)
        for block, place in self.parts:
            block.assume(self.noise[place])
        self._renew(point)
        return True

    def sharpen(self, point: Point) -> None:
        """Make sure that the Jacobian is this point's own."""
        if sum(block.forget() for block in self.blocks):
            self._renew(point)

    def _renew(self, point: Point) -> None:
        """What was known stays, if time runs out."""
        fresh = Point(point.x)
        self.press(fresh, self.multipliers(point))
        self.at(fresh).values = self.values(point)
        self.jacobian(fresh)
        point.rows = fresh.rows

    def lend_jacobian(self, point: Point, lender: Point | None) -> None:
        """Spare the calls at a point where the run ends. It gets the multipliers too."""
        if (known := self.at(point)).jacobian is None:
            shape = self.zeros.size, point.x.size
            known.jacobian = self.jacobian(lender) if lender else scipy.sparse.csr_array(shape)
        if lender and known.multipliers is None:
            self.press(point, self.multipliers(lender))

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
            known.rounding = self.share * self.size(point) + (self.resolution + self.noise)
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
