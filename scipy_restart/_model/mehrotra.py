"""Mehrotra's interior-point method, for guesses at the active set of a quadratic program."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.vectors import Array, Product, largest

SIDES = np.array([[1.0], [-1.0]])  # slacks have a row for each end of a multiplier's range
DEAREST = 1e10  # multiplier, over the problem's magnitude; rows that ask for more contradict
FARTHEST = 1e15  # times that magnitude: such an end is as good as none
GUESS_AT = 1e-8, 1e-12, 1e-16, 1e-22  # shares of the first gap
MAX_STEPS = 80
TO_BOUNDARY = 0.995


class Hinges(NamedTuple):
    """The ends of the variables and then of the rows; and the variables' l1 terms."""

    lower: Array
    upper: Array
    kink: Array
    weight: Array


def central_path(
    factor: Callable[[Array, Array, Array], Product],
    J: Any,
    slope: Callable[[Array, Array], Array],
    hinges: Hinges,
    magnitude: float,
) -> Iterator[tuple[Array, Array]]:
    """Yield ever better moves and multipliers.

    `factor` is given an added diagonal, the rows in use and their own diagonal, and returns the
    solver of that KKT system. `slope` is the Lagrangian's at a move and the rows' multipliers.

    A bound, a row's end and an l1 kink are all one thing: a hinge on an entry of (z, J z), whose
    multiplier has a floor and a cap. `room` is the way to those two, and `slack` their multipliers.
    """
    m, n = J.shape
    which, at, room, slack, multiplier = _start(hinges, magnitude)
    if not which.size:
        return
    z, goals = np.zeros(n), list(GUESS_AT)
    used = np.unique(which[which >= n]) - n

    def summed(values: Array) -> Array:
        return np.bincount(which, values, n + m)

    def direction(target: Array) -> tuple[Array, Array, Array, float]:
        pushes = target / room
        pull = (values + pushes[0] - pushes[1]) * penalty
        total = summed(pull)
        found = solve(np.append(-residual - total[:n], -total[n + used] / penalties[n + used]))
        moves = np.append(found[:n], J @ found[:n])
        change = pull + penalty * moves[which]
        # A stiff row's multiplier comes from the solve, not from a difference that has cancelled.
        error = np.zeros(n + m)
        error[n + used] = (found[n:] - summed(change)[n + used]) / penalties[n + used]
        change += penalty * error[which]
        ds = pushes - slack * (1 + SIDES * change / room)
        fastest = -min((ds / slack).min(), (SIDES * change / room).min())
        return found[:n], change, ds, TO_BOUNDARY / max(fastest, TO_BOUNDARY)

    left = 1.0  # of the first residuals
    for _ in range(MAX_STEPS):
        multipliers, gap = summed(multiplier), float((room * slack).mean())
        if max(gap / magnitude**2, left) <= goals[0]:
            yield z, multipliers[n:]
            if not (goals := [goal for goal in goals if goal < max(gap / magnitude**2, left)]):
                return
        if largest(multiplier) > DEAREST * magnitude / 2:
            break
        values = np.append(z, J @ z)[which] - at
        residual = slope(z, multipliers[n:]) + multipliers[:n]
        penalty = 1 / (slack / room).sum(axis=0)
        penalties = summed(penalty)
        try:
            solve = factor(penalties[:n], used, 1 / penalties[n + used])
        except np.linalg.LinAlgError:
            break
        _, change, ds, reach = direction(0 * room)
        centring = (((room + reach * SIDES * change) * (slack + reach * ds)).mean() / gap) ** 3
        dz, change, ds, reach = direction(centring * gap - reach * SIDES * change * ds)
        if not largest(dz) + largest(ds) < np.inf:
            break
        z, multiplier, left = z + reach * dz, multiplier + reach * change, left * (1 - reach)
        room, slack = room + reach * SIDES * change, slack + reach * ds
    yield z, summed(multiplier)[n:]


def _start(hinges: Hinges, magnitude: float) -> tuple[Array, Array, Array, Array, Array]:
    """Return each hinge's entry and place, and a start at which all products are magnitude^2."""
    lower, upper, kink, weight = hinges
    is_equal, far, cap = lower == upper, FARTHEST * magnitude, DEAREST * magnitude
    kinds = is_equal, ~is_equal & (lower > -far), ~is_equal & (upper < far), weight > 0
    equal, below, above, kinked = map(np.flatnonzero, kinds)
    which = np.concatenate([equal, below, above, kinked])
    at = np.concatenate([lower[equal], lower[below], upper[above], kink[kinked]])
    counts = [index.size for index in (equal, below, above, kinked)]
    side = np.repeat([0.0, -1.0, 1.0, 0.0], counts)
    multiplier = side * magnitude**2 / (np.maximum(side * at, 0) + magnitude)
    room = np.where(side * SIDES > 0, np.abs(multiplier), cap)
    room[:, which.size - kinked.size :] = weight[kinked]
    return which, at, room, magnitude**2 / room, multiplier
