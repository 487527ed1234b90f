"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952). Each caller has its own stop.

Step k minimises x'Hx / 2 - r'x over the first k directions.
"""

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
    x: Array  # updated in place; empty, unless it was wanted
    r: Array  # what is left of the right-hand side
    z: Array  # r, preconditioned
    rz: float


def conjugate_gradients(
    dot: Product, r: Array, precondition: Product, wants_x: bool = True
) -> Iterator[CGStep]:
    """Yield the steps towards H x = r, from x = 0."""
    x = filled(r if wants_x else r[:0], 0.0)
    p = precondition(r)
    rz = inner(r, p)
    while rz > 0:
        halt_if_late()
        Hp = dot(p)
        curvature = inner(p, Hp)
        if not 0 < curvature < math.inf:
            curvature = curvature if curvature <= 0 else math.nan
            yield CGStep(p, Hp, curvature, x, r, precondition(r), rz)
            return
        if wants_x:
            x += rz / curvature * p
        r = r - rz / curvature * Hp
        z, previous = precondition(r), rz
        rz = inner(r, z)
        yield CGStep(p, Hp, curvature, x, r, z, rz)
        p = z + rz / previous * p
        del z, Hp  # vectors may be long
