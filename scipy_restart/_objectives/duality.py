"""The penalty's share of a duality gap."""

from __future__ import annotations

import math

import numpy as np

from .._core.smooth import Array, inner
from .._core.term import Separable, clamped


def conjugate(h: Separable, v: Array) -> float:
    """Return the largest v . x - h(x), which may be inf."""
    pull = v - clamped(v, h.weight)
    with np.errstate(divide="ignore", invalid="ignore"):
        x = h.clip(np.where(pull == 0, 0.0, pull / h.ridge))
    return inner(v, x) - h.value(x) if np.isfinite(x).all() else math.inf


def feasible_scale(h: Separable, v: Array) -> float:
    """Return the largest s <= 1 at which the weights alone keep conjugate(s v) finite."""
    size = np.abs(v)
    if h.has_box:
        size *= np.where(v > 0, np.isinf(h.upper), np.isinf(h.lower))
    if np.ndim(h.weight) == 0:
        excess = float(size.max())
        scale = h.weight / excess if excess > h.weight else 1.0
    else:
        over = size > h.weight
        scale = np.min(np.asarray(h.weight)[over] / size[over], initial=1.0)
    return float(scale) * (1 - 4e-16)  # so that rounding cannot push s v back outside


def unpenalised(h: Separable, x: Array, v: Array) -> Array:
    """Return the variables on which a dual point has to vanish."""
    open_side = np.where(v > 0, np.isinf(h.upper), np.isinf(h.lower))
    inside = (x > h.lower) & (x < h.upper) & (np.isinf(h.lower) | np.isinf(h.upper))
    return np.flatnonzero((open_side | inside) & (h.weight == 0) & (h.ridge == 0))
