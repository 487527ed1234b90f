"""Read every form of `bounds`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._core.arrays import some
from .._core.checks import flat
from .._core.problem import Layout
from .._core.separable import ZERO, Separable, separable
from .._core.vectors import Array

WRONG_COUNT = "The number of bounds is not compatible with the length of `x0`."
WRONG_FORM = "`bounds` must be a scipy.optimize.Bounds or a sequence of (min, max) pairs."


def read_bounds(bounds: Any, layout: Layout) -> Separable:
    """Return the bounds as a box."""
    if bounds is None:
        return ZERO
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _split_pairs(bounds, layout)
    lower, upper = _side(sides[0], -np.inf), _side(sides[1], np.inf)
    try:
        box = separable(0.0, 0.0, *(flat("bounds", end, layout.shape) for end in (lower, upper)))
    except ValueError:
        raise ValueError(WRONG_COUNT) from None
    if some(box.lower > box.upper):
        raise ValueError("An upper bound is less than the corresponding lower bound.")
    if some(box.lower == np.inf) or some(box.upper == -np.inf):
        raise ValueError("`bounds` leave no finite value. Use None for no bound.")
    if box.has_box and layout.is_complex:
        raise ValueError("`bounds` need a real problem: split it into real and imaginary parts.")
    return box


def _split_pairs(bounds: Any, layout: Layout) -> tuple[Array, Array]:
    try:
        # A flat array, such as a pandas Series, holds its pairs as objects.
        pairs = bounds if getattr(bounds, "ndim", 1) > 1 else list(bounds)
        try:
            table = np.asarray(pairs)
        except ValueError:  # some ends are arrays of one entry
            table = np.array([[np.asarray(end).item() for end in pair] for pair in pairs])
    except (TypeError, ValueError):
        raise ValueError(WRONG_FORM) from None
    if table.shape[1:] == (2, 1):
        table = table[..., 0]
    if not table.size:
        table = table.reshape(0, 2)
    if table.shape[-1:] != (2,):
        raise ValueError(WRONG_FORM)
    if table.size not in (2, 2 * layout.size):
        raise ValueError(WRONG_COUNT)
    return table[..., 0].reshape(-1), table[..., 1].reshape(-1)


def _side(ends: Any, missing: float) -> Array:
    side = np.asarray(ends)
    if side.dtype == object:
        side = np.where(np.equal(side, np.array(None)), missing, side)
    try:
        side = side.astype(float)
    except (TypeError, ValueError):
        raise ValueError(WRONG_FORM) from None
    side[side != side] = missing
    return side
