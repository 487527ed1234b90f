"""A scaling where f may have no curvature, or not depend on a variable at all."""

from __future__ import annotations

import numpy as np

from .._core.plan import Memory, Plan
from .._core.separable import Separable
from .._core.smooth import Point, Smooth
from .._core.vectors import Array, largest
from .._matrices.jacobians import row_norms, scaled
from .._methods.scaling import is_lopsided
from .._probes.equilibration import FIRST_REACH, LINEAR_REACH, measure_scales
from .rows import Rows

NEGLIGIBLE_SLOPE = 1e-6  # of the objective, over a variable's own size
SWEEPS = 5  # along chains of constraints


def first_scales(f: Smooth, rows: Rows, box: Separable, point: Point, plan: Plan) -> Array:
    """Return scales from f's curvature, else from its slope, else from the constraints'."""
    x, g, J = point.x, f.gradient(point), rows.jacobian(point)
    reach = np.minimum(np.maximum(np.abs(x), 1), box.upper - box.lower)
    size = abs(f.value(point)) or float(np.abs(g) @ reach) or 1.0
    is_full = plan.memory is Memory.FULL  # such a model soon mends a poor scaling
    if is_full and f.scales(point) is None and not is_lopsided(g):
        return np.full(x.size, _common_scale(f, point, size))
    scale = measure_scales(f, point, samples=1 if is_full else 2)
    is_flat = np.abs(g) * scale > (LINEAR_REACH * size) ** 0.5 / 2
    by_slope = np.where(is_flat, size**0.5 / np.abs(g), scale)
    # So long a scale would hide the other variables in its rows.
    scale = np.where(is_flat & (np.abs(g) * reach < NEGLIGIBLE_SLOPE * size), np.inf, by_slope)
    for _ in range(SWEEPS):
        is_known = scale < np.inf
        if is_known.all():
            break
        norms = row_norms(J, np.where(is_known, scale, 0))
        pulls = scaled(J, np.where(norms > 0, 1 / norms, 0), np.ones(x.size))
        scale = np.where(is_known, scale, 1 / row_norms(pulls.T, np.ones(norms.size)))
    scale = np.minimum(scale, by_slope)
    scale = np.where(scale < np.inf, scale, reach / size**0.5)
    return np.where(scale > 0, scale, 1.0)


def _common_scale(f: Smooth, point: Point, size: float) -> float:
    """Return one scale for all variables, from a probe down the gradient."""
    x, g = point.x, f.gradient(point)
    move = f.inward(x, -g / largest(g) * FIRST_REACH * max(largest(x), 1))
    probe = f.near(x + move)
    change = f.gradient(probe) - g if f.is_finite(probe) else 0 * g
    return max(largest(change) / largest(move), float(g.dot(g)) / size) ** -0.5
