"""Newton's equations of a primal-dual interior-point method, for QPs and non-linear programs.

A bound, a row's end and an l1 kink are all one thing: a hinge on an entry of (z, J z), whose
multiplier has a floor and a cap. `room` is the way to those two, and `slack` their multipliers:
the hinge's entry lies above its place by the second slack less the first. Newton's method aims at
a common value of room * slack (Nocedal and Wright, sections 16.6 and 19.2).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import least
from .._core.vectors import Array, Coefficient, Product

SIDES = np.array([[1.0], [-1.0]])  # slacks have a row for each end of a multiplier's range
DEAREST = 1e12  # multiplier, over the slopes; rows that ask for more contradict each other
FARTHEST = 1e15  # times the expected move: such an end is as good as none

# Given an added diagonal, the rows in use and their own diagonal, returns the KKT system's solver.
Factor = Callable[[Array, Array, Array], Product]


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


class Direction(NamedTuple):
    move: Array
    change: Array  # of the multipliers
    slack: Array  # its change


class PrimalDual:
    """The multipliers and slacks of the hinges. At first all their products are alike."""

    def __init__(self, n: int, hinges: Hinges, sizes: Sizes) -> None:
        lower, upper, cap, kink, weight = hinges
        lower, upper = np.where(cap > 0, lower, -np.inf), np.where(cap > 0, upper, np.inf)
        is_equal, far = lower == upper, FARTHEST * sizes.moves
        kinds = is_equal, ~is_equal & (lower > -far), ~is_equal & (upper < far), weight > 0
        equal, below, above, kinked = map(np.flatnonzero, kinds)
        self.which = which = np.concatenate([equal, below, above, kinked])  # each one's entry
        self.at = np.concatenate([lower[equal], lower[below], upper[above], kink[kinked]])
        counts, moves = [index.size for index in (equal, below, above, kinked)], sizes.moves[which]
        side = np.repeat([0.0, -1.0, 1.0, 0.0], counts)
        cap = np.minimum(cap[which], DEAREST * sizes.product / moves)
        pull = np.minimum(sizes.product / (np.maximum(side * self.at, 0) + moves), cap / 2)
        self.multiplier = side * pull
        self.room = np.where(side * SIDES > 0, pull, cap - np.abs(self.multiplier))
        self.room[:, which.size - kinked.size :] = weight[kinked]
        self.slack = sizes.product / self.room
        self.is_end = side * SIDES > 0  # the slack of an inequality or a kink, and not of a cap
        self.is_end[:, which.size - kinked.size :] = True
        self.n, self.size, self.used = n, lower.size, np.unique(which[which >= n])
        self.is_plain = np.array_equal(which, self.used)  # each hinge is a row of its own

    @property
    def gap(self) -> float:
        """Of duality, where nothing is missed."""
        return float(np.vdot(self.room, self.slack)) / 2

    def summed(self, values: Array) -> Array:
        """Return the sum over each entry's hinges."""
        return np.bincount(self.which, values, self.size)

    def misses(self, entries: Array, slack: Array) -> Array:
        """Return by how much each hinge's entry is not where these slacks put it."""
        return entries[self.which] - self.at + slack[0] - slack[1]

    def factor(self, factor: Factor, J: Any, stiffness: Coefficient, softness: Coefficient) -> None:
        """Regularise the variables by `stiffness`, and the multipliers by `softness`."""
        self.J, self.give = J, self.slack / self.room
        self.penalty = 1 / (self.give[0] + self.give[1] + softness)
        penalties = self.summed(self.penalty)
        self.gives = 1 / penalties[self.used]
        self.solve = factor(penalties[: self.n] + stiffness, self.used - self.n, self.gives)

    def direction(self, residual: Array, misses: Array, target: Coefficient) -> Direction:
        """Aim at no residual, no misses, and these products of room and slack."""
        n, used, which, penalty = self.n, self.used, self.which, self.penalty
        pushes = target / self.room - self.slack
        pull = (misses + pushes[0] - pushes[1]) * penalty
        total = self.summed(pull)
        found = self.solve(np.concatenate([-residual - total[:n], -total[used] * self.gives]))
        if self.is_plain:
            change = found[n:]
        else:
            change = pull + penalty * np.concatenate([found[:n], self.J @ found[:n]])[which]
            # A stiff row's multiplier comes from the solve, not from a difference that cancels.
            error = np.zeros(self.size)
            error[used] = (found[n:] - self.summed(change)[used]) * self.gives
            change += penalty * error[which]
        return Direction(found[:n], change, pushes - self.give * (SIDES * change))

    def shares(self, direction: Direction, most: float) -> tuple[float, float]:
        """Return how far the slacks and the multipliers can go, and lose at most this share."""
        speeds = direction.slack / self.slack, SIDES * direction.change / self.room
        primal, dual = (most / max(-least(speed), most) for speed in speeds)
        return primal, dual

    def move(self, direction: Direction, primal: float, dual: float) -> None:
        change = dual * direction.change
        self.multiplier, self.room = self.multiplier + change, self.room + SIDES * change
        self.slack = self.slack + primal * direction.slack
