"""Three-point differences: central where the bounds allow, and else one-sided."""

from __future__ import annotations

import numpy as np

from .._core.vectors import Array

IMAGINARY_STEP = 1e-20  # for complex steps: nothing is subtracted, so it need only be short


def nodes(x: Array, steps: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return two more values for each variable, within its bounds."""
    above, below = upper - x, x - lower
    is_central = np.minimum(above, below) >= steps
    inward = np.minimum(steps, np.maximum(above, below) / 2) * np.where(above >= below, 1, -1)
    moves = np.where(is_central, steps, inward), np.where(is_central, -steps, 2 * inward)
    return np.clip(x + moves[0], lower, upper), np.clip(x + moves[1], lower, upper)


def derivatives(a: Array, rise_a: Array, b: Array, rise_b: Array) -> tuple[Array, Array]:
    """Return the first and second derivatives at 0 of the parabola with these rises at a and b."""
    slope_a, slope_b = rise_a / a, rise_b / b
    return (slope_a * b - slope_b * a) / (b - a), 2 * (slope_a - slope_b) / (a - b)
