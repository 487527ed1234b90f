"""Proximal Newton steps on a term of a transform (Lee, Sun and Saunders, 2014).

Each minimises g'd + d'Hd / 2 + h(x + d) as one problem, with no prox inside, and is cut back until
the objective falls. H is the Hessian itself: a built-in objective gives it, and that of a plain
function is measured if it proves diagonal. So a linear or quadratic f takes one step.
"""

import math

import numpy as np

from .._core.iterate import Iterate, Iterates
from .._core.plan import Memory, Method, Plan
from .._core.problem import Problem
from .._core.smooth import Differenced, Entries, Point, Smooth
from .._core.term import InexactProx, ModelSolver, OfTransform
from .._core.vectors import CLEAR, ROUNDINGS, Array, coincide, inner, largest
from .._matrices.kkt import CompactHessian
from .._qp.priced import PricedSolver, price_in_steps
from .._solve.lead import DIGITS, Accelerator, Handover
from .._terms.transformed import DEAR_DUAL_STEPS
from .line_search import BACK_FROM_WALL, MAX_TRIALS, SUFFICIENT_DECREASE

PROBE, LONG_PROBE = 1e-5, 0.1  # of each variable's size, or of 1: for gradients, and for values
ALIKE = 1e-2  # relative: two probes that give curvatures so alike have met a diagonal Hessian


class TransformNewton(Accelerator):
    def __init__(self, problem: Problem, solver: ModelSolver, first: CompactHessian) -> None:
        self.problem, self.f, self.h, self.solver = problem, problem.smooth, problem.term, solver
        self.known = problem.start, first

    def iterates(self, start: Handover) -> Iterates:
        f, point, step = self.f, start.point, start.step
        while (H := self._hessian(point)) is not None:
            g, value = f.gradient(point), self.problem.objective(point)
            found = self.solver.solve(H, point.x, g, value)
            x = self._as_output(found.x, H, point)
            slope = g + H.product()(x - point.x)
            end = self._search(point, Point(x), inner(g, x - point.x))
            at = end or point
            if end is None or end.x is x:
                at.plane = found.plane(self.h, x, slope)
            if end is None and at.plane is None:
                return
            yield self._iterate(at, H, slope, found.error, step)
            if end is None or not self.problem.objective(end) < value - f.noise(value):
                return
            point = end

    def _hessian(self, point: Point) -> CompactHessian | None:
        return self.known[1] if point is self.known[0] else hessian_of(self.f, point)

    def _as_output(self, x: Array, H: CompactHessian, point: Point) -> Array:
        """A prox step on the model gives an exact term its exact zeros and ties."""
        if isinstance(self.h, InexactProx):
            return self.h.as_output(x)
        t = 1 / (float(H.whole_diagonal.sum()) or 1.0)
        return self.h.prox(x - t * (self.f.gradient(point) + H.product()(x - point.x)), t)

    def _search(self, point: Point, end: Point, rise: float) -> Point | None:
        """Return a point of the segment where the objective is lower, or at its end no higher."""
        f, h, objective, x = self.f, self.h, self.problem.objective, point.x
        value, move = objective(point), end.x - x
        promised = max(h.value(x) - h.value(end.x) - rise, 0.0)
        share, trial = 1.0, end
        while f.region.excludes(end.x):  # it grows while the model holds out to its edge
            edge = Point(self.problem.box.clip(x + (part := f.reach(move)) * move))
            if not value - objective(edge) > part * promised / 4 > 0:
                share, trial = part, edge
                break
            f.region.follow(edge.x - x)
        for _ in range(MAX_TRIALS):
            least = SUFFICIENT_DECREASE * share * promised - f.noise(value) * (trial is end)
            if value - objective(trial) >= least and f.is_finite(trial):
                return trial
            share *= 0.5 if objective(trial) < value + share * promised else BACK_FROM_WALL
            trial = Point(self.problem.box.clip(x + share * move))
            if share * promised <= f.noise(value) or coincide(trial.x, x):
                break
        return None

    def _iterate(
        self, at: Point, H: CompactHessian, slope: Array, error: float, step: float
    ) -> Iterate:
        diagonal, residual = H.whole_diagonal, self.f.gradient(at) - slope
        stiffest = largest(diagonal)
        step = 1 / stiffest if stiffest else step
        scale = np.where(diagonal > 0, diagonal * step, 1.0) ** -0.5
        left = (
            error + step * inner(residual * scale, residual * scale) / 2 if at.plane else math.inf
        )
        work = self.solver.work
        return Iterate(at, at, residual, step, polished=True, left=left, scale=scale, work=work)


def hessian_of(f: Smooth, point: Point) -> CompactHessian | None:
    if isinstance(f, Entries) and (H := f.whole_hessian(point)) is not None:
        return H
    if isinstance(f, Differenced):
        if not _is_linear(f, point):
            return None
        f.straighten(point)  # along a flat direction, an error in the slopes is followed for ever
        return CompactHessian(np.ones(point.x.size), 0 * point.x)
    x, g, rng = point.x, f.gradient(point), np.random.default_rng(0)
    found: list[Array] = []
    for _ in range(2):
        draws = rng.uniform(0.5, 1.5, x.size) * rng.choice([-1.0, 1.0], x.size)
        probe = f.near(x + f.inward(x, PROBE * np.maximum(np.abs(x), 1) * draws))
        if not f.is_finite(probe):
            return None
        move = np.where(probe.x == x, math.inf, probe.x - x)
        found.append((f.gradient(probe) - g) / move)
        blur = CLEAR * f.precision * np.abs(g / move)
        if (found[-1] < -blur).any() or (
            np.abs(found[0] - found[-1]) > ALIKE * found[0] + blur
        ).any():
            return None
    return CompactHessian(np.ones(x.size), np.maximum(found[0] + found[1], 0) / 2)


def _is_linear(f: Smooth, point: Point) -> bool:
    """Differenced gradients would cost much, and show only their own errors."""
    x, draws = point.x, np.random.default_rng(0).uniform(-1, 1, point.x.size)
    end = f.near(x + f.inward(x, LONG_PROBE * np.maximum(np.abs(x), 1) * draws))
    near, middle, far = map(f.probed_value, (point, f.near((x + end.x) / 2), end))
    size = abs(near) + abs(far) + inner(np.abs(f.gradient(point)), np.abs(x) + np.abs(end.x))
    return abs(far - 2 * middle + near) <= ROUNDINGS * f.precision * size


def transform_newton(method: Method, problem: Problem, plan: Plan) -> Accelerator | None:
    """Return it with the method's solver, unless the Hessian is unknown or that is too dear."""
    f, h = problem.smooth, problem.term
    if (H := hessian_of(f, problem.start)) is None:
        return None
    is_flat = not H.whole_diagonal.any()  # the prox is then the whole problem, at any step
    if method is Method.ENVELOPE:
        assert isinstance(h, InexactProx)
        is_cheap = is_flat or plan.memory is Memory.FULL
        return TransformNewton(problem, h.envelope_solver(), H) if is_cheap else None
    assert isinstance(h, OfTransform) and h.priced_rows is not None
    price = price_in_steps(h.priced_rows, H)
    if price == math.inf or (price > DEAR_DUAL_STEPS and not is_flat):
        return None
    newton = TransformNewton(problem, PricedSolver(h.priced_rows, h.accuracy, price), H)
    if not isinstance(h, InexactProx):  # the loop leads while it would finish for less
        newton.patience = math.ceil(price / h.prox_cost / DIGITS)
    return newton
