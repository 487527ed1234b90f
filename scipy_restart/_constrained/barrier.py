"""A primal-dual barrier method with a filter line search (Wächter and Biegler, 2006).

It follows the minima of f - mu sum(log(slack)) as mu falls, on a measured Hessian that need not be
convex. It serves sparse programs, where each step of SQP would need a whole interior-point solve.
"""

import contextlib
import math
from collections.abc import Generator

import numpy as np
import scipy.sparse

from .._core.iterate import Iterate, Iterates
from .._core.smooth import Point
from .._core.vectors import Array, inner, largest
from .._differences.hessian import SparseDifferences
from .._matrices.jacobians import row_norms, scaled
from .._qp.barrier_steps import PUSH, BarrierSteps
from .._qp.primal_dual import Direction, Hinges
from .conditions import Conditions

GAP_SHARE = 1e-2  # of the limit: the least duality gap that is aimed at
SNAPS = 1e-6, 1e-9, 0.0  # of a variable's size: distances to a bound that are tried as none
MOST_HALVINGS, MOST_IDLE_BARRIER = 14, 60
CRAWL, MOST_CRAWLED = 1e-3, 6  # of a step: so many in a row that are so short lead nowhere
FILTER_MARGIN, FILTER_CEILING = 1e-8, 1e4  # of the violation, and of the first one
FAR_AFIELD = 1e8  # for x and the multipliers: SQP can tell an unbounded or infeasible program


class Barrier:
    """Works on moves over the variables' sizes, rows of norm 1, and a largest slope of 1."""

    def __init__(self, conditions: Conditions, start: Point) -> None:
        self.conditions, self.problem, self.rows = conditions, conditions.problem, conditions.rows
        self.f, self.h = self.problem.smooth, conditions.separable
        f, rows, h, x = self.f, self.rows, self.h, start.x
        self.sizes = sizes = np.minimum(np.maximum(np.abs(x), 1), h.upper - h.lower)
        self.units = np.append(sizes, row_norms(rows.jacobian(start), sizes))
        self.units += self.units == 0
        slope = largest((np.abs(f.gradient(start)) + h.weight) * sizes)
        self.worth = max(slope, abs(f.value(start)) / x.size) or 1.0
        self.first = Point(np.clip(x, h.lower + PUSH * sizes, h.upper - PUSH * sizes))
        self.origin = np.append(self.first.x, rows.values(self.first))
        hinges = Hinges(
            (np.append(h.lower + 0 * x, rows.lower) - self.origin) / self.units,
            (np.append(h.upper + 0 * x, rows.upper) - self.origin) / self.units,
            np.append(np.where(sizes > 0, np.inf, 0), rows.zeros + np.inf),
            -self.origin / self.units,
            np.append(h.weight * sizes / self.worth, rows.zeros),
        )
        self.steps = BarrierSteps(x.size, hinges)
        self.crawled = 0
        self.filter: list[tuple[float, float, float]] = []  # violation, objective and barrier

    def iterates(self) -> Generator[Iterate, None, Point | None]:
        """Return the last point, if there is one from which to go on."""
        point, least, lowest, idle = None, math.inf, math.inf, 0
        with contextlib.suppress(np.linalg.LinAlgError):
            for iterate in self._steps():
                yield iterate
                point, value = iterate.point, self.f.value(iterate.point)
                has_gained = self.steps.error < least / 2 or value < lowest - self.f.noise(value)
                idle = 0 if has_gained and iterate.left == math.inf else idle + 1
                least, lowest = min(least, self.steps.error), min(lowest, value)
                if max(largest(self._entries(point)), self.steps.level) > FAR_AFIELD:
                    return None
                if idle > MOST_IDLE_BARRIER or self.crawled > MOST_CRAWLED:
                    break
        return point

    def _steps(self) -> Iterates:
        f, h, rows, steps, point = self.f, self.h, self.rows, self.steps, self.first
        sizes, (units, norms) = self.sizes, np.split(self.units, [self.sizes.size])
        differences = SparseDifferences(f, rows.jacobian, sizes.size)
        while f.is_finite(point) and rows.is_finite(point):
            J = scaled(rows.jacobian(point), 1 / norms, sizes)
            slope = (f.gradient(point) + h.ridge * point.x) * sizes / self.worth
            if point is self.first:
                steps.estimate_multipliers(slope, J)
            rows.press(point, steps.multipliers * self.worth / norms)
            rows.resolve(point, units)
            L, reach = self.conditions.lagrangian(point), np.maximum(sizes, abs(point.x))
            if not scipy.sparse.issparse(J) or (H := differences.at(L, L.origin, reach)) is None:
                return
            H, ridge = scaled(H, sizes / self.worth, sizes), h.ridge * sizes**2 / self.worth
            limit = self.conditions.negligible(point)
            least_gap = GAP_SHARE * limit / self.worth
            step = steps.plan(H, ridge, J, slope, self._entries(point), least_gap)
            left = steps.left * self.worth + rows.slack_value(point)
            if point is not self.first:
                scale = units / np.sqrt(self.worth * steps.curvatures())
                yield self._iterate(point, left, limit)._replace(scale=scale)
            if (found := self._search(point, step)) is None:
                return
            point = found

    def _iterate(self, point: Point, left: float, limit: float) -> Iterate:
        """Once little is left, show the point with its active variables exactly on their bounds."""
        problem, rows, h, shown = self.problem, self.rows, self.h, None
        landed = h.clip(point.x + self.steps.landing() * self.sizes) if left <= limit else point.x
        for share in SNAPS if left <= limit else ():
            x, reach = landed, share * self.sizes * self.steps.is_pressed()
            for face in (h.lower, h.upper, np.where(h.weight, 0.0, np.inf)):
                x = np.where(np.abs(x - face) < reach, face, x)
            rows.press(end := Point(x), rows.multipliers(point))
            if self.f.is_finite(end) and rows.is_finite(end) and rows.is_feasible(end):
                shown, left = end, left + max(problem.objective(end) - problem.objective(point), 0)
                break
        point, left = shown or point, left if shown else math.inf
        residual = h.residual(point.x, problem.gradient(point))
        return Iterate(point, point, residual, 1.0, polished=True, left=left)

    def _entries(self, point: Point) -> Array:
        return (np.append(point.x, self.rows.values(point)) - self.origin) / self.units

    def _measures(self, point: Point, slack: Array) -> tuple[float, float, float]:
        violation, penalty, barrier = self.steps.measures(self._entries(point), slack)
        value = self.f.value(point) + inner(self.h.ridge * point.x, point.x) / 2
        return violation, value / self.worth + penalty, barrier

    def _search(self, point: Point, step: Direction) -> Point | None:
        """Move to a point that betters each earlier one, in violation or in barrier function."""
        steps = self.steps
        share = min(steps.longest(step), self.f.reach(step.move * self.sizes))
        violation, value, barrier = self._measures(point, steps.slack)
        rounding = float((self.rows.rounding(point) / self.units[point.x.size :]).sum())
        value += self.f.noise(abs(value) + abs(steps.mu * barrier))
        self.filter.append(((1 - FILTER_MARGIN) * violation + rounding, value, barrier))
        ceiling = FILTER_CEILING * max(self.filter[0][0], 1)

        def reached(step: Direction, share: float) -> tuple[Point, bool]:
            trial = Point(self.h.clip(point.x + share * step.move * self.sizes))
            off, value, barrier = self._measures(trial, steps.slack + share * step.slack)
            return trial, off < ceiling and math.isfinite(value) and all(
                off <= a or value - b <= steps.mu * (c - barrier) for a, b, c in self.filter
            )

        for attempt in range(MOST_HALVINGS):
            (trial, is_better), taken, length = reached(step, share), step, share
            if not (is_better or attempt):
                taken = steps.corrected(step, share, self._entries(trial))
                trial, is_better = reached(taken, length := steps.longest(taken))
            if is_better:
                self.crawled = self.crawled + 1 if length < CRAWL else 0
                if steps.take(step._replace(slack=taken.slack), length):
                    del self.filter[1:]
                return trial
            share /= 2
        return None
