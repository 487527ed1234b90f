"""Quasi-Newton steps on the variables that no bound or kink holds."""

from __future__ import annotations

from collections.abc import Iterator

from .._core.problem import Iterate
from .._core.smooth import Array, Point, Smooth
from .._core.term import Cell, Separable
from .._model.limited import CurvatureMemory
from .line_search import search


def curvature_steps(
    f: Smooth, h: Separable, point: Point, memory: CurvatureMemory, step: float
) -> Iterator[Iterate]:
    """Yield ever better points until a line search fails. `step` is a safe gradient step."""
    if not memory.count:
        memory.gamma = step
    while True:
        cell = h.cell(point.x, f.gradient(point))
        direction = _direction(point.x, cell, memory, h.has_faces)
        found = search(f, h, point, cell, direction)
        if found is None:
            return
        if found is not point:
            remember(f, h, point, found, memory)
            point = found
            yield Iterate(point, point, h.residual(point.x, f.gradient(point)), step, polished=True)


def remember(f: Smooth, h: Separable, old: Point, new: Point, memory: CurvatureMemory) -> None:
    """Add the secant pair between two evaluated points."""
    s, y = new.x - old.x, f.gradient(new) - f.gradient(old)
    if h.has_ridge:
        y += h.ridge * s
    memory.add(s, y)


def _direction(x: Array, cell: Cell, memory: CurvatureMemory, has_faces: bool) -> Array:
    """Send to its face each variable that a gradient step would; solve for the rest."""
    if not has_faces:
        return memory.newton_direction(cell.slope)
    target = x - (memory.gamma * memory.unit**2) * cell.slope
    free = (target > cell.lower) & (target < cell.upper)
    at_lower, at_upper = x <= cell.lower, x >= cell.upper
    # The whole gradient step, so that they arrive even if the search shortens it.
    to_face = (target - x) * ~(free | (at_lower & (target < x)) | (at_upper & (target > x)))
    for _ in range(4 if memory.is_small else 1):
        memory.hold(free)
        d = memory.newton_direction(cell.slope)
        blocked = (at_lower & (d < 0)) | (at_upper & (d > 0))
        if not blocked.any():
            break
        free = free & ~blocked
        d *= free
    d += to_face
    return d
