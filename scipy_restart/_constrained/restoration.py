"""Restoration: minimise sum((violation / row's norm)^2) alone.

Levenberg-Marquardt steps go first (Nocedal and Wright, section 10.3), then the plain solver.
"""

import contextlib
import math
from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._core.deadline import is_late
from .._core.iterate import Iterate
from .._core.outcome import Halt, Outcome
from .._core.plan import make_plan
from .._core.problem import Problem
from .._core.separable import Separable, separable
from .._core.settings import GREEDY
from .._core.smooth import Point
from .._core.vectors import Array, inner
from .._matrices.jacobians import row_norms
from .._matrices.kkt import CompactHessian
from .._qp.quadratic_program import QuadraticProgram
from .._solve.log import Log
from .._solver import descend
from .conditions import Conditions
from .farkas import examine_rows
from .lagrangian import Augmented, Blend
from .rows import Rows

ENOUGH = 1e-4  # of the squared violation
STUCK = 0.9  # of it: a restoration that leaves more has found its minimum
MOST_RESTORATIONS, FEW_RESTORATIONS = 20, 6
RESTORING_STEPS = 10, 1000  # of the unconstrained solver: for each of `maxiter`, and at most
MOST_GAUSS_NEWTON = 20
FIRST_DAMPING, LEAST_DAMPING = 1e-4, 1e-8  # over the squares of the rows
MOST_HALVINGS = 12  # of the way to a point that is not feasible
STATIONARY = 1e-8  # of the squared violation: a step that promises less has found its minimum


class Restoration:
    def __init__(self, conditions: Conditions) -> None:
        self.problem, self.log, self.rows = conditions.problem, conditions.log, conditions.rows
        self.settings = conditions.plan.settings
        self.found: Point | None = None  # by a search from the start
        self.unfinished: Point | None = None
        self.inner: Log | None = None  # of a solve that is under way
        self.count, self.has_searched = 0, False
        self.evaluations = 0  # of the constraints alone, which `maxfun` bounds too

    def restored(self, point: Point, scale: Array) -> Generator[Iterate, None, Point]:
        """Yield and return a point nearer to the constraints. Raises Halt if they cannot be met."""
        f, rows = self.problem.smooth, self.rows
        if rows.finds_noise(point, self.problem.box):
            return point
        self.count += 1
        if self.count > MOST_RESTORATIONS:
            raise Halt(Outcome.STUCK_ON_CONSTRAINTS)
        end, left, is_least = self._lessen(point, scale)
        is_usable = f.is_finite(end) and rows.is_finite(end)
        if is_usable and end is not point:
            rows.press(point := end, rows.zeros)
            rows.note(point)
            yield Iterate(point, point, f.gradient(point), 1.0, polished=True, left=math.inf)
        if left > STUCK or is_least or not is_usable:
            if not rows.is_feasible(point):
                is_infeasible = is_least and self._best() is None
                raise Halt(Outcome.INFEASIBLE if is_infeasible else Outcome.NO_PROGRESS)
            rows.admit(point)
        return point

    def feasible_point(self) -> Point | None:
        """Return the best that is known. So far out that steps lose the rows, go from the start."""
        if self.rows.is_linear and not self.has_searched and self._best() is None:
            point, self.has_searched = self.problem.start, True
            for _ in range(FEW_RESTORATIONS):
                point = self._lessen(point, 1 + 0 * point.x)[0]
                self.rows.resolve(point, 1 + 0 * point.x)
                if self.rows.is_feasible(point) and self.problem.smooth.is_finite(point):
                    self.found = point
                    break
        return self._best()

    def solve(self, log: Log, prior: Any = None) -> Outcome:
        """Run the plain solver on a blend of f and the constraints, within the user's limits."""
        self.inner = log
        if (outcome := descend(log, prior)).status == 1 and outcome is not Outcome.MAXITER:
            raise Halt(outcome)
        self.inner = None
        return outcome

    def keep(self, end: Array) -> None:
        """Take in how far a subproblem had got. Under linear rows, that may be most of the run."""
        if self.rows.is_linear:
            self.unfinished = Point(end)

    def salvage(self) -> Point:
        """Return the progress that a limit has cut short, as near to feasible as is cheap."""
        rows, best, h = self.rows, self.log.best, self.problem.term
        last = Blend.under(self.inner.last) if self.inner else self.unfinished or self.log.last
        is_free = rows.is_linear or not is_late()  # to call the constraints
        rows.lend_jacobian(last, self.log.last)
        if not is_free or rows.is_feasible(last) or self.log.least == math.inf:
            return last
        with contextlib.suppress(Halt):
            for _ in range(FEW_RESTORATIONS * isinstance(h, Separable)):
                if rows.is_feasible(last := self._nearer(last, 1 + 0 * last.x)[0]):
                    return last
        found, low, high = best, 0.0, 1.0
        for _ in range(MOST_HALVINGS * (rows.is_linear or not is_late())):
            between = best.x + (share := (low + high) / 2) * (last.x - best.x)
            rows.lend_jacobian(trial := Point(self.problem.box.clip(between)), self.log.last)
            found, low, high = (
                (trial, share, high) if rows.is_feasible(trial) else (found, low, share)
            )
        return found

    def _nearer(self, point: Point, scale: Array) -> tuple[Point, bool]:
        h = self.problem.term
        assert isinstance(h, Separable)
        return _gauss_newton(h, self.rows, point, scale, _penalty(self.rows, point, scale))

    def _best(self) -> Point | None:
        known = filter(None, [self.found, self.log.best if self.log.least < math.inf else None])
        return min(known, key=self.problem.objective, default=None)

    def _lessen(self, point: Point, scale: Array) -> tuple[Point, float, bool]:
        """Return a point with less violation, and the share of its square that is left.

        The last part tells whether there is evidence that no point does much better: a proof for
        linear rows, or else that the point has passed the test as a minimum of the violation.
        """
        problem, rows, h = self.problem, self.rows, self.problem.term
        penalty = _penalty(rows, point, scale)
        first, is_stationary = _squares(rows, point, penalty), False
        if isinstance(h, Separable):
            point, is_stationary = self._nearer(point, scale)
            left = _squares(rows, point, penalty) / (first or 1.0)
            if left <= ENOUGH:
                return point, left, False
            if rows.is_linear:
                is_empty, nearest = examine_rows(h, rows, point)
                if nearest and not is_empty and not rows.region.excludes(nearest.x):
                    point = min(point, nearest, key=partial(_squares, rows, penalty=penalty))
                elif nearest and not is_empty:  # f may be called only so far out
                    way = nearest.x - point.x
                    return Point(h.clip(point.x + problem.smooth.reach(way) * way)), 0.0, False
                return point, _squares(rows, point, penalty) / (first or 1.0), is_empty
        budget = problem.smooth.maxfun - problem.smooth.nfev - self.evaluations
        violation = Augmented(rows.zeros, penalty, None, rows, problem.box, 0.0, budget)
        alone = Problem(violation, h.domain(), violation.over(point), problem.layout)
        steps = min(RESTORING_STEPS[0] * self.settings.maxiter, RESTORING_STEPS[1])
        settings = replace(self.settings.quiet(steps), scheme=GREEDY, is_named=False)
        settings = replace(settings, polish=True, callback=lambda _, f: 2 * f() <= ENOUGH * first)
        outcome = self.solve(log := Log(alone, make_plan(alone, settings)))
        self.evaluations += violation.nfev
        end = violation.under(log.final_point(outcome))
        last = _squares(rows, end, penalty)
        # From a stationary point the solver only looks for a way across a saddle.
        is_stationary &= last >= (1 - STATIONARY**0.5) * _squares(rows, point, penalty)
        is_least = (outcome.status == 0 or is_stationary) and last > ENOUGH * first
        return end, last / (first or 1.0), is_least


def _gauss_newton(
    h: Separable, rows: Rows, point: Point, scale: Array, penalty: Array
) -> tuple[Point, bool]:
    """Take Levenberg-Marquardt steps. Tell whether they end where a solved one promises nothing."""
    m, n = rows.jacobian(point).shape
    damping, first = FIRST_DAMPING, _squares(rows, point, penalty)
    # Each row gets a variable for its violation.
    y, x = np.zeros(m), np.zeros(n)
    box = separable(0, 0, np.append(x + h.lower, y - np.inf), np.append(x + h.upper, y + np.inf))
    for _ in range(MOST_GAUSS_NEWTON):
        c, J, squares = rows.values(point), rows.jacobian(point), _squares(rows, point, penalty)
        if squares <= ENOUGH * first:
            break
        B = CompactHessian(np.append(scale / damping**0.5, penalty**-0.5), np.ones(n + m))
        J = scipy.sparse.hstack([scipy.sparse.csr_array(J), -scipy.sparse.identity(m)])
        x, rounding = np.append(point.x, 0 * c), rows.rounding(point)
        program = QuadraticProgram(B, box, x, 0 * x, scipy.sparse.csr_array(J), rounding)
        step = program.solve(rows.lower - c, rows.upper - c, y)
        trial, y = Point(step.end[:n]), step.multipliers
        promised = squares - inner(penalty, step.end[n:] ** 2)
        if promised <= STATIONARY * squares:
            return point, step.is_optimal and damping <= FIRST_DAMPING
        gain = squares - _squares(rows, trial, penalty)
        if gain > 0 and rows.is_finite(trial):
            point = trial
        damping = max(damping / 100, LEAST_DAMPING) if gain > promised / 2 else damping * 100
    return point, False


def _penalty(rows: Rows, point: Point, scale: Array) -> Array:
    norms = row_norms(rows.jacobian(point), scale)
    norms = np.where(norms > 0, norms, rows.unmet(point))
    return np.where(norms > 0, norms, 1.0) ** -2.0


def _squares(rows: Rows, point: Point, penalty: Array) -> float:
    return inner(penalty, rows.unmet(point) ** 2)
