"""Mehrotra's interior-point method for quadratic programs, with proximal regularisation.

A bound, a row's end and an l1 kink are all one thing: a hinge on an entry of (z, J z), whose
multiplier has a floor and a cap. `room` is the way to those two, and `slack` their multipliers:
the hinge's entry lies above its place by the second slack less the first.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.vectors import Array, Product, inner, largest

SIDES = np.array([[1.0], [-1.0]])  # slacks have a row for each end of a multiplier's range
DEAREST = 1e12  # multiplier, over the slopes; rows that ask for more contradict each other
FARTHEST = 1e15  # times the expected move: such an end is as good as none
GUESS_AT = 1e-7, 1e-10, 1e-13  # relative errors
REGULARISATION = 1e-8, 1e-15  # at first and at last; it follows the error
MAX_STEPS, MOST_IDLE_STEPS = 120, 12
TO_BOUNDARY = 0.995


class Hinges(NamedTuple):
    """For the variables and then the rows: ends, the price of passing them, and l1 terms."""

    lower: Array
    upper: Array
    cap: Array
    kink: Array
    weight: Array


class Sizes(NamedTuple):
    """What to expect of each entry of (z, J z) and of its multiplier. Their product is common."""

    moves: Array
    product: float


class Guess(NamedTuple):
    inside: Array  # the move itself
    on_face: Array  # with the variables that are about to meet a hinge on it
    multipliers: Array  # of the rows


def central_path(
    factor: Callable[[Array, Array, Array], Product],
    J: Any,
    slope: Callable[[Array, Array], Array],
    hinges: Hinges,
    sizes: Sizes,
) -> Iterator[Guess]:
    """Yield ever better solutions.

    `factor` is given an added diagonal, the rows in use and their own diagonal, and returns the
    solver of that KKT system. `slope` is the Lagrangian's at a move and the rows' multipliers.
    """
    m, n = J.shape
    which, at, room, slack, multiplier = _start(hinges, sizes)
    if not which.size:
        return
    z, goals = np.zeros(n), list(GUESS_AT)
    used, moves = np.unique(which[which >= n]) - n, sizes.moves[which]
    stiffness = sizes.product / sizes.moves**2

    def summed(values: Array) -> Array:
        return np.bincount(which, values, n + m)

    def direction(target: Array | float) -> tuple[Array, Array, Array, float]:
        pushes = target / room
        pull = (values + pushes[0] - pushes[1]) * penalty
        total = summed(pull)
        found = solve(np.append(-residual - total[:n], -total[n + used] / penalties[n + used]))
        change = pull + penalty * np.append(found[:n], J @ found[:n])[which]
        # A stiff row's multiplier comes from the solve, not from a difference that has cancelled.
        error = np.zeros(n + m)
        error[n + used] = (found[n:] - summed(change)[n + used]) / penalties[n + used]
        change += penalty * error[which]
        ds = pushes - slack * (1 + SIDES * change / room)
        fastest = -min((ds / slack).min(), (SIDES * change / room).min())
        return found[:n], change, ds, TO_BOUNDARY / max(fastest, TO_BOUNDARY)

    def on_face() -> Guess:
        is_on = room.min(axis=0) > slack.max(axis=0) * weights
        ends = np.where(room[0] < room[1], multiplier - room[0], multiplier + room[1])
        moved, fixed = z.copy(), is_on & (which < n)
        moved[which[fixed]] = at[fixed]
        pulls = np.where(is_on, multiplier, ends * (np.abs(ends) > room.min(axis=0)))
        return Guess(z, moved, summed(pulls)[n:])

    best, least_miss, idle, found = math.inf, math.inf, 0, None
    for _ in range(MAX_STEPS):
        multipliers, gap = summed(multiplier), float((room * slack).mean())
        entries = np.append(z, J @ z)
        values, residual = entries[which] - at, slope(z, multipliers[n:]) + multipliers[:n]
        reach = largest(entries / sizes.moves) or 1.0
        worth = abs(inner(z, slope(0 * z, 0 * multipliers[n:]))) + inner(
            np.abs(multiplier), np.abs(at)
        )
        miss = largest((values + slack[0] - slack[1]) / moves)
        error = max(
            miss / reach,
            largest(residual * sizes.moves[:n]) / sizes.product,
            gap * which.size / (worth or sizes.product),
        )
        weights = stiffness[which] / min(reach, 1.0)
        idle = 0 if error < 0.8 * best else idle + 1
        if (
            GUESS_AT[0] * reach < miss < least_miss / 2
        ):  # the gap may rise while the rows are mended
            idle, least_miss = 0, miss
        if error < best:
            best, found = error, on_face() if error < 1 else None
        if found is not None and best <= goals[0]:
            yield found
            goals, found = [goal for goal in goals if goal < best], None
        is_stuck = idle > (MOST_IDLE_STEPS if best > GUESS_AT[0] else 2)
        if not goals or is_stuck or largest(multiplier * moves) > DEAREST * sizes.product / 2:
            break
        share = min(max(REGULARISATION[0] * best, REGULARISATION[1]), REGULARISATION[0])
        penalty = 1 / ((slack / room).sum(axis=0) + share / stiffness[which])
        penalties = summed(penalty)
        try:
            solve = factor(penalties[:n] + share * stiffness[:n], used, 1 / penalties[n + used])
            _, change, ds, t = direction(0.0)
            centring = (((room + t * SIDES * change) * (slack + t * ds)).mean() / gap) ** 3
            dz, change, ds, t = direction(min(centring, 1) * gap - t * SIDES * change * ds)
        except np.linalg.LinAlgError:
            break
        if not largest(dz) + largest(ds) < np.inf:
            break
        z, multiplier = z + t * dz, multiplier + t * change
        room, slack = room + t * SIDES * change, slack + t * ds
    if found is not None or best >= 1:
        yield found or on_face()


def _start(hinges: Hinges, sizes: Sizes) -> tuple[Array, Array, Array, Array, Array]:
    """Return each hinge's entry and place, and a start at which all products are alike."""
    lower, upper, cap, kink, weight = hinges
    lower, upper = np.where(cap > 0, lower, -np.inf), np.where(cap > 0, upper, np.inf)
    is_equal, far = lower == upper, FARTHEST * sizes.moves
    kinds = is_equal, ~is_equal & (lower > -far), ~is_equal & (upper < far), weight > 0
    equal, below, above, kinked = map(np.flatnonzero, kinds)
    which = np.concatenate([equal, below, above, kinked])
    at = np.concatenate([lower[equal], lower[below], upper[above], kink[kinked]])
    counts, moves = [index.size for index in (equal, below, above, kinked)], sizes.moves[which]
    side = np.repeat([0.0, -1.0, 1.0, 0.0], counts)
    cap = np.minimum(cap[which], DEAREST * sizes.product / moves)
    multiplier = side * np.minimum(sizes.product / (np.maximum(side * at, 0) + moves), cap / 2)
    room = np.where(side * SIDES > 0, np.abs(multiplier), cap - np.abs(multiplier))
    room[:, which.size - kinked.size :] = weight[kinked]
    return which, at, room, sizes.product / room, multiplier
