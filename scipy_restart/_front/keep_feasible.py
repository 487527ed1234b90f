"""Linear rows outside which the user's function is not called."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._constrained.rows import Rows
from .._core.arrays import some
from .._core.checks import warn
from .._core.problem import Problem
from .._core.separable import Separable
from .._core.vectors import EPS, ROUNDINGS, Array
from .._differences.gradient import ValuesOnly
from .._matrices.jacobians import Jacobian
from .._matrices.kkt import CompactHessian
from .._objectives.function import FunctionWithGradient, UserCall, UserFunction
from .._qp.quadratic_program import QuadraticProgram
from .constraints import LinearBlock


def keep_feasible(constraints: list[Any], rows: Rows, problem: Problem, is_sqp: bool) -> None:
    """Keep the calls of f to the linear rows that ask for it, or warn that this cannot be done."""
    if not any(some(np.asarray(getattr(c, "keep_feasible", False))) for c in constraints):
        return
    f, parts, is_honoured = problem.smooth, [], is_sqp
    for given, block in zip(constraints, rows.blocks, strict=True):
        asked = np.broadcast_to(getattr(given, "keep_feasible", 0), block.lower.shape).nonzero()[0]
        if asked.size and isinstance(block, LinearBlock):
            A = scipy.sparse.csr_array(block.A[asked])
            parts.append((A, block.lower[asked], block.upper[asked]))
        is_honoured &= not asked.size or isinstance(block, LinearBlock)
    if parts:
        A, lower, upper = zip(*parts, strict=True)
        A = scipy.sparse.csr_array(scipy.sparse.vstack(A))
        kept = Polyhedron(A, np.concatenate(lower), np.concatenate(upper), problem.box)
        is_inside = not kept.is_outside(problem.start.x).any()
        if is_sqp and is_inside and isinstance(f, UserFunction):
            _guard(f, kept)
        is_honoured &= is_inside
    if not is_honoured:
        warn(
            "`keep_feasible` is honoured only for a LinearConstraint that `x0` meets, with no "
            "named scheme and no term beyond l1. Put what must always hold in `bounds`."
        )


def _guard(f: UserFunction, kept: Polyhedron) -> None:
    call, nowhere = f.call, np.full(f.call.layout.shape, np.nan)
    if isinstance(f, ValuesOnly):
        spend = f.spend if f.map is map else None  # a worker process cannot count
        f.call_through(ExtendedCall(call.fun, call.args, call.layout, kept, np.inf, spend))
    elif isinstance(f, FunctionWithGradient):
        outside = np.inf if f.jac else (np.inf, nowhere)
        jac = f.jac and GuardedCall(f.jac.fun, call.args, call.layout, kept, nowhere)
        f.call_through(GuardedCall(call.fun, call.args, call.layout, kept, outside), jac)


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
