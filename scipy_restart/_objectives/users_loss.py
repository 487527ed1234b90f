"""A loss that the user has written, row by row: its calls, and the checks of what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import precision_of
from .._core.vectors import CLEAR, EPS, TINY, Array, largest
from .intercept import Level, best_constant
from .losses import Loss

RowLoss = Callable[[Array, Array], Any]

CHECKED_ROWS = 2000  # evenly spaced
CHECK_STEPS = 1e-4, 0.618e-4  # the second is one that rounding cannot echo
ALIKE = 30  # the steps are shares of 1, and of the predictions' size if that differs by more
MISFIT = 1e-4  # relative: its square is about the share of the objective that the test asks for
CONFIRMED = 10  # times the difference between the two steps' verdicts, which noise and kinks cause
INSIDE = 1.0, -1.0, 0.5, 1e-6, -1e-6, 1e6, -1e6  # predictions to try, if 0 is outside the domain


class Rows(NamedTuple):
    """Without their weights."""

    values: Array
    slopes: Array
    curvatures: Array


class UsersLoss(Loss):
    """function(z + offset, y). It is not called on rows without weight."""

    def __init__(self, y: Array, weights: Array | None, offset: Array, function: RowLoss) -> None:
        super().__init__(y if y.ndim == 1 else y[:, 0], weights)
        self.y, self.offset, self.function, self.has_offset = y, offset, function, offset.any()
        self.used: Any = slice(None) if weights is None or weights.all() else weights > 0
        self.precision = EPS  # of what it has returned
        self.latest: tuple[Array, Rows] | None = None

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.y, self.weights, self.offset, self.function

    def on_rows(self, rows: slice) -> Loss:
        weights = None if self.weights is None else self.weights[rows]
        return UsersLoss(self.y[rows], weights, self.offset[rows], self.function)

    def shifted(self, offset: Array) -> Loss:
        return UsersLoss(self.y, self.weights, self.offset + offset, self.function)

    def _call(self, z: Array, rows: Any) -> Rows:
        """The function gets arrays of its own, and may reuse those that it returns."""
        if not z.size:
            return Rows(z, z, z)
        with np.errstate(all="ignore"):  # trials may leave its domain
            returned = self.function(z + self.offset[rows], self.y[rows].copy())
        try:
            parts = [np.asarray(part) for part in returned]
            got = f"shapes {[part.shape for part in parts]}" if len(parts) <= 3 else "more"
        except (TypeError, ValueError):
            parts, got = [], f"a {type(returned).__name__}"
        if len(parts) != 3 or any(p.shape != z.shape or p.dtype.kind not in "biuf" for p in parts):
            raise ValueError(
                f"`loss` must return three real arrays of the shape of z, {z.shape}: each row's "
                f"value, and its first and second derivative. It has returned {got}."
            )
        self.precision = max(self.precision, *map(precision_of, parts))
        return Rows(*(part.astype(float) for part in parts))

    def rows(self, z: Array) -> Rows:
        if self.latest is None or not np.array_equal(self.latest[0], z):
            found = self._call(z[self.used], self.used)
            if found.values.size < z.size:
                whole = np.zeros((3, z.size))
                whole[:, self.used] = found
                found = Rows(*whole)
            self.latest = z, found
        return self.latest[1]

    def evaluate(self, z: Array) -> tuple[float, Array]:
        values, slopes, _ = self.rows(z)
        value = float(self.weighted(values).sum())
        return value if value > -math.inf else math.inf, self.weighted(slopes)

    def curvature(self, z: Array, slopes: Array) -> Array:
        """Return what is positive of it, as Newton's steps need."""
        curvatures = self.rows(z).curvatures
        return self.weighted(np.where((curvatures > 0) & (curvatures < math.inf), curvatures, 0))

    def is_convex_at(self, z: Array) -> bool:
        return bool(self.rows(z).curvatures.min() >= 0)

    def _level(self, z: Array, shift: float) -> Level:
        values, slopes, curvatures = map(self.weighted, self.rows(z + shift))
        value, slope = float(values.sum()), float(slopes.sum())
        value = value if math.isfinite(value + slope) else math.inf
        noise, sizes = CLEAR * self.precision * abs(value), float(np.abs(slopes).sum())
        return Level(shift, value, slope, float(curvatures.sum()), noise, sizes)

    def best_shift(self, z: Array, guess: Any = None) -> float:
        whole = (z + self.offset)[self.used]
        start = self._level(z, self.null_level - whole.mean() if guess is None else guess)
        if start.value == math.inf:  # with all rows on one side of it, they may be inside
            ends = self.null_level - whole.min(), self.null_level - whole.max()
            return self._from_best(z, start, ends)
        return self._from_best(z, start, ())

    @cached_property
    def null_level(self) -> float:
        """The best prediction that is the same for all rows; else 0."""
        start = self._level(-self.offset, 0.0)
        level = self._from_best(-self.offset, start, INSIDE * (start.value == math.inf))
        return level if math.isfinite(level) else 0.0

    def _from_best(self, z: Array, start: Level, others: tuple[float, ...]) -> float:
        """A robust loss has a valley wherever many residuals are 0, so it tries their median."""
        whole = (z + self.offset if self.has_offset else z)[self.used]
        if others or not (start.curvature > 0 and self.is_convex_at(z + start.shift)):
            others += (float(np.median(self.target[self.used] - whole)),)
        start = min((start, *(self._level(z, shift) for shift in others)), key=lambda at: at.value)
        return best_constant(lambda shift: self._level(z, shift), start, largest(whole))

    def check_derivatives(self, z: Array) -> None:
        """Raise an error if central differences near z contradict them."""
        rows = np.arange(z.size)[self.used]
        rows = rows[:: 1 + rows.size // CHECKED_ROWS]
        z = z[rows]
        size, here = float(np.abs(z + self.offset[rows]).mean()), self._call(z, rows)
        for unit in (1.0,) if not size or 1 / ALIKE < size < ALIKE else (1.0, size):
            steps = [unit * share for share in CHECK_STEPS]
            sides = [(h, self._call(z - h, rows), self._call(z + h, rows)) for h in steps]
            for order, (name, of) in enumerate((("first", "values"), ("second", "first"))):
                if (misfit := self._misfit(here, sides, order)) > MISFIT:
                    raise ValueError(
                        f"The {name} derivative that `loss` returns disagrees with its {of}, by "
                        f"about {100 * misfit:.2g}%. It must be the {name} derivative of each "
                        "row's value in z, without `sample_weight`."
                    )

    def _misfit(self, here: Rows, sides: list[tuple[Any, Rows, Rows]], order: int) -> float:
        """A difference has to lie between the derivatives at its ends and its middle."""
        differences = [(up[order] - down[order]) / (2 * h) for h, down, up in sides]
        h, down, up = sides[0]
        claims = np.array([at[order + 1] for at in (down, here, up)])
        misses = np.abs(
            differences[0] - differences[0].clip(claims.min(axis=0), claims.max(axis=0))
        )
        misses -= CLEAR * self.precision * np.abs(here[order]) / h
        doubts = np.abs(differences[0] - differences[1])
        # A function that does not move at all may just be rounded.
        seen = np.isfinite(misses + doubts) & (differences[0] != 0)
        if not seen.any():
            return 0.0
        sizes = np.maximum(np.abs(differences[0]), np.abs(claims[1]))[seen]
        sizes = np.maximum(sizes, np.median(sizes) + TINY)
        miss, doubt = (float((v[seen].clip(0) / sizes).mean()) for v in (misses, doubts))
        return miss if miss > CONFIRMED * doubt else 0.0
