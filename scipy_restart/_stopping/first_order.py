"""The test of optimality, as far as vector arithmetic can take it.

A point passes by a duality gap; or else if a proximal gradient step gains nothing that matters,
the decrease that is left is within the limit, and no lower point is found across a saddle.
"""

from __future__ import annotations

import math

from .._core.arrays import eps, least, maximum, some, where
from .._core.outcome import Outcome
from .._core.problem import Evidence, Iterate, Problem
from .._core.separable import Separable
from .._core.smooth import Convex, Entries, Point, sharpened
from .._core.term import Conjugable, Faced, Indicator, InexactProx, Minorant, UsersProx, Valueless
from .._core.vectors import (
    CLEAR,
    FLAT,
    NOISIEST,
    PIECE,
    Array,
    Coefficient,
    coincide,
    inner,
    largest,
)
from .._solve.log import Record
from .limit import NOISES, VANISHED_LIMIT, Limit
from .polyak_lojasiewicz import LeastCurvature, pl_bound

TRUSTED_GAPS = 2  # a gap that is too wide more often than this may only be loose
PROMISED = 4  # times the limit, by the slope: if a parabola gains less than 1, it has only 4/3
STILL_FAR = 1e-4  # of the descent so far: a plain step that gains more shows a stall to be none
RUNAWAY = 1e-13  # scaled curvature, over the whole way, that only rounding can account for
SHORT_STEP = 1e-4  # of each variable's size; on a parabola of that width, it gains 1e-8 of f


class OptimalityTest:
    """Works in the user's units. `_probes.second_order` adds what curvature can tell."""

    def __init__(self, problem: Problem, record: Record) -> None:
        self.problem, self.record, self.limit = problem, record, Limit(problem)
        self.least_curvature = LeastCurvature(problem.size, problem.term)
        self.wide_gaps = 0
        self.stepped: Point | None = None
        # A gap falls only as fast as the residual. On momentum alone it takes twice the steps.
        f, h = problem.smooth, problem.term
        is_newton = isinstance(f, Entries) and isinstance(h, Faced) and record.settings.polish
        self.awaits_gap = is_newton or problem.size <= PIECE

    def examine(self, iterate: Iterate, is_stalled: bool) -> tuple[Evidence, float]:
        """Return the evidence at the iterate, and the limit that it has to meet."""
        f, point, self.stepped = self.problem.smooth, iterate.point, None
        value = self.problem.feasible_objective(point) if f.is_finite(point) else math.inf
        if not math.isfinite(value):
            return Evidence(math.inf), 0.0
        limit = self.limit.at(point, value)
        if self.problem.size > PIECE:  # the mark then needs no vectors of its own
            self.least_curvature.mark = point.x, iterate.residual
        if (left := self.without_probes(iterate, value, limit, is_stalled)) is not None:
            return Evidence(left), limit
        evidence = self.decrease_left(iterate, value, is_stalled)
        limit = self.limit.at(point, value, evidence.scale)
        if is_stalled:
            limit = max(limit, NOISES * self._prox_noise(iterate, value))
        if is_stalled and self.record.settings.polish:
            limit = max(limit, self.limit.last_resort(value))
        for check in (self.first_order_gain, self.saddle_gain):
            is_open = evidence.left <= limit and not self.record.has_lower(value - limit)
            if is_open and (gain := check(iterate, evidence, limit)) > limit:
                evidence = evidence._replace(left=gain)
            self.stepped = None  # vectors may be long
        if self.record.has_lower(value - limit):
            evidence = evidence._replace(left=max(evidence.left, value - self.record.least))
        return evidence, limit

    def without_probes(
        self, iterate: Iterate, value: float, limit: float, is_stalled: bool
    ) -> float | None:
        """Return what is left, if a gap or a plain step settles the matter."""
        f, point = self.problem.smooth, iterate.point
        if isinstance(f, Convex) and (gap := f.gap(point, self.problem.term)) is not None:
            self.wide_gaps += gap > limit
            is_trusted = self.wide_gaps <= TRUSTED_GAPS and self.awaits_gap and not is_stalled
            if gap <= limit or is_trusted:
                return gap
        sharpened(f, point)
        # Where plain steps descend, nothing need be measured, unless they crawl.
        gain = self._gain(point, iterate.step) if is_stalled and self.record.settings.polish else 0
        return gain if gain > max(STILL_FAR * self.limit.descent(value), CLEAR * limit) else None

    def will_measure(self, iterate: Iterate) -> bool:
        """Tell whether a test now would assume nothing, and so could pass at a larger residual."""
        f, h = self.problem.smooth, self.problem.term
        return isinstance(f, Convex) and self.awaits_gap and (isinstance(h, Separable | Conjugable))

    def mu(self, point: Point, value: float, scale: Coefficient) -> float:
        """Return the least curvature that the bound allows for."""
        if self.limit.vanished(point, value, scale):  # 0 is then taken to be the minimum
            return 1 / VANISHED_LIMIT
        return max(self.least_curvature.mu(scale), self.problem.smooth.precision)

    def decrease_left(self, iterate: Iterate, value: float, is_stalled: bool) -> Evidence:
        scale = math.sqrt(iterate.step)
        return Evidence(self.bound(iterate, scale, self.mu(iterate.point, value, scale)))

    def bound(self, iterate: Iterate, scale: Coefficient, mu: float = FLAT) -> float:
        """Bound the decrease that is left by a subgradient."""
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        x, g, t = point.x, f.gradient(point), iterate.step
        if isinstance(h, Faced):
            bound = pl_bound(h.residual(x, g, scale**2), scale, mu)
        elif plane := self._minorant(point, t):  # an iterative prox's dual variable gives one
            if not f.is_finite(end := Point(plane.x)):
                return math.inf
            above = self.problem.objective(point) - f.value(end) - plane.height
            bound = abs(above) + pl_bound(f.gradient(end) + plane.slope, scale, mu)
        else:  # a prox step gives one at its end
            if not f.is_finite(end := self._prox_step(point, t)):
                return math.inf
            mapping = (x - end.x) / t
            # A step that is lost in rounding must not pass for a zero residual.
            residual = abs(mapping + f.gradient(end) - g) + eps(x) * abs(x) / t
            bound = t * inner(mapping, mapping) + pl_bound(residual, scale, mu)
        if isinstance(h, Indicator) and isinstance(
            h, Conjugable
        ):  # Frank and Wolfe's gap allows for any flatness
            bound = min(bound, abs(inner(g, x) + h.conjugate(-g)) + eps(x) * inner(abs(g), abs(x)))
        return bound

    def first_order_gain(self, iterate: Iterate, evidence: Evidence, limit: float) -> float:
        """Return what a short proximal gradient step gains. No model enters."""
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        t = iterate.step
        if isinstance(h, Faced):
            if not some(residual := h.residual(point.x, f.gradient(point), 1.0)):
                return 0.0
            most = SHORT_STEP * inner(abs(residual), self._sizes(point.x))
            if most <= limit:
                return 0.0
            t = min(PROMISED * limit, most) / inner(residual, residual)
        elif (
            isinstance(h, InexactProx)
            and isinstance(f, Convex)
            and self.bound(iterate, math.sqrt(t), 1.0) <= limit
        ):
            return 0.0  # the plane below h shows it, and spares a long prox
        return self._gain(point, t)

    def _gain(self, point: Point, t: float) -> float:
        if not (not isinstance(self.problem.term, Valueless) and 0 < t < math.inf):
            return 0.0
        end = self._prox_step(point, t)
        self.record.offer(end)
        gain = self.problem.objective(point) - self.problem.objective(end)
        return gain if math.isfinite(gain) else 0.0

    def saddle_gain(self, iterate: Iterate, evidence: Evidence, limit: float) -> float:
        """Return what a move along negative curvature gains."""
        return 0.0

    def last_step(self, iterate: Iterate, evidence: Evidence, limit: float) -> Point | None:
        """Return the end of the step that was measured, unless it is worse."""
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        if evidence.end is None or coincide(evidence.end, point.x):
            return None
        end, value = Point(evidence.end), self.problem.objective(point)
        is_no_worse = f.is_finite(end) and (
            isinstance(h, Valueless) or self.problem.objective(end) <= value + f.noise(value)
        )
        return end if is_no_worse else None

    def runs_away(self, point: Point, scale: Array | None) -> bool:
        """Tell whether the objective has fallen in a straight line until rounding stopped x."""
        problem, start_value = self.problem, self.limit.start_value
        if scale is None or not problem.objective(point) < -abs(start_value):
            return False
        way = problem.term.unblocked(point.x - problem.start.x) / scale
        return start_value - problem.objective(point) <= RUNAWAY * inner(way, way)

    def explain_escape(self, point: Point) -> Outcome:
        """Return how a run ends that has gone so far out."""
        is_lower = self.problem.smooth.value(point) < self.limit.start_value
        return Outcome.UNBOUNDED if is_lower else Outcome.DIVERGED

    def explain(self, point: Point) -> Outcome | None:
        """Return the reason why no progress is possible, if one can be found."""
        return None

    def _prox_noise(self, iterate: Iterate, value: float) -> float:
        """Return by how much the user's prox misses its own minimum, as another output shows."""
        f, h, point, t = self.problem.smooth, self.problem.term, iterate.point, iterate.step
        if not (isinstance(h, UsersProx) and not isinstance(h, Valueless)):
            return 0.0
        end, rival = self._prox_step(point, t).x, self.record.best.x
        argument = point.x - t * f.gradient(point)
        miss = (
            h.value(end) - h.value(rival) + inner(end - rival, end + rival - 2 * argument) / t / 2
        )
        return miss if miss <= NOISIEST * max(abs(value), self.limit.descent(value)) else 0.0

    def _minorant(self, point: Point, t: float) -> Minorant | None:
        h = self.problem.term
        if not isinstance(h, InexactProx):
            return None
        return h.minorant(point.x) or h.minorant(
            h.prox(self.problem.smooth.gradient_step(point, t), t)
        )

    def _prox_step(self, point: Point, t: float) -> Point:
        f, h = self.problem.smooth, self.problem.term
        end: Point = self.stepped or Point(h.prox(f.gradient_step(point, t), t))
        self.stepped = None if isinstance(h, Faced) else end
        return end

    def _sizes(self, x: Array) -> Array:
        sizes = maximum(abs(x), abs(x - self.problem.start.x))
        return sizes if least(sizes) else where(sizes > 0, sizes, largest(sizes) or 1.0)
