"""The evidence that a constrained problem is unbounded: a feasible ray along which f falls."""

import numpy as np

from .._core.smooth import Point
from .._core.vectors import Array, inner, largest
from .._stopping.schedule import ESCAPE
from .null_space import DEPENDENT
from .restoration import Restoration

FAR_OUT = 1e4  # times the start: a move so long may be along a ray
ON_THE_RAY = 1e-11  # of a row's size: the violation that errors in the ray explain
SETTLED_SHARES = 0.1, 1e-4, 1e-10  # of a long move: smaller parts may be of variables that settle


def falls_without_end(restoration: Restoration, old: Point, new: Point, move: Array) -> bool:
    """Tell whether f keeps falling at its pace, at feasible points ever further along a move."""
    problem, rows, f = restoration.problem, restoration.rows, restoration.problem.smooth
    size, length = max(largest(problem.start.x), 1.0), largest(move)
    if length < FAR_OUT * size:
        return False
    h = problem.term
    rays = [h.unblocked(move) * (np.abs(move) > share * length) for share in SETTLED_SHARES]
    rays = [ray for ray in rays if inner(f.gradient(new), ray) <= inner(f.gradient(old), ray) / 2]
    if not rays or (point := restoration.feasible_point()) is None:
        return False
    x, g = point.x, f.gradient(point)

    def falls_along(ray: Array) -> bool:
        slope = h.rise(x, x + ray, g)[0]
        if not slope < -DEPENDENT[0] * inner(np.abs(ray), np.abs(g)):
            return False
        while (t := f.reach(ray)) * largest(ray) < ESCAPE * size:
            there = Point(x + t * ray)
            allowed = ON_THE_RAY * rows.size(there) + rows.tolerance(point)
            if not (rows.violation(there) <= allowed).all():
                return False
            if not problem.objective(there) < problem.objective(point) + t * slope / 2:
                return False
            f.region.follow(t * ray)
        return True

    return any(map(falls_along, rays))
