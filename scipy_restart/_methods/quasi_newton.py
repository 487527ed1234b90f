"""Projected, orthant-wise BFGS with a line search, for bounds, l1 or no term.

On the orthant that steepest descent keeps to, f + h is smooth. The step is d = -H g on the free
variables, and is clipped to that orthant (Bertsekas, 1982; Andrew and Gao, 2007).
"""

import math
from collections.abc import Generator, Sequence
from itertools import pairwise

import numpy as np

from .._core.arrays import clip, count, where
from .._core.iterate import Evidence, Iterate, Iterates
from .._core.plan import Memory, Plan
from .._core.problem import Problem
from .._core.separable import Separable
from .._core.smooth import Differenced, Point
from .._core.vectors import Array, Pair, inner, largest, scaled_norm2
from .._probes.equilibration import made_finite, measure_scales
from .._secants.bfgs import BFGS
from .._secants.lbfgs import LimitedMemoryBFGS, limited
from .._solve.lead import WINDOW, Accelerator, Handover
from .._stopping.limit import SHARE
from .line_search import search
from .scaling import FIRST_WAIT, WELL_SCALED, Scaling, differ

# Where curvature falls as x moves, as on x^4 or exp(x), secants always overrate it.
TOO_TIMID = 1.4  # a step is, if the best one was this many times as long
STREAK = 2  # such steps in a row, after which
BOLD = 2.5  # the search starts at this multiple
FIRST_STRIDE = 2.0  # gradient steps: as far as the first point at which momentum would call f
MISFIT = 100  # in the curvature: a model to start from that is further off would do harm
PRIOR_PROBE = 1e-6  # of the objective's size: s'Hs of the probe that tells
THROWN = 1.5  # times the largest |x| so far
IDLE = 1e-3  # of the gain of a step
MOVING_FACE = 1e-4  # of the free variables: more are about to reach or leave their bounds

Model = BFGS | LimitedMemoryBFGS


class QuasiNewton(Accelerator):
    uses_evidence = True

    def __init__(self, problem: Problem, plan: Plan, prior: Model | None) -> None:
        assert isinstance(problem.term, Separable)
        self.f, self.h, self.objective = problem.smooth, problem.term, problem.objective
        self.plan, self.patience, self.scaling = plan, plan.patience, Scaling(self.f, self.h)
        self.model: Model | None = None
        self.has_led = self.is_at_minimum = False
        self.step = 1.0  # of the gradient, in the user's units
        if prior is not None and self._fits(prior, problem.start):
            self.patience = 0
            self._adopt(prior)
        elif isinstance(self.f, Differenced) and not plan.settings.is_named:  # it tells the scales
            self.patience, self.model = 0, self._known_model(problem.start)

    def iterates(self, start: Handover) -> Iterates:
        point, evidence, self.step = start.point, start.evidence, start.step
        if self.is_at_minimum:  # the test's Newton step gets there sooner than secants would
            self.is_at_minimum = False
            return
        if self.model is None and evidence is None and self._is_premature(point):
            return
        # A model that has lost the lead to plain steps is not worth keeping.
        if self.model is None or (evidence is None and self.model.count > WINDOW and self.has_led):
            self.model = self._new_model(point)
        self.has_led = True
        self._learn(start.trace)
        if evidence is not None:
            point = yield from self._follow(point, evidence)
        is_informed = evidence.scale is not None if evidence else self.model.count > 0
        may_renew = point is start.point and is_informed
        steps, taken = self._descend(point), self.scaling.steps
        del point, start, evidence  # vectors may be long
        point = yield from steps
        if may_renew and self.scaling.steps == taken:
            self.model = self._new_model(point)  # the old one may be wrong in any way
            yield from self._descend(point)

    def _learn(self, trace: Sequence[Point]) -> None:
        for old, new in pairwise(trace):
            self._remember(old, new)

    def _is_premature(self, point: Point) -> bool:
        """Tell whether the face still moves, so that long pairs would not repay their passes."""
        h, x = self.h, point.x
        if self.plan.memory is not Memory.SINGLE or not h.has_faces:
            return False
        active, reach = h.active(x), WINDOW * self.step
        changes = count(active != h.active(h.prox(self.f.gradient_step(point, reach), reach)))
        if changes <= MOVING_FACE * (self.plan.size - count(active)):
            return False
        if self.scaling.wait == 2 * FIRST_WAIT:  # once: bad units would slow the loop far more
            self.scaling.measure(point, self.step**0.5)
        return self.scaling.candidate is None

    def _known_model(self, point: Point) -> Model:
        f, scaling = self.f, self.scaling
        scale = made_finite(measure_scales(f, point), f, point, self.h.ridge)
        left = scaled_norm2(self.h.residual(point.x, f.gradient(point)), 1 / scale) / 2
        self.is_at_minimum = left < SHARE * abs(f.value(point)) and self.plan.tests_are_cheap
        if scaling.offer(scale):
            scaling.adopt(scale)
        scale = scale if scaling.in_use is not None else np.full(scale.size, np.median(scale))
        # Curvature is no guide where f is nearly linear: promise no more than f's own size.
        promise, size = np.sum((f.gradient(point) * scale) ** 2), abs(f.value(point))
        share = min(0.5, 2 * size / promise) if size > f.precision * promise else 0.5
        self.step = share * float(scale.min()) ** 2
        return self._new_model(point, share)

    def _new_model(self, point: Point, scaled_step: float = 0.5) -> Model:
        plan, scale = self.plan, self.scaling.in_use
        model = BFGS(plan.size, scale) if plan.memory is Memory.FULL else limited(plan, scale)
        reach = FIRST_STRIDE if model.is_dense and not isinstance(self.f, Differenced) else 1.0
        model.start_at(scaled_step if scale is not None else reach * self.step)
        return model

    def _adopt(self, model: Model) -> None:
        self.model = model
        scale = model.scale * np.ones(self.plan.size)
        if self.scaling.in_use is not None or differ(1.0, scale, WELL_SCALED[0]):
            self.scaling.adopt(scale)
        elif isinstance(model, BFGS):
            model.rescale(None)

    def _fits(self, prior: Model, point: Point) -> bool:
        """Tell whether one probe bears out the scale of a model that came from outside."""
        f, x, free = self.f, point.x, ~self.h.active(point.x)
        solve, signs = prior.solver(free), np.random.default_rng(0).choice([-1.0, 1.0], x.size)
        push = signs / prior.scale
        move = solve(push)
        size = abs(f.value(point)) + inner(f.gradient(point), solve(f.gradient(point)))
        probe = f.near(x + move * math.sqrt(PRIOR_PROBE * size / (inner(move, push) or math.inf)))
        if not f.is_finite(probe):
            return False
        change = f.gradient(probe) - f.gradient(point)
        expected, seen = inner(change, solve(change)), inner(change, probe.x - x)
        return seen / MISFIT < expected < seen * MISFIT

    def _follow(self, point: Point, evidence: Evidence) -> Generator[Iterate, None, Point]:
        """Follow a test's step, and take in what it has measured unless that step ends the run."""
        f, factor, found = self.f, evidence.factor, self._along(point, evidence)
        assert self.model is not None
        if found is not point:
            residual = self.h.residual(found.x, f.gradient(found))
            left = None if factor is None else inner(slopes := factor.dot(residual), slopes) / 2
            yield self._iterate(found, residual, left)
        if factor is not None and self.plan.memory is Memory.FULL:
            scale = self.model.scale * np.ones(point.x.size)
            self._adopt(BFGS.from_evidence(evidence, scale))
        elif evidence.scale is not None and largest(evidence.scale) < math.inf:
            self.scaling.offer(evidence.scale)
        if found is not point:
            self._remember(point, found)
        return found

    def _along(self, point: Point, evidence: Evidence) -> Point:
        f, h = self.f, self.h
        if evidence.step is None or evidence.end is None:
            return point
        end = Point(evidence.end)
        # Differenced slopes may be too noisy to see what the test's values have shown.
        is_noisy = isinstance(f, Differenced)
        if is_noisy and self.objective(end) < self.objective(point) - evidence.left / 2:
            return end
        return search(f, h, point, h.orthant(point.x, f.gradient(point)), evidence.step) or point

    def _drawn_in(self, old: Point, new: Point, extent: float) -> Point:
        """A scaled step throws a variable far over a plateau. Take it back, if f hardly minds.

        A full model soon learns better by itself.
        """
        f = self.f
        if not largest(new.x) > THROWN * extent:
            return new
        clipped = clip(new.x, -extent, extent)
        spare = IDLE * (self.objective(old) - self.objective(new))
        if not inner(abs(f.gradient(new)), abs(new.x - clipped)) <= spare:
            return new
        # On the wall it may meet another. Then it is tried where it was.
        for x in (clipped, where(abs(new.x - old.x) > extent / 2, old.x, clipped)):
            near = Point(self.h.clip(x))
            if self.objective(near) <= self.objective(new) + spare and f.is_finite(near):
                self.scaling.distrust()
                return near
        return new

    def _descend(self, point: Point) -> Generator[Iterate, None, Point]:
        """Take steps on the model until a line search fails; return the last point."""
        f, h, model, is_new, timid_steps = self.f, self.h, self.model, False, 0
        assert model is not None
        stride, aims_at_gradient = 1.0, bool(self.plan.settings.gtol)
        while True:
            x, g = point.x, f.gradient(point)
            orthant, residual = h.orthant(x, g), h.residual(x, g)
            if is_new and not model.is_dense:  # it cannot tell what is left
                yield self._iterate(point, residual, None, model.work)
            direction = model.step(x, orthant, residual if h.has_faces else None)
            slope = float(orthant.slope.dot(direction)) if model.is_dense else None
            if is_new and slope is not None:
                left = -slope / 2 if stride <= 1 else math.inf
                yield self._iterate(point, residual, left, model.work)
            alpha = max(stride, BOLD if timid_steps >= STREAK else 1.0)
            extent = 0.0 if model.is_dense or self.scaling.in_use is None else f.region.extent
            found = search(f, h, point, orthant, direction, alpha, slope, aims_at_gradient)
            del direction  # vectors may be long
            if found is None:
                return point
            if is_new := found is not point:
                found = self._drawn_in(point, found, extent) if extent else found
                s, y = found.x - x, f.gradient(found) - g
                if slope is not None:  # it would have reached zero at slope^2 / s'y
                    fall, curvature = float(orthant.slope.dot(s)), float(s.dot(y))
                    is_timid = fall * fall > TOO_TIMID * curvature * -slope
                    timid_steps = timid_steps + 1 if is_timid else 0
                    stride = 1.0 if curvature > 0 else fall / slope  # the model learns nothing
                if self.scaling.is_due(s, y):
                    del s, y  # the probes need the room
                    self.scaling.measure(found, self.scaling.guess)
                    s, y = found.x - x, f.gradient(found) - g
                if self.scaling.candidate is not None and self.scaling.review(found, s, y):
                    model.rescale(self.scaling.in_use)
                self._remember(point, found, (s, y))
                del s, y
            point = found

    def _iterate(self, at: Point, residual: Array, left: float | None, work: float = 0) -> Iterate:
        step, model = self.step, self.model
        return Iterate(at, at, residual, step, False, True, model, left, None, work)

    def _remember(self, old: Point, new: Point, pair: Pair | None = None) -> None:
        f, model = self.f, self.model
        assert model is not None
        s, y = pair or (new.x - old.x, f.gradient(new) - f.gradient(old))
        if isinstance(model, BFGS):
            model.recent.appendleft((old, new))
        if self.h.has_ridge:
            y += self.h.ridge * s
        model.add(s, y)
