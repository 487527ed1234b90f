"""The check for saddles: Lanczos steps from a random vector, in the form of conjugate gradients.

They meet a direction with p'Hp <= 0 as soon as a Ritz value is negative (Royer, O'Neill and Wright,
2020). Only a lower value along it counts, so an inexact product can do no harm.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from .._core.arrays import beside, clip, copy, count, masked, some, where
from .._core.separable import ZERO, Separable
from .._core.smooth import Point
from .._core.term import InexactProx, Term
from .._core.vectors import Array, Product, inner, largest, norm, scaled_norm2
from .._matrices.conjugate_gradients import conjugate_gradients
from .._stopping.limit import SHARE
from .neighbourhood import BAND, Neighbourhood

# Of one direction's expected share in the squared residual. No step shrinks the share of one
# with negative curvature, so below this there is none.
EXHAUSTED = 1e-3
LANCZOS_STEPS = 8  # or twice as many, if they converge more slowly than the run did
RUN_SHARE = 0.03  # of the iterations, if that is more
MOST_STEPS = 50  # and so many for a start without a slope
STRETCH = 10.0  # from one trial along the direction to the next


def lowest_across_saddle(
    near: Neighbourhood, h: Term, free: Array, scale: Array, precondition: Product, nit: int
) -> Iterator[Point]:
    """Yield ever lower points along the direction of least curvature that the steps meet.

    `nit` is the length of the run. One that converged faster than these steps do has seen only
    part of the Hessian, as it does from a symmetric start.
    """
    f, point = near.f, near.point
    if isinstance(h, InexactProx):  # it is dear, and being convex it makes no saddle of its own
        least, _ = _least_curvature(near, ZERO, copy, free, scale, precondition, nit)
        if least > -SHARE:  # within the trust region, so little gains less than the limit
            return
    tangent, place = _tangent_space(near, h, free, scale)
    least, direction = _least_curvature(near, h, tangent, free, scale, precondition, nit)
    if direction is None:
        return
    # At an inflection, such as that of x^3, the products have seen only the side that rises.
    for sense in (-direction, direction) if least <= 0 else (-direction,):
        t, lowest = math.sqrt(BAND * near.target), f.value(point) + h.value(point.x)
        while t <= near.trusted(sense):
            there = place(t * sense)
            value = f.probed_value(there) + h.value(there.x) + near.rounding(t * sense)
            if not value < lowest + near.limit * (least <= 0):
                break
            if value < lowest:
                yield there
            t, lowest = STRETCH * t, min(value, lowest)


def _least_curvature(
    near: Neighbourhood,
    h: Term,
    tangent: Product,
    free: Array,
    scale: Array,
    precondition: Product,
    nit: int,
) -> tuple[float, Array | None]:
    """Return the least that the steps meet, and its direction."""
    size = count(free)
    dot = near.hessian_product(free, scale, tries=1)

    def product(v: Array) -> Array:
        """Return that with the Hessian of f + h, as a function of the prox's argument."""
        if isinstance(h, Separable):
            return dot(v)
        s, metric = tangent(v), scale**2
        return tangent(metric * dot(s) + v - s) / metric if some(s) else s

    fewest = max(LANCZOS_STEPS, RUN_SHARE * nit)
    most = min(size, MOST_STEPS, int(2 * fewest) if nit else MOST_STEPS)
    least, direction, k = math.inf, None, 0
    r = tangent(_inward_draws(near, scale)) / scale**2
    first_rz, first_left = inner(r, precondition(r)), norm(r * scale) ** 2
    steps = conjugate_gradients(product, r, precondition, wants_x=False)
    del r  # vectors may be long
    for step in islice(steps, most):
        k, length2 = k + 1, scaled_norm2(step.p, scale)
        if step.curvature < least * length2:
            least, direction = step.curvature / length2, step.p / math.sqrt(length2)
        is_as_fast = k >= fewest and step.rz < first_rz * SHARE ** (k / (nit + 1))
        if is_as_fast or norm(step.r * scale) ** 2 < first_left * EXHAUSTED / size:
            break
        del step
    return least, direction


def _inward_draws(near: Neighbourhood, scale: Array) -> Array:
    x, (_, lower, upper) = near.point.x, near.orthant
    draws = beside(scale, np.random.default_rng(0).standard_normal(scale.shape[0])) * scale
    return where(x <= lower, abs(draws), where(x >= upper, -abs(draws), draws))


def _tangent_space(
    near: Neighbourhood, h: Term, free: Array, scale: Array
) -> tuple[Product, Callable[[Array], Point]]:
    """Return the prox's derivative, and a map from moves to points of the term's domain."""
    x, (_, lower, upper) = near.point.x, near.orthant
    if isinstance(h, Separable):
        return lambda v: masked(v, free), lambda move: Point(clip(x + move, lower, upper))
    steps = scale**2
    argument = x - steps * near.f.gradient(near.point)
    base, reach = h.prox(copy(argument), steps), math.sqrt(near.target)

    def derivative(v: Array) -> Array:
        t = reach / (largest(v / scale) or 1.0)
        return (h.prox(argument + t * v, steps) - base) / t

    return derivative, lambda move: Point(h.prox(argument + move, steps))
