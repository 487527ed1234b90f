"""Gather the evidence that the test of convergence asks for, in the cheapest way that works."""

from __future__ import annotations

import math

import numpy as np

from .._core.problem import Evidence, Iterate, Problem, Secants
from .._core.smooth import Point, Smooth
from .._core.vectors import EPS, ROUNDINGS, Array, inner, largest
from .._model.admm import INEXACT, ModelSolver
from .._model.bfgs import BFGS, MOST_VARIABLES
from .._probes.conjugate_directions import FEW, measure_curvature, survey
from .._probes.equilibration import FIRST_REACH, measure_scales
from .._probes.krylov import conjugate_gradients, nudge, pl_bound
from .._probes.line import Surroundings
from .._probes.noise import measure_noise_near
from .._terms.separable import Separable
from .limit import Convergence
from .record import Record
from .schedule import Trail

FEW_BY_VALUES = 100  # the same, where a gradient costs as much as many probes
ABOVE_LIMIT = 10  # a probe's energy; at a kink a good share of it seems left, so the test fails
ABOVE_NOISE = 1e1, 1e3  # the range of a probe's energy, where values alone must show curvature
BELOW_VANISHED = 1e-9  # of the limit, where that is far above f: x^4 is a parabola only nearby
NEARBY = 1e5  # times the limit: within so little of the minimum, curvature changes by about 1%
ASTRAY = 0.2  # of the decrease: how far the run may have strayed from the measured step
CONFIRMED = 1e-3  # what a Newton step leaves of the decrease, if the curvatures are right
LEAST_PRODUCTS = 20  # measured for a bound; as many as the run had iterations, if that is more


class Examiner:
    """Measures the decrease that is left at the points of one run."""

    def __init__(
        self, problem: Problem, test: Convergence, record: Record, trail: Trail, wants_step: bool
    ) -> None:
        self.problem, self.test, self.record, self.trail = problem, test, record, trail
        self.wants_step = wants_step
        self.model: Secants | None = None  # from the last survey, for iterations that have none
        self.scale: Array | None = None  # as last measured
        self.bowl: tuple[Point, Evidence] | None = None  # the last survey, if it was clear-cut
        self.gaps = 0  # that were too wide

    def examine(self, iterate: Iterate, is_stalled: bool) -> tuple[Evidence, float]:
        """Return the evidence at the iterate, and the limit that it has to meet."""
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        if not f.is_finite(point):
            return Evidence(math.inf), 0.0
        value = self.problem.objective(point)
        gap = f.gap(point, h)
        if gap is not None:
            limit = self.test.limit(point, value, None)
            self.gaps += 1
            # A gap that stays wide may only be loose.
            if gap <= limit or (self.gaps <= 2 and not is_stalled):
                return Evidence(gap), limit

        f.sharpen(point)
        if (recalled := self._recall(point, value)) is not None:
            return recalled
        is_rough = f.differenced or f.noise_measured_at > 0
        if is_rough:
            self._measure_noise(iterate, value)
        evidence, limit = self._measure(iterate, value, is_stalled)
        is_suspect = (
            is_stalled or evidence.left == math.inf or evidence.left == value - self.record.least
        )
        if not evidence.left <= limit and is_suspect and not is_rough:  # noqa: SIM102
            if self._measure_noise(iterate, value):
                evidence, limit = self._measure(iterate, value, is_stalled)
        return evidence, limit

    def _recall(self, point: Point, value: float) -> tuple[Evidence, float] | None:
        """Return the last survey's verdict on a point so close that its curvatures still hold."""
        if self.bowl is None:
            return None
        f, h = self.problem.smooth, self.problem.term
        (surveyed, old), residual = self.bowl, h.residual(point.x, f.gradient(point), 1.0)
        assert old.basis is not None
        limit, active = self.test.limit(point, value, old.scale), h.active(point.x)
        slopes = old.basis @ residual
        left = float(slopes.dot(slopes)) / 2
        # The fall in what is left bears out the curvatures, and so that the step was short.
        is_close = left <= min(limit, CONFIRMED * old.left) and old.left <= NEARBY * limit
        astray = (point.x - surveyed.x - old.step) @ (f.gradient(point) - f.gradient(surveyed))
        is_close = is_close and abs(astray) <= ASTRAY * old.left
        is_same_face = np.array_equal(active, h.active(surveyed.x)) and not residual[active].any()
        if not (is_close and is_same_face) or self.record.has_lower(value - limit):
            return None
        return self._ended(Evidence(left, old.scale, -slopes @ old.basis), point), limit

    def _measure(self, iterate: Iterate, value: float, is_stalled: bool) -> tuple[Evidence, float]:
        h, point = self.problem.term, iterate.point
        if h.separable is not None:
            evidence = self._ended(self._on_orthant(h.separable, iterate, value, is_stalled), point)
        else:
            evidence = self._with_any_term(iterate, value, is_stalled)
        limit = self.test.limit(point, value, evidence.scale)
        if self.record.has_lower(value - limit):
            evidence = evidence._replace(left=max(evidence.left, value - self.record.least))
        return evidence, limit

    def _ended(self, evidence: Evidence, point: Point) -> Evidence:
        h = self.problem.term.separable
        if evidence.step is None or h is None:
            return evidence
        _, lower, upper = h.orthant(point.x, self.problem.smooth.gradient(point))
        return evidence._replace(end=np.minimum(np.maximum(point.x + evidence.step, lower), upper))

    def _on_orthant(
        self, h: Separable, iterate: Iterate, value: float, is_stalled: bool
    ) -> Evidence:
        f, point = self.problem.smooth, iterate.point
        x, g, model = point.x, f.gradient(point), iterate.model or self.model
        near = Surroundings(
            f,
            point,
            h.orthant(x, g),
            h.ridge,
            probe_curvature(f, self.test, point, value),
            self.test.limit(point, value, None),
        )
        residual = h.residual(x, g)
        free = ~h.active(x) | (residual != 0)
        is_small = x.size <= MOST_VARIABLES
        count = int(np.count_nonzero(free))
        if f.is_convex or not is_small or count > (FEW_BY_VALUES if f.differenced else FEW):
            scale = self._measure_scales(iterate)
            if h.has_ridge:
                scale = (scale**-2.0 + h.ridge) ** -0.5
            goal = self.test.limit(point, value, scale)
            evidence = conjugate_gradients(
                near,
                free,
                scale,
                self.trail.flattest(scale),
                (lambda r: scale**2 * r) if model is None else model.solver(free),
                goal,
                budget=count // 2 if is_small else max(LEAST_PRODUCTS, self.record.nit),
                wants_step=self.wants_step,
            )
            self.record.pairs.extend(near.products)
            if evidence.left <= goal and not f.is_convex:
                is_idle = h.active(x) | (
                    np.abs(x - self.problem.start.x) <= math.sqrt(near.curvature) * scale
                )
                is_loose = is_idle & (
                    np.abs(near.orthant.slope) * scale <= math.sqrt(near.curvature)
                )
                nudge(near, (is_loose | (near.orthant.slope == 0)) & (h.lower < h.upper), scale)
            evidence = evidence._replace(left=max(evidence.left, near.best_gain))
            # A step that is sure to gain is as good as a survey, unless the run has stalled.
            has_step = evidence.step is not None and -near.orthant.slope @ evidence.step > 2 * goal
            if (
                evidence.left <= goal
                or not is_small
                or ((f.is_convex or (has_step and self.wants_step)) and not is_stalled)
            ):
                return evidence
        evidence = survey(near, residual, self._guess_scales(iterate, near.curvature), model)
        evidence = evidence._replace(left=max(evidence.left, near.best_gain))
        self.bowl = (point, evidence) if evidence.is_bowl and not f.differenced else None
        if iterate.model is None and evidence.basis is not None:
            self.model = BFGS.from_evidence(evidence, self._guess_scales(iterate, near.curvature))
        return evidence

    def _with_any_term(self, iterate: Iterate, value: float, is_stalled: bool) -> Evidence:
        point = iterate.point
        evidence = Evidence(math.inf)
        if iterate.model is None or is_stalled:
            evidence = self._by_subgradient(iterate)
        is_enough = evidence.left <= self.test.limit(point, value, evidence.scale)
        if is_enough or point.x.size > MOST_VARIABLES:
            return evidence
        return min(
            self._by_model(iterate, value), evidence, key=lambda e: (e.basis is None, e.left)
        )

    def _by_subgradient(self, iterate: Iterate) -> Evidence:
        """Bound what is left by a subgradient; a prox step from x gives one at its end."""
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        g, t = f.gradient(point), iterate.step
        scale = self._measure_scales(iterate)
        scale = np.minimum(scale, scale.max(initial=math.sqrt(t), where=scale < np.inf))
        flattest = self.trail.flattest(scale)
        if h.is_exact:
            return Evidence(pl_bound(h.residual(point.x, g, scale**2), scale, flattest), scale)
        end = Point(h.prox(point.x - t * g, t))
        if not f.is_finite(end):
            return Evidence(math.inf)
        mapping = (point.x - end.x) / t
        # A step that is lost in rounding must not pass for a zero residual.
        residual = np.abs(mapping + f.gradient(end) - g) + EPS * np.abs(point.x) / t
        gain = t * inner(mapping, mapping) + h.prox_error
        if h.has_value:
            gain = max(gain, self.problem.objective(point) - self.problem.objective(end))
        return Evidence(gain + pl_bound(residual, scale, flattest), scale)

    def _by_model(self, iterate: Iterate, value: float) -> Evidence:
        """Measure f's curvature in all directions, and minimise that model plus the term."""
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        curvature, g = probe_curvature(f, self.test, point, value), f.gradient(point)
        scale = self._guess_scales(iterate, curvature)
        found = measure_curvature(f, point, scale, curvature, iterate.model)
        if found.basis is None:
            return found
        limit = self.test.limit(point, value, found.scale)
        end, curvature, excess = ModelSolver(h).solve(found.basis, point.x, g, INEXACT * limit)
        gain = -h.rise(point.x, end, g)[0] - curvature / 2 if h.has_value else 0.0
        gain = max(gain - ROUNDINGS * EPS * h.rise(point.x, end, g)[1], curvature / 2)
        return found._replace(left=gain + excess, step=end - point.x, end=end)

    def _guess_scales(self, iterate: Iterate, curvature: float) -> Array:
        x, model = iterate.point.x, iterate.model or self.model
        if self.problem.smooth.differenced:
            scale = self.problem.smooth.scales(iterate.point)
            assert scale is not None
            return np.where(scale < np.inf, scale, np.maximum(np.abs(x), 1) / math.sqrt(curvature))
        if model is not None:
            return model.scale * np.ones(x.size)
        if (known := self.scale if self.scale is not None else iterate.scale) is not None:
            return known
        if self.record.nit:
            return np.full(x.size, math.sqrt(iterate.step))
        return FIRST_REACH * np.maximum(np.abs(x), 1) / math.sqrt(curvature)

    def _measure_scales(self, iterate: Iterate) -> Array:
        guess = None
        if iterate.model is not None or self.record.nit:
            guess = iterate.model.scale if iterate.model is not None else self.scale
            guess = iterate.scale if guess is None else guess
            guess = math.sqrt(iterate.step) if guess is None else guess
        self.scale = measure_scales(self.problem.smooth, iterate.point, guess, samples=2)
        return self.scale

    def _measure_noise(self, iterate: Iterate, value: float) -> bool:
        f, point = self.problem.smooth, iterate.point
        curvature = probe_curvature(f, self.test, point, value) / ABOVE_LIMIT
        scale, active = self._guess_scales(iterate, curvature), self.problem.term.active(point.x)
        return measure_noise_near(f, point, scale, curvature, active)


def probe_curvature(f: Smooth, test: Convergence, point: Point, value: float) -> float:
    """Return the least s'Hs of a probe s: long enough to show curvature, and to cross a kink."""
    wanted = test.wanted(point, value, None)
    wanted *= BELOW_VANISHED if wanted > abs(value) else 1
    curvature = ABOVE_LIMIT * max(wanted, test.noise(point, value))
    if f.differenced and (noise := f.noise(value)):
        # Longer probes would feel the third derivative.
        size = min(abs(value), test.descent(value))
        ratio = min(max(math.sqrt(size / noise), ABOVE_NOISE[0]), ABOVE_NOISE[1])
        curvature = max(curvature, noise * ratio)
    # At a start where f is 0, nothing tells its scale but its slope.
    reach = FIRST_REACH * max(largest(point.x), 1)
    return curvature or FIRST_REACH * reach * largest(f.gradient(point)) or 1e-30
