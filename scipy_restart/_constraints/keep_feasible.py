"""Linear rows outside which the user's function is not called."""

from __future__ import annotations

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

    def on_equalities(self, x: Array) -> Array:
        """Return the nearest point within the bounds. No difference could be taken otherwise."""
        is_equality, values = self.lower == self.upper, self.A @ x
        if not (self.is_outside(x) & is_equality).any():
            return x
        identity = CompactHessian(np.ones(x.size), np.ones(x.size))
        program = QuadraticProgram(identity, self.box, x, 0 * x, self.A, self._rounding(x))
        low, high = (np.where(is_equality, self.lower - values, end) for end in (-np.inf, np.inf))
        return program.solve(low, high, 0 * values).end

    def _rounding(self, x: Array) -> Array:
        return ROUNDINGS * EPS * (abs(self.A) @ np.abs(x) + np.abs(self.A @ x))


@dataclass(frozen=True)
class GuardedCall(UserCall):
    """Beyond an inequality it answers as a function does beyond its domain."""

    polyhedron: Polyhedron
    outside: Any

    def __call__(self, x: Array) -> Any:
        real = self.polyhedron.on_equalities(x.real)
        if self.polyhedron.is_outside(real).any():
            return self.outside
        return super().__call__(real if x.dtype.kind == "f" else real + 1j * x.imag)
