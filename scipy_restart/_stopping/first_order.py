"""Evidence on a point, as far as vector arithmetic can take it.

A point passes by a duality gap. Or else the decrease that is left is within the limit, a short
proximal gradient step gains nothing that matters, and no lower point is found across a saddle.
"""

import math

from .._core.arrays import eps, least, maximum, some, where
from .._core.iterate import Evidence, Iterate
from .._core.outcome import Outcome
from .._core.plan import Plan
from .._core.problem import Problem
from .._core.region import radius_at
from .._core.separable import Separable
from .._core.smooth import Convex, Point, sharpened
from .._core.term import Conjugable, Faced, Indicator, InexactProx, Minorant, UsersProx, Valueless
from .._core.vectors import CLEAR, FLAT, NOISIEST, Array, Coefficient, coincide, inner, largest
from .limit import NOISES, ROUGHEST, VANISHED_LIMIT, Limit
from .polyak_lojasiewicz import LeastCurvature, pl_bound
from .verdicts import Exam, Findings, Standing

TRUSTED_GAPS = 2  # a gap that is too wide more often than this may only be loose
PROMISED = 4  # times the limit, by the slope: if a parabola gains less than 1, it has only 4/3
STILL_FAR = 1e-4  # of the descent so far: a plain step that gains more shows a stall to be none
RUNAWAY = 1e-13  # scaled curvature, over the whole way, that only rounding can account for
PLUNGE = 10  # times the size of f at the start: a bounded function seldom falls by more
OWN_ROUNDING = 1e6  # first radii: so far out, the noise is that of the numbers that have grown
LONG_STEP = 0.05  # of x: such a last step follows a flat direction, and wins no digits
SHORT_STEP = 1e-4  # of each variable's size; on a parabola of that width, it gains 1e-8 of f


class FirstOrderTest:
    """Works in the user's units. `_probes.second_order` adds what curvature can tell."""

    def __init__(
        self, problem: Problem, plan: Plan, log: Standing, first_value: float | None = None
    ) -> None:
        self.problem, self.plan, self.log = problem, plan, log
        self.limit = Limit(problem, first_value)
        self.least_curvature = LeastCurvature(plan.size, problem.term)
        self.wide_gaps = 0
        self.stepped: Point | None = None  # the end of a plain step from the point in hand

    def examine(self, exam: Exam) -> tuple[Evidence, float]:
        """Return the evidence at a point of finite value, and the limit that it has to meet."""
        iterate, point, value, is_stalled, found = exam
        limit = self.limit.at(point, value)
        if self.plan.is_long:  # the mark then needs no vectors of its own
            self.least_curvature.move_mark(point.x, iterate.residual)
        if (left := self.without_probes(exam, limit)) is not None:
            self.stepped = None
            return Evidence(left), limit
        evidence = self.decrease_left(exam)
        limit, noise = (
            self.limit.at(point, value, evidence.scale),
            self.problem.smooth.measured_noise,
        )
        if is_stalled:
            resort = 0.0 if self.limit.stays_above_zero(value, evidence) else self.last_resort(exam)
            limit = max(limit, NOISES * self._prox_noise(exam), resort)
            # A run that can get no further does not owe a sharper bound for its good start.
            if (
                evidence.left - evidence.hidden
                <= limit
                < evidence.left
                <= self.limit.from_afar(value)
            ):
                evidence = evidence._replace(left=limit)
        for check in (self.first_order_gain, self.saddle_gain):
            is_open = evidence.left <= limit and not self.has_lower(found, value - limit)
            if is_open and (gain := check(exam, evidence, limit)) > limit:
                evidence = evidence._replace(left=gain)
            self.stepped = None
        self.problem.smooth.assume(noise)  # differences at a far probe may have met another
        if self.has_lower(found, value - limit):
            evidence = evidence._replace(left=max(evidence.left, value - found.least))
        return evidence, limit

    def has_lower(self, found: Findings, value: float) -> bool:
        """Tell whether a point below this value has been seen, and may be moved to."""
        return self.plan.may_go_back and found.least < value

    def last_resort(self, exam: Exam) -> float:
        is_due = exam.is_stalled and self.plan.settings.polish
        return self.limit.last_resort(exam.value) if is_due else 0.0

    def without_probes(self, exam: Exam, limit: float) -> float | None:
        """Return what is left, if a gap or a plain step settles the matter."""
        f, (iterate, point, value, is_stalled, _) = self.problem.smooth, exam
        if isinstance(f, Convex) and (gap := f.gap(point, self.problem.term)) is not None:
            self.wide_gaps += gap > limit
            is_trusted = self.wide_gaps <= TRUSTED_GAPS and self.plan.awaits_gap and not is_stalled
            if gap <= limit or is_trusted:
                return gap
        sharpened(f, point)
        # Where plain steps descend, nothing need be measured, unless they crawl.
        gain = self._gain(exam, iterate.step) if is_stalled and self.plan.settings.polish else 0
        return gain if gain > max(STILL_FAR * self.limit.descent(value), CLEAR * limit) else None

    def will_measure(self, iterate: Iterate) -> bool:
        """Tell whether a test now would assume nothing, and so could pass at a larger residual."""
        is_exact = isinstance(self.problem.smooth, Convex) and self.plan.awaits_gap
        return is_exact and isinstance(self.problem.term, (Separable, Conjugable))

    def mu(self, point: Point, value: float, scale: Coefficient) -> float:
        """Return the least curvature that the bound allows for."""
        if self.limit.vanished(point, value, scale):  # 0 is then taken to be the minimum
            return 1 / VANISHED_LIMIT
        return max(self.least_curvature.mu(scale), self.problem.smooth.precision)

    def decrease_left(self, exam: Exam) -> Evidence:
        scale = math.sqrt(exam.iterate.step)
        return Evidence(self.bound(exam.iterate, scale, self.mu(exam.point, exam.value, scale)))

    def bound(self, iterate: Iterate, scale: Coefficient, mu: float = FLAT) -> float:
        """Bound the decrease that is left by a subgradient."""
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        x, g, t = point.x, f.gradient(point), iterate.step
        if isinstance(h, Faced):
            bound = pl_bound(h.residual(x, g, scale**2), scale, mu)
        elif plane := self._minorant(point, t):  # an iterative prox's dual variable gives one
            if not f.is_finite(end := point if plane.x is x else Point(plane.x)):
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
        if isinstance(h, Indicator) and isinstance(h, Conjugable):  # Frank and Wolfe's gap
            bound = min(bound, abs(inner(g, x) + h.conjugate(-g)) + eps(x) * inner(abs(g), abs(x)))
        return bound

    def first_order_gain(self, exam: Exam, evidence: Evidence, limit: float) -> float:
        """Return what a short proximal gradient step gains. No model enters."""
        f, h, t = self.problem.smooth, self.problem.term, exam.iterate.step
        if isinstance(h, Faced):
            return self._gain(exam, short_step(self.problem, exam.point, limit))
        has_plane = isinstance(h, InexactProx) and (isinstance(f, Convex) or exam.point.plane)
        if has_plane and self.bound(exam.iterate, math.sqrt(t), 1.0) <= limit:
            return 0.0  # the plane below h shows it, and spares a long prox
        return self._gain(exam, t)

    def _gain(self, exam: Exam, t: float) -> float:
        if isinstance(self.problem.term, Valueless) or not 0 < t < math.inf:
            return 0.0
        exam.found.offer(end := self._prox_step(exam.point, t))
        return gain_at(self.problem, exam.point, end)

    def saddle_gain(self, exam: Exam, evidence: Evidence, limit: float) -> float:
        """Return what a move along negative curvature gains."""
        return 0.0

    def last_step(self, exam: Exam, evidence: Evidence, limit: float) -> Point | None:
        """Return the end of the step that was measured, unless it is worse."""
        f, h, point = self.problem.smooth, self.problem.term, exam.point
        if evidence.end is None or coincide(evidence.end, point.x):
            return None
        if largest(evidence.end - point.x) > LONG_STEP * f.region.extent:
            return None
        end, objective = Point(evidence.end), self.problem.objective
        ceiling = exam.value + f.noise(exam.value)
        is_no_worse = f.is_finite(end) and (isinstance(h, Valueless) or objective(end) <= ceiling)
        return end if is_no_worse else None

    def runs_away(self, point: Point, scale: Array | None) -> bool:
        """Tell whether the objective has fallen in a straight line until rounding stopped x."""
        problem, start_value = self.problem, self.limit.start_value
        fall = start_value - (value := problem.objective(point))
        is_clear = fall > CLEAR * problem.smooth.noise(value)
        is_clear |= largest(point.x) > OWN_ROUNDING * radius_at(problem.start.x)
        if scale is None or not (is_clear and fall > PLUNGE * abs(start_value)):
            return False
        way = problem.term.unblocked(point.x - problem.start.x) / scale
        return fall <= RUNAWAY * inner(way, way)

    def explain_escape(self, point: Point) -> Outcome:
        """Return how a run ends that has gone so far out."""
        is_lower = self.problem.smooth.value(point) < self.limit.start_value
        return Outcome.UNBOUNDED if is_lower else Outcome.DIVERGED

    def explain(self, point: Point) -> Outcome | None:
        """Return the reason why no progress is possible, if one can be found."""
        return None

    def _prox_noise(self, exam: Exam) -> float:
        """Return what a set's tolerance is worth, or how far a user's prox misses its minimum."""
        f, h, point, t = self.problem.smooth, self.problem.term, exam.point, exam.iterate.step
        if h.tolerance:
            worth = h.tolerance * inner(abs(f.gradient(point)), abs(point.x))
            return min(worth, ROUGHEST * abs(exam.value))
        if not isinstance(h, UsersProx) or isinstance(h, Valueless):
            return 0.0
        end, rival = self._prox_step(point, t).x, exam.found.best.x
        argument = point.x - t * f.gradient(point)
        miss = h.value(end) - h.value(rival)
        miss += inner(end - rival, end + rival - 2 * argument) / t / 2
        size = max(abs(exam.value), self.limit.descent(exam.value))
        return miss if miss <= NOISIEST * size else 0.0

    def _minorant(self, point: Point, t: float) -> Minorant | None:
        f, h = self.problem.smooth, self.problem.term
        if point.plane is not None or not isinstance(h, InexactProx):
            return point.plane
        return h.minorant(point.x) or h.minorant(h.prox(f.gradient_step(point, t), t))

    def _prox_step(self, point: Point, t: float) -> Point:
        f, h = self.problem.smooth, self.problem.term
        end = self.stepped or Point(h.prox(f.gradient_step(point, t), t))
        self.stepped = None if isinstance(h, Faced) else end
        return end


def short_step(problem: Problem, point: Point, limit: float) -> float:
    """Return the step whose slope promises a few times the limit; 0 if no short one does."""
    x, residual = point.x, problem.term.residual(point.x, problem.smooth.gradient(point), 1.0)
    if not some(residual):
        return 0.0
    sizes = maximum(abs(x), abs(x - problem.start.x))
    sizes = sizes if least(sizes) else where(sizes > 0, sizes, largest(sizes) or 1.0)
    most = SHORT_STEP * inner(abs(residual), sizes)
    return 0.0 if most <= limit else min(PROMISED * limit, most) / inner(residual, residual)


def gain_at(problem: Problem, point: Point, end: Point) -> float:
    gain = problem.objective(point) - problem.objective(end)
    return gain if math.isfinite(gain) else 0.0
