"""The Newton decrement among many variables: conjugate gradients on measured products.

The steps gain sum((r'z)^2 / p'Hp) / 2, and r'inv(H)r / 2 is left (Nocedal and Wright, section 7.1).
"""

import math
from collections.abc import Callable
from itertools import islice

from .._core.arrays import masked, where
from .._core.iterate import Evidence
from .._core.vectors import FLAT, Array, Pair, Product, inner, scaled_norm2
from .._matrices.conjugate_gradients import conjugate_gradients
from .._stopping.polyak_lojasiewicz import UNSEEN, pl_bound
from .neighbourhood import Neighbourhood

SOLVED = 1e-6  # the fall in the squared residual at which a step is worth handing back


def bounded_decrement(
    near: Neighbourhood,
    free: Array,
    scale: Array,
    precondition: Product,
    *,
    mu: float,
    goal: float,
    budget: int,
    wants_step: bool,
    keep: Callable[[Pair], None],
) -> Evidence:
    """Solve Newton's equations until the gain exceeds the goal, or the residual hides too little.

    What the residual can hide is bounded by way of `mu`. `keep` is given each product.
    """
    x, (slope, lower, upper) = near.point.x, near.orthant
    r, move, gain = masked(slope, free), None, 0.0
    hidden = pl_bound(r, scale, mu, room=where(r > 0, x - lower, upper - x))
    if hidden <= goal:
        return Evidence(hidden, scale)
    steps = conjugate_gradients(near.hessian_product(free, scale), -r, precondition)
    first_rz = rz = inner(r, precondition(r))
    del r  # vectors may be long
    for step in islice(steps, budget):
        if not step.curvature > 0:
            return Evidence(math.inf, scale, step.p if move is None else move)
        keep((step.p, step.Hp))
        mu = max(min(mu, UNSEEN * step.curvature / scaled_norm2(step.p, scale)), FLAT)
        gain, move, rz = gain + rz * (rz / step.curvature) / 2, step.x, step.rz
        hidden = pl_bound(step.r, scale, mu)
        is_solved = not wants_step or rz < SOLVED * first_rz or hidden < goal / 3
        if gain + hidden <= goal or (gain > goal and is_solved):
            break
        del step
    left = gain + hidden if gain <= goal or wants_step else gain
    return Evidence(left, scale, move, hidden=left - gain)
