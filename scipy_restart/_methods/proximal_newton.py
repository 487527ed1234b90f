"""Proximal quasi-Newton steps, for any term on few variables (Lee, Sun and Saunders, 2014).

Each minimises g'd + s d'Bd / 2 + h(x + d), where B is a BFGS model and s rises after a failed step.
"""

import math

import numpy as np

from .._core.iterate import Evidence, Iterate, Iterates
from .._core.plan import Plan
from .._core.problem import Problem
from .._core.smooth import Differenced, Point
from .._core.term import Valueless
from .._core.vectors import CLEAR, Array, inner, largest
from .._probes.conjugate_directions import measure_hessian, with_least_curvature
from .._probes.equilibration import LOCAL, made_finite, measure_scales
from .._probes.neighbourhood import Stakes
from .._qp.subproblem import SubproblemSolver
from .._secants.bfgs import BFGS
from .._solve.lead import Accelerator, Handover
from .line_search import SUFFICIENT_DECREASE

RUN_ON_MODEL = 40  # plain steps for each digit: about the cost of a run on the model
MAX_REJECTIONS = 12
LEAST_CURVATURE = 1e-8  # of the scaled model: on flatter directions, the inner solves crawl
WILD = 100  # times the model's curvature: a trial that met more says nothing of the way there


class ProximalNewton(Accelerator):
    uses_evidence = True

    def __init__(self, problem: Problem, plan: Plan, prior: BFGS | None) -> None:
        self.f, self.h, self.solver = problem.smooth, problem.term, SubproblemSolver(problem.term)
        self.problem = problem
        self.model: BFGS | None = prior
        self.has_stalled = False
        # Beside a differenced gradient, the model's arithmetic costs little.
        # Nor beside a rough prox, which this method does without.
        if self.model is None and not self.solver.whole:
            n = problem.start.x.size
            self.patience = (RUN_ON_MODEL + n // 3) // (1 + 4 * isinstance(self.f, Differenced))
            self.outlay = n // 2

    def iterates(self, start: Handover) -> Iterates:
        """Step to the model's minimum while f bears it out; stiffen the model when it does not."""
        f, h, point, step = self.f, self.h, start.point, start.step
        model, stiffness, rejections, is_new = self._first_model(start), 1.0, 0, False
        self.solver.spent()
        self.has_stalled, is_valueless = True, isinstance(h, Valueless)
        while rejections < MAX_REJECTIONS and self.solver.work < start.budget:
            g, value, term = f.gradient(point), f.value(point), h.value(point.x)
            R = model.triangle() / math.sqrt(stiffness)
            if not (np.isfinite(R).all() and R.diagonal().all()):
                return
            noise = f.noise(abs(value) + abs(term))
            x, curvature, excess, plane = self.solver.solve(R, point.x, g, 0.0, start.budget)
            d = x - point.x
            # The prox's own optimality promises this much, where h cannot be told.
            promised = curvature if is_valueless else term - h.value(x) - inner(g, d)
            if is_new:
                left = stiffness * (max(promised - curvature / 2 - noise, curvature / 2) + excess)
                work = self.solver.spent()
                residual = self.problem.residual(point, step)
                self.has_stalled = False
                yield Iterate(point, point, residual, step, False, True, model, left, work=work)
                self.has_stalled = True
            if not (curvature > 0 and promised > -noise):
                return
            trial = Point(x)
            trial.plane = plane
            rise, change = self._rise(point, trial, curvature, noise)
            surely = max(promised - noise, curvature * (promised < noise or is_valueless))
            is_new = rise <= (1 - SUFFICIENT_DECREASE) * surely
            # A wall near the end of a failed step shows in the slope far more than in the value.
            met = rise if is_new or change is None else max(rise, inner(d, change) / 2)
            is_wild = not met < WILD * curvature
            if change is not None and not is_wild:
                model.add(d, change)
            if is_new:
                point, rejections, stiffness = trial, 0, max(stiffness / 10, 1.0)
            else:
                stiffness *= 10 if is_wild or rejections else 1
                rejections += 1

    def _first_model(self, start: Handover) -> BFGS:
        point, step = start.point, start.step
        if start.evidence is not None and start.evidence.factor is not None:
            self.model = _regularised(start.evidence, np.full(point.x.size, step**0.5))
        elif not (self.model and self.model.count) or (len(start.trace) > 1 and self.has_stalled):
            self.model = self._measured(point)
        return self.model

    def _rise(
        self, point: Point, trial: Point, curvature: float, noise: float
    ) -> tuple[float, Array | None]:
        """Return the height of f above its tangent at the trial, and the change of its gradient."""
        f, d, g = self.f, trial.x - point.x, self.f.gradient(point)
        rise = f.value(trial) - f.value(point) - inner(g, d)
        # Differences there would cost much, and fit their intervals to another function.
        if isinstance(f, Differenced) and rise > max(WILD * curvature, noise):
            return rise, None
        if not f.is_finite(trial):
            return math.inf, None
        change = f.gradient(trial) - g
        return (inner(d, change) / 2 if abs(rise) < noise else rise), change

    def _measured(self, point: Point) -> BFGS:
        f = self.f
        scale: Array = made_finite(measure_scales(f, point), f, point, 0.0)
        size = max(abs(f.value(point)), largest(f.gradient(point) * scale) ** 2)
        target = max(LOCAL * size, CLEAR * f.noise(size))
        found = measure_hessian(f, point, scale, Stakes(target, target, size))
        return _regularised(found, scale)


def _regularised(evidence: Evidence, scale: Array) -> BFGS:
    if evidence.factor is not None:
        evidence = with_least_curvature(evidence, LEAST_CURVATURE)
    is_measured = evidence.factor is not None
    return BFGS.from_evidence(evidence, scale) if is_measured else BFGS(scale.size, scale)
