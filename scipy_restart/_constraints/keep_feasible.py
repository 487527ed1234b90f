"""Linear rows outside which the user's function is not called."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.vectors import EPS, ROUNDINGS, Array
from .._matrices.kkt import CompactHessian, Jacobian
from .._model.quadratic_program import QuadraticProgram
from .._objectives.function import UserCall
from .._terms.separable import Separable


@dataclass(frozen=True)
class Polyhedron:
    A: Jacobian
    lower: Array
    upper: Array
    box: Separable

    def is_outside(self, x: Array) -> Array:
        values = self.A @ x
        return np.abs(values - values.clip(self.lower, self.upper)) > 2 * self._rounding(x)

    def nearest(self, x: Array, rows: Array | bool = True) -> Array:
        """Return the nearest point within the bounds and these rows."""
        if not (self.is_outside(x) & rows).any():
            return x
        identity, values = CompactHessian(np.ones(x.size), np.ones(x.size)), self.A @ x
        program = QuadraticProgram(identity, self.box, x, 0 * x, self.A, self._rounding(x))
        low, high = np.where(rows, self.lower, -np.inf), np.where(rows, self.upper, np.inf)
        return program.solve(low - values, high - values, 0 * values).end

    def _rounding(self, x: Array) -> Array:
        return ROUNDINGS * EPS * (abs(self.A) @ np.abs(x) + np.abs(self.A @ x))


@dataclass(frozen=True)
class GuardedCall(UserCall):
    """Projects onto the equalities. Beyond an inequality, it answers `outside` without a call."""

    polyhedron: Polyhedron
    outside: Any

    def __call__(self, x: Array) -> Any:
        kept = self.polyhedron
        real = kept.nearest(x.real, kept.lower == kept.upper)
        if kept.is_outside(real).any():
            return self._beyond(real)
        return super().__call__(real if x.dtype.kind == "f" else real + 1j * x.imag)

    def _beyond(self, x: Array) -> Any:
        return self.outside


@dataclass(frozen=True)
class ExtendedCall(GuardedCall):
    """For finite differences, f goes on beyond an inequality as a parabola through three values."""

    spend: Callable[[int], None] | None  # counts the further calls

    def _beyond(self, x: Array) -> Any:
        kept = self.polyhedron
        edge = kept.nearest(x)
        points = [kept.nearest(kept.box.clip(edge + k * (edge - x))) for k in range(3)]
        if any(kept.is_outside(point).any() for point in points):
            return self.outside
        if self.spend is not None:
            self.spend(2)
        first, second, third = (np.asarray(UserCall.__call__(self, p.copy())) for p in points)
        return 3 * (first - second) + third
