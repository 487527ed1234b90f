"""The steps of a barrier method on a program that need not be convex, in variables of size 1.

They are Newton's for the KKT conditions with room * slack = mu, on a Hessian that is shifted until
it is convex along the rows. mu comes from Mehrotra's predictor (Nocedal, Wächter and Waltz, 2009).
"""

import math
from functools import partial
from typing import Any

import numpy as np

from .._core.vectors import Array, Product, inner, largest
from .._matrices.kkt import KKT, CompactHessian
from .._matrices.quasidefinite import NotConvex
from .primal_dual import DEAREST, SIDES, Direction, Hinges, PrimalDual, Sizes

PUSH, FIRST_MU = 1e-2, 0.1  # how far inside its bounds the run starts, and the barrier's weight
KEEP_CLEAR = 1e-2, 1e-8  # of the way to a bound: what a step leaves, while mu is large and later
FASTEST_FALL = 0.01  # of mu in a step
# The least shift of the Hessian and softness of the rows, which steady the factors. Then, over the
# multipliers' size: the least shift that distorts them, and the curvature that is taken for none.
PROXIMAL_SHIFT, LARGE_SHIFT, SLIGHT_CURVATURE = 1e-9, 1e-6, 1e-4
SHIFT_GROWTH = 100.0, 8.0, 3.0  # the first time, later, and the fall from one step to the next
JAMMED, JAMMED_STEPS, LIFT = 0.3, 3, 1e3  # so many steps so short mean that mu is too small


class BarrierSteps(PrimalDual):
    def __init__(self, n: int, hinges: Hinges) -> None:
        super().__init__(n, hinges, Sizes(np.full(hinges.cap.size, PUSH), FIRST_MU))
        is_kink, self.is_row = self.is_end.all(axis=0), self.which >= n
        self.is_equality, self.prices = ~self.is_end.any(axis=0), self.room * is_kink
        # The variables' slacks are their true distances, so they stay inside their bounds.
        self.slack = np.where(self.is_end & ~self.is_row & ~is_kink, np.abs(self.at), self.slack)
        self.mu, self.count = FIRST_MU, max(int(np.count_nonzero(self.is_end)), 1)
        self.order: Array | None = None
        self.shift = self.last_shift = 0.0
        self.jams = 0

    @property
    def multipliers(self) -> Array:
        """Those of the rows."""
        return self.summed(self.multiplier)[self.n :]

    def estimate_multipliers(self, slope: Array, J: Any) -> None:
        """Give the equalities those of least squares, or the first Hessian would know no rows."""
        n, pulls, used = self.n, self.summed(self.multiplier), self.which[self.is_equality] - self.n
        kkt, softness = KKT(CompactHessian(np.ones(n), np.ones(n)), J), PROXIMAL_SHIFT + 0 * used
        solve = kkt.factor(np.arange(n), np.zeros(n), used, softness)
        found = solve(np.append(-slope - pulls[n:] @ J - pulls[:n], 0 * used))[n:]
        self.multiplier[self.is_equality] = found if largest(found) < 1 / LARGE_SHIFT else 0

    def plan(
        self, H: Any, ridge: Array, J: Any, slope: Array, entries: Array, least_gap: float
    ) -> Direction:
        """Return Newton's step, and set `error` and `left`, a bound from the model's dual."""
        n, is_end, pulls = self.n, self.is_end, self.summed(self.multiplier)
        self.H, self.level = H, max(float(np.abs(pulls).mean()), 1.0)
        self.slack = np.where(is_end, self.slack, self.mu / self.room)
        self.residual = slope + pulls[n:] @ J + pulls[:n]
        self.missed, products = self.misses(entries, self.slack), self.room * self.slack
        kkt = KKT(CompactHessian(np.ones(n), H, is_convex=False), J, self.order)
        softness = PROXIMAL_SHIFT / self.level * self.is_row
        self.factor(partial(self._convexified, kkt), J, ridge, softness)
        self.order, gap = kkt.order, float(products[is_end].sum())

        step = self.direction(self.residual, self.missed, products * ~is_end)
        (primal, dual), change = self.shares(step, 1.0), SIDES * step.change
        after = ((self.room + dual * change) * (self.slack + primal * step.slack))[is_end].sum()
        fall = max((after / (gap or 1.0)) ** 3, (1 - min(primal, dual)) ** 3, FASTEST_FALL)
        self.mu = max(min(fall, 1 / FASTEST_FALL**0.5) * gap, least_gap) / self.count
        self.target = np.where(is_end, self.mu - primal * dual * change * step.slack, products)
        step = self.direction(self.residual, self.missed, self.target)

        curvature = inner(step.move, H @ step.move + (ridge + self.shift) * step.move)
        # A shift leaves a slope, which could act over a whole size.
        hidden = (self.shift - PROXIMAL_SHIFT) * math.sqrt(inner(step.move, step.move))
        is_bounded = self.shares(step, 1.0)[1] == 1 and self.shift <= LARGE_SHIFT * self.level
        self.left = abs(curvature) / 2 + hidden + gap if is_bounded else math.inf
        unbalanced = largest(self.residual) / self.level
        self.error = max(unbalanced, largest(self.missed), gap / self.count)
        return step

    def _convexified(self, kkt: KKT, stiffness: Array, used: Array, softness: Array) -> Product:
        """Add about the least multiple of I that makes the Hessian convex along the rows."""
        self.shift = least = PROXIMAL_SHIFT
        guess = self.last_shift / SHIFT_GROWTH[2] or min(SLIGHT_CURVATURE, self.mu**0.5)
        while self.shift < DEAREST and self.level < DEAREST:
            try:
                solve = kkt.factor(np.arange(self.n), stiffness + self.shift, used, softness)
            except NotConvex:
                grown = self.shift * SHIFT_GROWTH[1 if self.last_shift else 0]
                self.shift = grown if self.shift > least else max(guess, SHIFT_GROWTH[1] * least)
            else:
                self.last_shift = self.shift if self.shift > least else self.last_shift
                return solve
        raise NotConvex

    def corrected(self, step: Direction, share: float, entries: Array) -> Direction:
        """Aim again, allowing for how the rows have curved away at the end of this share."""
        missed = share * self.missed + self.misses(entries, self.slack + share * step.slack)
        return self.direction(self.residual, missed, self.target)

    def _boldness(self) -> float:
        return 1 - min(max(self.mu, KEEP_CLEAR[1]), KEEP_CLEAR[0])

    def longest(self, step: Direction) -> float:
        return self.shares(step, self._boldness())[0]

    def take(self, step: Direction, share: float) -> bool:
        """Move the slacks and multipliers. Tell whether a jam has made the barrier another."""
        primal, dual = self.shares(step, self._boldness())
        change = step.change
        # The shift resists the move onto the rows. Multipliers that told of that would bend the
        # next Hessian, and call for a larger shift still.
        if self.shift > LARGE_SHIFT * self.level:
            change = self.direction(self.residual, 0 * self.missed, self.target).change
        equalities = self.multiplier + share * change
        self.move(step, share, dual)
        self.multiplier = np.where(self.is_equality, equalities, self.multiplier)
        self.jams = self.jams + 1 if min(primal, dual) < JAMMED else 0
        if self.jams < JAMMED_STEPS or self.level > LIFT**2:
            return False
        self.mu, self.jams = LIFT * self.mu, 1 - JAMMED_STEPS
        is_side = self.is_end & (self.prices == 0)
        self.slack = self.slack + largest(self.missed) * (is_side & self.is_row)
        self.room = np.where(is_side, self.mu / self.slack, self.room)
        lifted = (SIDES * self.room * is_side).sum(axis=0)
        self.multiplier = np.where(is_side.any(axis=0), lifted, self.multiplier)
        return True

    def measures(self, entries: Array, slack: Array) -> tuple[float, float, float]:
        """Return the violation, the l1 term and the logarithmic barrier, for these slacks."""
        violation = np.abs(self.misses(entries, slack)).sum()
        barrier = -np.log(slack[self.is_end]).sum()
        return float(violation), float(np.vdot(self.prices, slack)), float(barrier)

    def landing(self) -> Array:
        """Return the least move onto the rows, and onto the hinges that multipliers press on."""
        target = self.room * self.slack * ((self.slack > self.room) | ~self.is_end)
        return self.direction(0 * self.residual, self.missed, target).move

    def is_pressed(self) -> Array:
        """Tell for each variable whether a multiplier holds it on a bound or a kink."""
        is_on = ((self.slack < self.room) | ~self.is_end).all(axis=0)
        return self.summed(is_on)[: self.n] > 0

    def curvatures(self) -> Array:
        return abs(self.H) @ np.ones(self.n) + SLIGHT_CURVATURE * self.level
