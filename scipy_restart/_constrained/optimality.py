"""The test of optimality at a feasible point: the same three checks, along the constraints."""

from __future__ import annotations

import math

import numpy as np

from .._core.outcome import Outcome
from .._core.problem import Evidence, Iterate, Layout, Problem
from .._core.separable import Separable, separable
from .._core.smooth import Convex, Differenced, Point, sharpened
from .._core.vectors import FLAT, Array, inner, scaled_norm2
from .._differences.noise import measure_noise_near
from .._matrices.gram import inverse_root
from .._matrices.kkt import CompactHessian
from .._probes.conjugate_directions import newton_decrement
from .._probes.gradient_check import contradicts_gradient
from .._probes.lanczos import lowest_across_saddle
from .._probes.neighbourhood import BAND, Neighbourhood
from .._probes.second_order import ABOVE_LIMIT, probe_stakes
from .._secants.bfgs import BFGS, DENSE_LIMIT
from .._solve.log import Record
from .._stopping.first_order import OptimalityTest
from .._stopping.limit import Limit
from .._stopping.polyak_lojasiewicz import pl_bound
from .lagrangian import Lagrangian, lagrangian
from .limit import ConstrainedLimit
from .null_space import DifferencedNullSpace, NullSpace, NullSpaceNeighbourhood, projector
from .rows import NEARLY, Rows
from .subproblem import solve_linearised

BOLDEST = 100  # times the objective's size: the most that one direction may promise
OFF_TANGENT = 1e-8  # of the squared length of a move
RETURNED = 0.1  # of the limit: so near the value that a probe led away from, the run is back


class ConstrainedTest(OptimalityTest):
    """An iterate without `curvature` brings its own measure of the decrease that is left."""

    def __init__(self, problem: Problem, record: Record) -> None:
        super().__init__(problem, record)
        assert isinstance(problem.rows, Rows)
        self.rows = problem.rows
        self.limit = ConstrainedLimit(record, self.rows, record.settings.accuracy)
        self.default_limit = ConstrainedLimit(record, self.rows, None)  # it sizes the probes
        self.is_small = problem.size <= DENSE_LIMIT
        self.lower: Point | None = None  # a probe's end that is nearly feasible, and lower
        self.left_at = math.inf  # the value from which the last such probe led away

    @property
    def separable(self) -> Separable:
        assert isinstance(self.problem.term, Separable)
        return self.problem.term

    def lagrangian(self, point: Point) -> Lagrangian:
        return lagrangian(self.problem, self.rows, point)

    def residual_bound(self, point: Point, scale: Array, is_diagonal: bool) -> float:
        """Return the most that the residual of the Lagrangian and the slack can hide."""
        h, x, least = self.separable, point.x, self.least_curvature
        residual = h.residual(x, self.problem.gradient(point))
        least.note(x, residual, scale)
        if is_diagonal:  # then a move that seems flat only shows that the scales have changed
            least.flattest = None
        room = np.where(residual > 0, x - h.lower, h.upper - x)
        return pl_bound(residual, scale, least.mu(scale), room) + self.rows.slack_value(point)

    def certificate(self, point: Point, scale: Array) -> float | None:
        """Return a bound that passes, if the multipliers in hand settle a convex QP."""
        self.rows.resolve(point, scale)
        if not self.rows.is_feasible(point):
            return None
        left = self.residual_bound(point, scale, is_diagonal=True)
        return left if left <= self.limit.at(point, self.problem.objective(point)) else None

    def without_probes(
        self, iterate: Iterate, value: float, limit: float, is_stalled: bool
    ) -> float | None:
        self.lower, curvature = None, iterate.curvature
        if curvature is None or not (curvature.is_exact and self.rows.is_linear):
            return None
        return self.certificate(iterate.point, curvature.latest.scale)

    def decrease_left(self, iterate: Iterate, value: float, is_stalled: bool) -> Evidence:
        f, rows, point, curvature = self.problem.smooth, self.rows, iterate.point, iterate.curvature
        if curvature is None:
            return Evidence(math.inf if iterate.left is None else iterate.left)
        sharpened(f, point)
        rows.sharpen(point)
        if self.is_small:
            return self._in_null_space(
                point, value, curvature.latest, isinstance(f, Differenced) or is_stalled
            )
        B = curvature.hessian()
        step = solve_linearised(f, self.separable, rows, point, B)[1]
        rows.press(point, step.multipliers)
        scale = self.lagrangian(point).measured_scales(B.scale, samples=2)
        curvature.offer(scale)
        if curvature.is_exact and step.is_optimal:
            gain = -self.separable.rise(point.x, step.end, f.gradient(point))[0]
            left = max(step.curvature, 2 * gain - step.curvature) / 2
            return Evidence(left + rows.slack_value(point), scale)
        return Evidence(self.residual_bound(point, scale, curvature.is_diagonal), scale)

    def _in_null_space(
        self, point: Point, value: float, B: CompactHessian, is_rough: bool
    ) -> Evidence:
        """Measure the Newton decrement in every direction that the constraints leave free."""
        whole, h, limit = self.problem.smooth, self.separable, self.default_limit
        # Noise that was measured far off, or along long lines, may have been shape.
        if is_rough or whole.measured_noise.level:
            curvature = probe_stakes(whole, limit, point, value).target / ABOVE_LIMIT
            whole.assume(measure_noise_near(whole, point, B.scale, curvature, h.active(point.x)))
        L, slack = self.lagrangian(point), self.rows.slack_value(point)
        reach = math.sqrt(BAND * probe_stakes(whole, limit, point, value).target)
        f = (DifferencedNullSpace if isinstance(L, Differenced) else NullSpace)(
            L, h, B.scale, reach
        )
        origin, box = f.origin, separable(lower=f.lower, upper=f.upper)
        if not origin.x.size:
            return Evidence(slack)
        Z = f.Z / B.scale[:, None]
        H = Z.T @ B.core @ Z
        scale = np.maximum(H.diagonal(), FLAT * (Z * Z).sum(axis=0)) ** -0.5
        factor = inverse_root(H * scale * scale[:, None], FLAT) * scale
        model = BFGS.from_evidence(Evidence(math.inf, scale, factor=factor), scale)

        # The Lagrangian's noise grows with the multipliers, so it sizes the probes alone.
        along = Limit(Problem(f, box, origin, Layout(origin.x.shape)))
        along.start_value = value + limit.descent(value)
        seen: list[Point] = []
        f.witness = seen.append
        near = NullSpaceNeighbourhood(f, probe_stakes(f, along, origin, value))
        found = newton_decrement(near, box.residual(origin.x, f.gradient(origin)), scale, model)
        left, scales, moves = found.left + slack, np.full(point.x.size, np.inf), None
        if found.scale is not None:
            scales[f.others] = found.scale[: f.others.size]
        if found.factor is not None and len(found.factor):
            # Where f is straight, a step on the measured curvature would have no end.
            most = math.sqrt(BOLDEST * max(abs(value), limit.descent(value), near.target))
            slopes = np.abs(found.factor @ near.orthant.slope)
            moves = found.factor / np.maximum(slopes / most, 1)[:, None] @ f.Z.T
        if seen and near.best_gain > (most := self.limit.at(point, value, scales)):
            lowest = L.under(f.lifted(min(seen, key=f.value)))
            left = max(left, near.best_gain * self._leads_away(point, lowest, most))
        return Evidence(left, scales, factor=moves)

    def _leads_away(self, point: Point, lower: Point, limit: float) -> bool:
        """Offer a lower probe. It is not quite feasible, so it may only have led back here."""
        value, f = self.problem.objective(point), self.problem.smooth
        is_back, self.left_at = abs(value - self.left_at) <= RETURNED * limit, value
        if not is_back and f.is_finite(lower) and self.rows.is_finite(lower):
            self.rows.press(lower, self.rows.multipliers(point))
            self.lower = lower
        return not is_back

    def _is_probed(self, iterate: Iterate) -> bool:
        """Whether the last two checks are made already: in the null space, or by a round."""
        return iterate.scale is None or (self.is_small and iterate.curvature is not None)

    def first_order_gain(self, iterate: Iterate, evidence: Evidence, limit: float) -> float:
        """Return what a short step on the Lagrangian gains."""
        if self._is_probed(iterate):
            return 0.0
        L = self.lagrangian(iterate.point)
        alone = self.problem._replace(smooth=L, start=L.origin, rows=None)
        test = OptimalityTest(alone, Record(alone, self.record.settings.quiet()))
        return test.first_order_gain(iterate._replace(point=L.origin), evidence, limit)

    def saddle_gain(self, iterate: Iterate, evidence: Evidence, limit: float) -> float:
        f, point = self.problem.smooth, iterate.point
        if self._is_probed(iterate) or (isinstance(f, Convex) and self.rows.is_linear):
            return 0.0
        h, L, value = self.separable, self.lagrangian(point), self.problem.objective(point)
        scale = iterate.scale if evidence.scale is None else evidence.scale
        assert scale is not None
        stakes = probe_stakes(L, self.default_limit, point, value)
        near = Neighbourhood(L, L.origin, h.orthant(point.x, L.gradient(L.origin)), h.ridge, stakes)
        free, project = projector(L, h, scale, math.sqrt(BAND * stakes.target))
        for there in lowest_across_saddle(near, h, free, scale, project, self.record.nit):
            move, gain = there.x - point.x, value - L.value(there) - h.value(there.x)
            # Off the tangent space the Lagrangian may curve as it likes.
            across = move - project(move / scale**2)
            if scaled_norm2(across, scale) > OFF_TANGENT * scaled_norm2(move, scale):
                break
            if gain > limit:
                return gain * self._leads_away(point, L.under(there), limit)
        return 0.0

    def last_step(self, iterate: Iterate, evidence: Evidence, limit: float) -> Point | None:
        """Return the end of an SQP step on the measured curvature, if feasible and no worse."""
        f, rows, point = self.problem.smooth, self.rows, iterate.point
        if iterate.curvature is None or not self.is_small:
            return None
        curvature = iterate.curvature
        curvature = curvature if evidence.factor is None else curvature.adopt(evidence.factor)
        step = solve_linearised(f, self.separable, rows, point, curvature.hessian())[1]
        end, weights = Point(step.end), np.abs(rows.multipliers(point))
        if np.array_equal(end.x, point.x):
            return None
        merit, there = (
            self.problem.objective(p) + inner(weights, rows.unmet(p)) for p in (point, end)
        )
        if not (there <= merit + f.noise(merit) + RETURNED**3 * limit and f.is_finite(end)):
            return None
        rows.press(end, step.multipliers)
        return end if rows.is_finite(end) and rows.is_feasible(end) else None

    def runs_away(self, point: Point, scale: Array | None) -> bool:
        return False  # only feasible points along a ray can show that

    def explain_escape(self, point: Point) -> Outcome:
        is_near = (self.rows.violation(point) <= NEARLY * self.rows.size(point)).all()
        is_lower = self.problem.objective(point) < self.limit.start_value
        return Outcome.UNBOUNDED if is_near and is_lower else Outcome.STUCK_ON_CONSTRAINTS

    def explain(self, point: Point) -> Outcome | None:
        return Outcome.WRONG_GRADIENT if contradicts_gradient(self.problem, point) else None
