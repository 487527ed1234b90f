"""Newton steps for a quadratic, on the variables that no bound or kink holds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core.smooth import Array, inner, largest
from .._core.term import Separable
from .._matrices.hessian import Hessian, Product, damped_factor


class Face(NamedTuple):
    """The free variables, and on them the slope of f + h and the room to move."""

    free: Array
    slope: Array
    lower: Array  # of x, within its cell
    upper: Array


def face_at(h: Separable, x: Array, g: Array) -> Face:
    slope, lower, upper = h.cell(x, g)
    inside = (x > lower) & (x < upper)
    pull = np.abs(slope) * (((x > lower) | (slope < 0)) & ((x < upper) | (slope > 0)))
    # A crowd of variables that could leave their faces would mostly be sent straight back.
    is_crowd = np.count_nonzero(pull[~inside]) > 30 + np.count_nonzero(inside) / 4
    free = (inside | (pull > is_crowd * pull.max() / 2)).nonzero()[0]
    ends = (e[free] if isinstance(e, np.ndarray) else np.full(free.size, e) for e in (lower, upper))
    return Face(free, slope[free], *ends)


def direct_step(H: Hessian, face: Face, x: Array, max_holds: int) -> Array | None:
    """Return better values of the free variables, now at `x`, from one factorisation."""
    solve = damped_factor(H, face.free)
    if solve is None:
        return None
    d = solve(-face.slope)
    crossings = np.count_nonzero((x + d < face.lower) | (x + d > face.upper))
    if not crossings:
        return x + d
    if crossings > min(max_holds, 100) / 4:
        found = _projected_search(H.restricted(face.free), face, x, d, 0.1, trials=3)
        if found is not None:
            return found
    return _walk(solve, face, x, d, max_holds)


def iterative_step(H: Hessian, face: Face, x: Array, goal: float, limit: int) -> Array | None:
    """Return better values of the free variables by conjugate gradients."""
    dot, inverse = H.restricted(face.free), 1 / H.diagonal[face.free]
    d, r = np.zeros(x.size), -face.slope
    p = z = inverse * r
    rz = first_rz = r.dot(z)
    for k in range(1, limit + 1):
        Hp = dot(p)
        bend = p.dot(Hp)
        if not bend > 1e-14 * rz:  # flat: only a bound can end this direction
            d += p * 1e14
            break
        d += rz / bend * p
        r -= rz / bend * Hp
        z = inverse * r
        rz, previous = r.dot(z), rz
        if rz <= goal**2 * x.size and largest(r * z) <= goal**2:
            break
        if k % 5 == 0:
            # Accuracy is wasted on a face that the step is about to leave.
            outside = x + d - np.clip(x + d, face.lower, face.upper)
            if outside.dot(outside / inverse) > 10 * rz and rz < 0.1 * first_rz:
                break
        p = z + rz / previous * p
    return _projected_search(dot, face, x, d, 1e-4, trials=30)


def _projected_search(
    dot: Product, face: Face, x: Array, d: Array, share: float, trials: int
) -> Array | None:
    """Return the first projection of x + d, x + d/2 ... that gains its share of the promise."""
    slope, alpha = inner(face.slope, d), 1.0
    for _ in range(trials):
        trial: Array = np.minimum(np.maximum(x + alpha * d, face.lower), face.upper)
        move = trial - x
        if inner(move, face.slope + dot(move) / 2) < share * alpha * slope:
            return trial
        alpha *= 0.5 if alpha > 0.1 else 0.2
    return None


def _walk(solve: Product, face: Face, x: Array, d: Array, max_holds: int) -> Array:
    """Follow the Newton step; hold each variable that meets a bound, and turn.

    Holding a variable changes the inverse Hessian by rank one, so the factor serves throughout.
    The objective falls all the way.
    """
    x, unit = x.copy(), np.zeros(x.size)
    updates = np.empty((min(max_holds, x.size), x.size))
    moving = np.ones(x.size)
    for count, update in enumerate(updates):
        ends = np.where(d > 0, face.upper, face.lower)
        reach = np.abs((ends - x) / d)
        reach[d == 0] = np.inf
        i = reach.argmin()
        if reach[i] >= 1:
            x += d
            break
        x += reach[i] * d
        x[i], moving[i], unit[i] = ends[i], 0, 1
        column = solve(unit) - updates[:count, i] @ updates[:count]
        unit[i] = 0
        if not column[i] > 0:
            break
        np.multiply(column, 1 / math.sqrt(column[i]), out=update)
        d = (1 - reach[i]) * moving * (d - d[i] / column[i] * column)
    return np.minimum(np.maximum(x, face.lower), face.upper)
