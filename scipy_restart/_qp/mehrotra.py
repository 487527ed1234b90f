"""Mehrotra's predictor-corrector method (1992) for convex QPs, with proximal regularisation.

A Newton step towards room * slack = 0 would leave a share r of the gap. A second one, on the same
factor, aims at r^3 times the mean product, and corrects for the first one's error.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.vectors import Array, Coefficient, inner, largest
from .primal_dual import DEAREST, SIDES, Factor, Hinges, PrimalDual, Sizes

GUESS_AT = 1e-7, 1e-10, 1e-13  # relative errors
REGULARISATION = 1e-8, 1e-15  # at first and at last; it follows the error
MAX_STEPS, MOST_IDLE_STEPS = 120, 12
TO_BOUNDARY = 0.995

Slope = Callable[[Array, Array], Array]  # the Lagrangian's, at a move and multipliers


class Guess(NamedTuple):
    inside: Array  # the move itself
    on_face: Array  # with the variables that are about to meet a hinge on it
    multipliers: Array  # of the rows


class Place(NamedTuple):
    """Where the path has got to."""

    z: Array
    entries: Array  # z and then J z
    multipliers: Array  # of those
    residual: Array
    misses: Array  # of the hinges


def newton_steps(
    path: PrimalDual,
    factor: Factor,
    J: Any,
    slope: Slope,
    regularisation: Callable[[], tuple[Coefficient, Coefficient]],
) -> Iterator[Place]:
    """Yield the start, at z = 0, and the end of each step for as long as one can be taken."""
    n = J.shape[1]
    z = np.zeros(n)
    for _ in range(MAX_STEPS):
        multipliers, entries = path.summed(path.multiplier), np.concatenate([z, J @ z])
        residual = slope(z, multipliers[n:]) + multipliers[:n]
        yield Place(z, entries, multipliers, residual, misses := path.misses(entries, path.slack))
        try:
            path.factor(factor, J, *regularisation())
            move = _predictor_corrector(path, residual, misses)
        except np.linalg.LinAlgError:
            return
        if move is None:
            return
        z = z + move


def _predictor_corrector(path: PrimalDual, residual: Array, misses: Array) -> Array | None:
    """Move a factored path on. Return the variables' move, if it is finite."""
    gap, step = path.gap, path.direction(residual, misses, 0.0)
    t, change = min(path.shares(step, TO_BOUNDARY)), SIDES * step.change
    left = float(np.vdot(path.room + t * change, path.slack + t * step.slack)) / 2
    centre = min(left / gap, 1) ** 3 * gap / path.which.size
    step = path.direction(residual, misses, centre - t * change * step.slack)
    if not largest(step.move) + largest(step.slack) < np.inf:
        return None
    t = min(path.shares(step, TO_BOUNDARY))
    path.move(step, t, t)
    return t * step.move


def central_path(
    factor: Factor, J: Any, slope: Slope, hinges: Hinges, sizes: Sizes
) -> Iterator[Guess]:
    """Yield ever better solutions."""
    m, n = J.shape
    path = PrimalDual(n, hinges, sizes)
    if not (which := path.which).size:
        return
    goals, moves = list(GUESS_AT), sizes.moves[which]
    stiffness, first_slope = sizes.product / sizes.moves**2, slope(np.zeros(n), np.zeros(m))
    best, least_miss, idle, found = math.inf, math.inf, 0, None

    def regularisation() -> tuple[Array, Array]:
        share = min(max(REGULARISATION[0] * best, REGULARISATION[1]), REGULARISATION[0])
        return share * stiffness[:n], share / stiffness[which]

    for place in newton_steps(path, factor, J, slope, regularisation):
        z, (reach, miss, error) = place.z, _errors(path, place, first_slope, sizes)
        weights = stiffness[which] / min(reach, 1.0)
        idle = 0 if error < 0.8 * best else idle + 1
        if GUESS_AT[0] * reach < miss < least_miss / 2:  # the gap may rise while rows are mended
            idle, least_miss = 0, miss
        if error < best:
            best, found = error, _on_face(path, z, weights) if error < 1 else None
        if found is not None and best <= goals[0]:
            yield found
            goals, found = [goal for goal in goals if goal < best], None
        is_stuck = idle > (MOST_IDLE_STEPS if best > GUESS_AT[0] else 2)
        if not goals or is_stuck or largest(path.multiplier * moves) > DEAREST * sizes.product / 2:
            break
    if found is not None or best >= 1:
        yield found or _on_face(path, z, weights)


def _on_face(path: PrimalDual, z: Array, weights: Array) -> Guess:
    """A hinge holds its entry if its multiplier has more room than its weighted slack."""
    room, multiplier, which = path.room, path.multiplier, path.which
    is_on = room.min(axis=0) > path.slack.max(axis=0) * weights
    ends = np.where(room[0] < room[1], multiplier - room[0], multiplier + room[1])
    moved, fixed = z.copy(), is_on & (which < z.size)
    moved[which[fixed]] = path.at[fixed]
    pulls = np.where(is_on, multiplier, ends * (np.abs(ends) > room.min(axis=0)))
    return Guess(z, moved, path.summed(pulls)[z.size :])


def _errors(
    path: PrimalDual, place: Place, first_slope: Array, sizes: Sizes
) -> tuple[float, float, float]:
    """Return the scaled move and miss, and the relative error."""
    n, (z, entries, _, residual, misses) = place.z.size, place
    reach, miss = largest(entries / sizes.moves) or 1.0, largest(misses / sizes.moves[path.which])
    worth = abs(inner(z, first_slope)) + inner(np.abs(path.multiplier), np.abs(path.at))
    unbalanced = largest(residual * sizes.moves[:n]) / sizes.product
    error = max(miss / reach, unbalanced, path.gap / (worth or sizes.product))
    return reach, miss, error
