"""Preconditioned conjugate gradients (Hestenes and Stiefel). Each caller has its own stop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._core.arrays import filled
from .._core.deadline import halt_if_late
from .._core.vectors import Array, Product, inner


class CGStep(NamedTuple):
    p: Array  # the direction
    Hp: Array
    curvature: float  # p'Hp; unless it is positive, x has not moved and this step is the last
    x: Array
    r: Array  # b - H x
    z: Array  # r, preconditioned
    rz: float


def conjugate_gradients(dot: Product, b: Array, precondition: Product) -> Iterator[CGStep]:
    """Yield the steps towards H x = b, from x = 0."""
    x, r = filled(b, 0.0), b
    p = z = precondition(r)
    rz = inner(r, z)
    while rz > 0:
        halt_if_late()
        Hp = dot(p)
        curvature = inner(p, Hp)
        if not 0 < curvature < math.inf:
            yield CGStep(p, Hp, curvature if curvature <= 0 else math.nan, x, r, z, rz)
            return
        x, r = x + rz / curvature * p, r - rz / curvature * Hp
        z, previous = precondition(r), rz
        rz = inner(r, z)
        yield CGStep(p, Hp, curvature, x, r, z, rz)
        p = z + rz / previous * p
