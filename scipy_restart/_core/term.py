"""What the solver knows of the non-smooth part h, on flat real vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .smooth import Array, Coefficient, inner


class Term:
    """Any h with a prox. `value` is None where h cannot tell it."""

    is_zero = False
    has_ridge = False
    fixes_all = False
    is_exact = False  # whether `residual` is free of the rounding in a prox step
    on_moduli: Separable | None = None  # h as a function of |x|, for complex x; or h itself

    def __init__(
        self, prox: Callable[[Array, float], Array], value: Callable[[Array], float] | None
    ) -> None:
        self._prox = prox
        self._value = value

    @property
    def has_value(self) -> bool:
        return self._value is not None

    def prox(self, v: Array, step: Any) -> Array:
        """Return argmin h(x) + |x - v|^2 / (2 step). `v` may be overwritten."""
        return self._prox(v, step)

    def value(self, x: Array) -> float:
        return 0.0 if self._value is None else self._value(x)

    def residual(self, x: Array, g: Array, step: float) -> Array:
        """Return a vector in the units of the gradient that is zero just at stationary points."""
        return (x - self.prox(x - step * g, step)) / step

    def projected_gradient(self, x: Array, g: Array, step: float) -> Array:
        """Return the vector whose norm `gtol` limits."""
        return self.residual(x, g, step)

    def held(self, x: Array) -> Array:
        """Return a mask of the variables that sit exactly on a bound or a kink."""
        return np.zeros(x.size, bool)

    def admits(self, x: Array) -> bool:
        """Tell whether a point that is not a prox output is known to lie in the domain."""
        return False

    def unblocked(self, move: Array) -> Array:
        """Return the part of the move that could go on for ever."""
        return move

    def along(self, x: Array, g: Array, step: Array) -> Array:
        """Return the end of a step that a model has found from x."""
        return x


class Cell(NamedTuple):
    """A box around x on which h is smooth, and the gradient of f + h there."""

    slope: Array
    lower: Coefficient
    upper: Coefficient


class Separable(Term):
    """h(x) = sum(weight |x| + ridge x^2 / 2) on lower <= x <= upper. The default is h = 0."""

    is_exact = True

    def __init__(
        self,
        weight: Coefficient = 0.0,
        ridge: Coefficient = 0.0,
        lower: Coefficient = -np.inf,
        upper: Coefficient = np.inf,
    ) -> None:
        self.weight, self.ridge, self.lower, self.upper = weight, ridge, lower, upper
        self.has_weight = _differs(weight, 0)
        self.has_ridge = _differs(ridge, 0)
        self.has_lower = _differs(lower, -np.inf)
        self.has_upper = _differs(upper, np.inf)
        self.has_box = self.has_lower or self.has_upper
        self.has_faces = self.has_weight or self.has_box
        self.is_zero = not (self.has_faces or self.has_ridge)

    @property
    def on_moduli(self) -> Separable:  # type: ignore[override]
        return self

    @property
    def has_value(self) -> bool:
        return True

    @property
    def is_compact(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    @property
    def fixes_all(self) -> bool:  # type: ignore[override]
        return self.has_box and bool(np.all(self.lower == self.upper))

    def admits(self, x: Array) -> bool:
        return not self.has_box or bool(((x >= self.lower) & (x <= self.upper)).all())

    def unblocked(self, move: Array) -> Array:
        return move * np.isinf(np.where(move > 0, self.upper, self.lower))

    def along(self, x: Array, g: Array, step: Array) -> Array:
        _, lower, upper = self.cell(x, g)
        return np.minimum(np.maximum(x + step, lower), upper)

    def clip(self, v: Array) -> Array:
        """Project `v` onto the box, in place."""
        if self.has_lower:
            np.maximum(v, self.lower, out=v)
        if self.has_upper:
            np.minimum(v, self.upper, out=v)
        return v

    def prox(self, v: Array, step: Coefficient) -> Array:
        if self.has_weight:
            v -= clamped(v, step * self.weight)
        if self.has_ridge:
            v /= 1 + step * self.ridge
        return self.clip(v)

    def value(self, x: Array) -> float:
        total = 0.0
        if self.has_weight:
            size, w = np.abs(x), self.weight
            total += inner(w, size) if isinstance(w, np.ndarray) else w * float(size.sum())
        if self.has_ridge:
            total += inner(self.ridge * x, x) / 2
        return total

    def held(self, x: Array) -> Array:
        """Return a mask of the variables that sit on a bound or a kink."""
        mask: Array = (x == 0) & (self.weight != 0)
        return mask | (x <= self.lower) | (x >= self.upper) if self.has_box else mask

    def cell(self, x: Array, g: Array) -> Cell:
        """Return the cell that steepest descent from `x` stays in."""
        if self.has_ridge:
            g = g + self.ridge * x
        if not self.has_weight:
            return Cell(g, self.lower, self.upper)
        side = np.sign(np.where(x == 0, -g, x))
        side[side == 0] = 1
        kinked = side * self.weight
        lower = np.where(kinked > 0, np.maximum(self.lower, 0.0), self.lower)
        upper = np.where(kinked < 0, np.minimum(self.upper, 0.0), self.upper)
        return Cell(g + kinked, lower, upper)

    def residual(self, x: Array, g: Array, step: float = 1.0) -> Array:
        """Return the subgradient of f + h of least norm."""
        if self.has_ridge:
            g = g + self.ridge * x
        if self.has_weight:
            support, pull = (x != 0).nonzero()[0], clamped(g, self.weight)
            pull[support] = np.copysign(_part(self.weight, support), -x[support])
            g = np.subtract(g, pull, out=pull)
        if self.has_box:
            g = g * ~(((x <= self.lower) & (g > 0)) | ((x >= self.upper) & (g < 0)))
        return g

    def projected_gradient(self, x: Array, g: Array, step: float = 1.0) -> Array:
        residual = self.residual(x, g)
        # As in L-BFGS-B, a component counts for no more than the way left to its bound.
        return np.clip(residual, x - self.upper, x - self.lower) if self.has_box else residual

    def subset(self, index: Array) -> Separable:
        """Return the term on the variables in `index`."""
        parts = self.weight, self.ridge, self.lower, self.upper
        return Separable(*(_part(p, index) for p in parts))

    def rescaled(self, unit: Array) -> Separable:
        """Return the term as a function of z, where x = unit * z."""
        return Separable(
            self.weight * unit if self.has_weight else 0.0,
            self.ridge * unit**2 if self.has_ridge else 0.0,
            self.lower / unit if self.has_lower else -np.inf,
            self.upper / unit if self.has_upper else np.inf,
        )


def clamped(v: Array, limit: Coefficient) -> Array:
    """Return a copy of `v` clipped to [-limit, limit], in the way that is fastest."""
    if not isinstance(limit, np.ndarray):
        return v.clip(-limit, limit)
    result: Array = np.maximum(v, -limit)
    return np.minimum(result, limit, out=result)


def _part(coefficient: Coefficient, index: Array) -> Coefficient:
    return coefficient[index] if isinstance(coefficient, np.ndarray) else coefficient


def _differs(part: Coefficient, neutral: float) -> bool:
    return bool((part != neutral).any() if isinstance(part, np.ndarray) else part != neutral)
