"""Solves for falling weights by continuation: each starts on the line through the last two."""

import copy
import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.outcome import Halt
from .._core.plan import make_plan
from .._core.problem import Layout, Problem
from .._core.region import TrustRegion
from .._core.smooth import Convex, Point
from .._core.term import Term
from .._core.vectors import Array, largest
from .._front.options import read_options
from .._methods import accelerators
from .._objectives.public import Regression
from .._solve.lead import Lead
from .._solve.log import Log
from .._solver import descend
from .all_at_once import all_at_once
from .compression import compressed
from .penalty import LEAST_RATIO, FallingPenalty

LEAST_COMPRESSED_TOL = 1e-12  # a Gram matrix keeps no more digits


class Solved(NamedTuple):
    point: Point
    gap: float  # NaN if none is known
    has_passed: bool  # by its gap; or where that cannot close, by the default test
    nit: int


class Solutions(NamedTuple):
    """Each field has a row for each weight. The x are flat."""

    x: Array
    fun: Array
    gap: Array
    has_passed: Array
    intercept: Array


class Continuation:
    """Its solves share one oracle's matrices. Each aims at a gap of `tol` times f(0)."""

    def __init__(
        self,
        objective: Regression,
        layout: Layout,
        penalty: FallingPenalty,
        tol: float,
        maxiter: int | None = None,
    ) -> None:
        self.penalty, self.settings = penalty, read_options({"maxiter": maxiter}, None)[0]
        self.zero = zero = layout.pack(np.zeros(layout.shape))
        self.f = self.whole = f = objective._for_solve(layout, np.inf)
        self.is_convex, self.mismatch = isinstance(f, Convex), f.measure_mismatch(zero)
        f.keep_within(penalty.box)
        f.begin(zero, TrustRegion(zero, is_enforced=False))
        self.origin = self.start = Point(zero)
        if not penalty.box.admits(zero):
            self.start = Point(penalty.box.clip(zero.copy()))
        if not f.is_finite(self.origin if self.is_convex else self.start):
            raise ValueError(
                "`objective` is not finite at zero: remove NaN and inf from its data. If zero is "
                "outside the domain of its loss, give it an `offset` or an `intercept`."
            )
        self.tol, self.goal = tol, tol * f.value(self.origin) if self.is_convex else math.nan

    def compress(self) -> None:
        """Make tall least squares small, which pays over many weights."""
        f = compressed(self.whole, self.origin) if self.tol >= LEAST_COMPRESSED_TOL else self.whole
        if f is not self.whole:  # a point caches what one oracle found there
            f.begin(self.zero, self.whole.region)
            self.f, self.start = f, Point(self.start.x)

    @cached_property
    def null_fit(self) -> Solved:
        """That of the unpenalised variables alone."""
        if not self.penalty.has_unpenalised:
            return Solved(self.start, math.nan, not self.is_convex, 0)
        return self._to_default_test(self.penalty.at_infinity(), self.start)

    @cached_property
    def largest_useful_weight(self) -> float:
        point = self.null_fit.point
        return self.penalty.largest_useful_weight(point.x, self.f.gradient(point))

    def _is_null(self, weight: Any) -> Any:
        """Tell whether the null fit is the solution. A solve might leave specks beside it."""
        is_sparse = self.penalty.ratio >= LEAST_RATIO
        return is_sparse & (weight > 0) & (weight >= self.largest_useful_weight)

    def follow(self, weights: Array) -> Solutions:
        f, count, point, known = self.f, len(weights), self.null_fit.point, 0
        x, fun, gaps = np.empty((count, point.x.size)), np.empty(count), np.full(count, np.inf)
        if stretch := all_at_once(f, point, weights[weights > 0], self.penalty):
            known = len(stretch.x)
            x[:known], fun[:known], gaps[:known] = stretch
        has_passed, intercepts = (gaps <= self.goal) & ~self._is_null(weights), []
        for k in np.flatnonzero(~has_passed).tolist():
            weight = float(weights[k])
            if k < known or k == known > 0:
                point = Point(x[min(k, known - 1)].copy())
            elif k > 1 and weights[k - 2] > weights[k - 1]:
                ahead = (weight - weights[k - 1]) / (weights[k - 1] - weights[k - 2])
                point = self._predict(x[k - 2], point, min(ahead, 2), weight)
            point, gaps[k], has_passed[k], _ = self.solve(weight, point)
            x[k], fun[k] = point.x, f.value(point) + self.penalty.at(weight).value(point.x)
            intercepts.append(f.intercept(point))
        if not self.is_convex:  # it checks the loss
            f.report(point, self.penalty.box)
        return Solutions(x, fun, gaps, has_passed, self._intercepts(x, intercepts))

    def _intercepts(self, x: Array, solved: list[Any]) -> Array:
        f = self.whole
        if not f.has_intercept:
            return np.zeros(len(x))
        if not f.is_quadratic:
            return np.array(solved)
        x = (x.view(complex) if f.layout.is_complex else x).reshape(len(x), *f.layout.shape)
        return f.means[0] - np.tensordot(x, f.means[1] + f.offsets, (1, 0))

    def _predict(self, before: Array, latest: Point, ahead: float, weight: float) -> Point:
        """A lasso path is straight between its knots. A user's loss may end on that line."""
        x = latest.x + ahead * (latest.x - before)
        x[x * latest.x <= 0] = 0
        point = self.f.point_near(latest, self.penalty.box.clip(x))
        if self.is_convex:
            return point
        h = self.penalty.at(weight)
        return min(latest, point, key=lambda at: self.f.value(at) + h.value(at.x))

    def solve(self, weight: float, start: Point) -> Solved:
        h = self.penalty.at(weight)
        if self._is_null(weight):
            gap = self._gap((null := self.null_fit).point, h)
            return null._replace(gap=gap, has_passed=null.has_passed or gap <= self.goal)
        if not (self.is_convex and weight):
            return self._to_default_test(h, start)
        found = self._to_gap(h, start)
        may_be_loose = self.penalty.has_unpenalised and not found.has_passed
        return self._to_default_test(h, found.point) if may_be_loose else found

    def _gap(self, point: Point, h: Term) -> float:
        gap = self.f.gap(point, h) if isinstance(self.f, Convex) else None
        return math.nan if gap is None else gap

    def _to_default_test(self, h: Term, start: Point) -> Solved:
        f = copy.copy(self.f)  # with counts, noise and a trust region of its own
        f.nfev = f.njev = 0
        f.begin(start.x, TrustRegion(start.x))
        problem = Problem(f, h, start, f.layout, self.penalty.box)
        log, first = Log(problem, make_plan(problem, self.settings)), problem.objective(start)
        outcome = descend(
            log, first_value=max(first, self.f.value(self.start) + h.value(self.start.x))
        )
        f.close()
        point = log.final_point(outcome)
        return Solved(point, self._gap(point, h), outcome.status == 0, log.nit)

    def _to_gap(self, h: Term, point: Point) -> Solved:
        f, goal, nit, settings = self.f, self.goal, 0, self.settings
        if (gap := self._gap(point, h)) <= goal:
            return Solved(point, gap, True, nit)
        # The gap is about the residual times the l1 norm of x.
        gtol = goal / (4 * np.abs(point.x).sum() or np.inf) or 1e-9 * largest(f.gradient(point))
        problem = Problem(f, h, point, f.layout)
        plan = make_plan(problem, replace(settings, gtol=gtol))
        plan = plan._replace(scheme=settings.scheme, starts_by_residual=False)  # each is short
        iterates = Lead(problem, plan, accelerators(problem, plan)).start()
        most = int(min(settings.maxiter, settings.maxpolish))
        try:
            for nit, iterate in enumerate(itertools.islice(iterates, most), 1):
                if iterate.point is iterate.evaluated or nit % 10 == 1 or nit == most:
                    point, gap = iterate.point, self._gap(iterate.point, h)
                    if gap <= goal or gap <= 4 * f.noise(problem.objective(point)):
                        break
        except Halt:  # no more progress; the gap says how good the point is
            pass
        return Solved(point, math.inf if math.isnan(gap) else gap, gap <= goal, nit)
