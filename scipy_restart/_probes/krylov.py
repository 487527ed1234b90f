"""Bound the decrease that is left among many variables, without probing each direction."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._core.problem import Evidence
from .._core.smooth import Point
from .._core.vectors import Array, Coefficient, inner, largest, scaled_norm2
from .line import FLATTEST, MOST_CHANGE, Surroundings

MARGIN = 0.3  # an unseen direction may be this much flatter than the flattest one seen
ENOUGH = 1e-6  # the fall in the squared residual at which a step is worth handing back
FLAT = 10  # a product is measured again if its probe should have been this much longer
MAX_NUDGES = 3


def pl_bound(
    residual: Array, scale: Coefficient, flattest: float, room: Array | None = None
) -> float:
    """Return the most that f can fall, if no direction has less curvature than `flattest`."""
    if room is None and not isinstance(scale, np.ndarray):  # spares a temporary array
        return scaled_norm2(residual, np.divide(1, scale)) / (2 * flattest)
    scaled = residual * scale
    if room is None:
        return inner(scaled, scaled) / (2 * flattest)
    return float(
        np.minimum(scaled**2 / (2 * flattest), np.abs(residual) * room).sum(where=residual != 0)
    )


def conjugate_gradients(
    near: Surroundings,
    free: Array,
    scale: Array,
    flattest: float,
    precondition: Callable[[Array], Array],
    goal: float,
    budget: int,
    wants_step: bool,
) -> Evidence:
    """Solve Newton's equations on measured products, until the residual can hide too little."""
    x, (slope, lower, upper) = near.point.x, near.orthant
    r, step, gain = slope * free, np.zeros(x.size), 0.0
    room = np.where(r > 0, x - lower, upper - x)
    hidden = pl_bound(r, scale, flattest, room)
    if hidden <= goal:
        return Evidence(hidden, scale)
    dot, p = _measured_product(near, free, scale), -precondition(r)
    rz = first_rz = -inner(r, p)
    for _ in range(budget):
        if not rz > 0:
            break
        Hp = dot(p)
        curvature = inner(p, Hp)
        if not 0 < curvature < math.inf:
            return Evidence(math.inf, scale, step if step.any() else p)
        near.products.append((p, Hp))
        flattest = max(min(flattest, MARGIN * curvature / scaled_norm2(p, scale)), FLATTEST)
        step += rz / curvature * p
        gain += rz * (rz / curvature) / 2
        r = r + rz / curvature * Hp
        hidden = pl_bound(r, scale, flattest)
        if gain + hidden <= goal or (
            gain > goal and (not wants_step or rz < ENOUGH * first_rz or hidden < goal / 3)
        ):
            break
        z = precondition(r)
        rz, previous = inner(r, z), rz
        p = rz / previous * p - z
    return Evidence(gain + hidden if gain <= goal or wants_step else gain, scale, step)


def _measured_product(near: Surroundings, free: Array, scale: Array) -> Callable[[Array], Array]:
    f, x = near.f, near.point.x
    reach = max(math.sqrt(near.curvature), 1e3 * f.precision * largest(x * free / scale))
    # The probes start a little inside the bounds, so that they can go either way.
    margin = np.minimum(reach * scale * free, (f.upper - f.lower) / 2)
    inside = np.clip(x, f.lower + margin, f.upper - margin)
    base = near.point if np.array_equal(inside, x) else f.near(inside)

    def dot(v: Array) -> Array:
        t = reach / largest(v / scale)
        for _ in range(2):
            there = f.near(base.x + t * v).aside()
            if not (f.is_finite(base) and f.is_finite(there)):
                return v * np.nan
            product = ((f.gradient(there) - f.gradient(base)) / t + near.ridge * v) * free
            # Along a flat direction the gradient's noise would swamp so short a probe.
            shortfall = reach / t / math.sqrt(abs(inner(v, product)) or 1e-300)
            longer = min(t * min(shortfall, MOST_CHANGE), near.room(v))
            if longer < FLAT * t:
                break
            t = longer
        return product

    return dot


def nudge(near: Surroundings, idle: Array, scale: Array) -> None:
    """Move the variables that have no slope together, in case they sit on a maximum.

    The run keeps the lowest value that it has seen, so nothing is returned.
    """
    f, x, (_, lower, upper) = near.f, near.point.x, near.orthant
    lengths = np.random.default_rng(0).uniform(1, 2, x.size) * scale * math.sqrt(near.curvature)
    move = np.where(upper - x >= x - lower, lengths, -lengths)
    for _ in range(MAX_NUDGES):
        if not idle.any():
            return
        there: Point = near.rise(move * idle)[1]
        if not f.is_finite(there):
            return
        near.believe(there)
        idle = idle & ((f.gradient(there) + near.term_slope) * move < 0)
