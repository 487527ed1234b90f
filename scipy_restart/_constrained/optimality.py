"""The test of optimality at a feasible point: the same three checks, along the constraints."""

import math

import numpy as np

from .._core.iterate import Evidence, Iterate
from .._core.outcome import Outcome
from .._core.plan import Probes
from .._core.problem import Layout, Problem
from .._core.separable import separable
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
from .._secants.bfgs import BFGS
from .._stopping.first_order import FirstOrderTest, gain_at, short_step
from .._stopping.limit import Limit
from .._stopping.verdicts import Exam, Findings
from .conditions import Conditions, ConstrainedLimit
from .null_space import DifferencedNullSpace, NullSpace, NullSpaceNeighbourhood, projector
from .rows import NEARLY
from .subproblem import solve_linearised

BOLDEST = 100  # times the objective's size: the most that one direction may promise
OFF_TANGENT = 1e-8  # of the squared length of a move
BEATEN = 1e3  # times the limit and what a slight violation gains: then it is another valley
RETURNED = 0.1  # of the limit: so near the value that a probe led away from, the run is back


class ConstrainedTest(FirstOrderTest):
    """An iterate without `curvature` brings its own measure of the decrease that is left."""

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions.problem, conditions.plan, conditions.log)
        self.conditions, self.rows = conditions, conditions.rows
        self.limit, self.least_curvature = conditions.limit, conditions.least_curvature
        self.default_limit = ConstrainedLimit(self.problem, self.rows, self.log, None)  # for probes
        self.is_small = self.plan.probes is Probes.ALWAYS
        self.lower: Point | None = None  # a probe's end that is nearly feasible, and lower
        self.has_looked_for_noise = False
        self.left_at = math.inf  # the value from which the last such probe led away

    def examine(self, exam: Exam) -> tuple[Evidence, float]:
        self.lower, rows = None, self.rows
        is_due = exam.is_stalled or (rows.is_differenced and not self.has_looked_for_noise)
        self.has_looked_for_noise |= is_due
        if is_due and rows.finds_noise(exam.point, self.problem.box):
            return Evidence(math.inf), 0.0  # the multipliers rest on a Jacobian that was noise
        evidence, limit = super().examine(exam)
        return evidence._replace(lower=self.lower), limit

    def has_lower(self, found: Findings, value: float) -> bool:
        """What a slight violation gains does not count."""
        if not super().has_lower(found, value):
            return False
        rows, best, last = self.rows, found.best, self.log.last
        margin = max(self.problem.objective(last) - value, 0)
        weights = np.abs(rows.multipliers(best)) + np.abs(rows.multipliers(last))
        return found.least + BEATEN * (inner(weights, rows.violation(best)) + margin) < value

    def without_probes(self, exam: Exam, limit: float) -> float | None:
        curvature = exam.iterate.curvature
        if curvature is None or not (curvature.is_exact and self.rows.is_linear):
            return None
        return self.conditions.certificate(exam.point, curvature.latest.scale)

    def decrease_left(self, exam: Exam) -> Evidence:
        iterate, point, value, is_stalled, _ = exam
        f, rows, curvature = self.problem.smooth, self.rows, iterate.curvature
        if curvature is None:
            return Evidence(math.inf if iterate.left is None else iterate.left)
        sharpened(f, point)
        rows.sharpen(point)
        if self.is_small:
            is_rough = is_stalled or isinstance(f, Differenced)
            return self._in_null_space(point, value, curvature.latest, is_rough)
        B = curvature.hessian()
        step = solve_linearised(f, self.conditions.separable, rows, point, B)[1]
        rows.press(point, step.multipliers)
        scale = self.conditions.lagrangian(point).measured_scales(B.scale, samples=2)
        if curvature.is_exact and step.is_optimal:
            gain = -self.conditions.separable.rise(point.x, step.end, f.gradient(point))[0]
            left = max(step.curvature, 2 * gain - step.curvature) / 2
            return Evidence(left + rows.slack_value(point), scale)
        bound = self.conditions.residual_bound(point, scale, curvature.is_diagonal)
        return Evidence(bound, scale, hidden=bound - rows.slack_value(point))

    def _in_null_space(
        self, point: Point, value: float, B: CompactHessian, is_rough: bool
    ) -> Evidence:
        """Measure the Newton decrement in every direction that the constraints leave free."""
        whole, h, limit = self.problem.smooth, self.conditions.separable, self.default_limit
        # Noise that was measured far off, or along long lines, may have been shape.
        if is_rough or whole.measured_noise.level:
            curvature = probe_stakes(whole, limit, point, value).target / ABOVE_LIMIT
            whole.assume(measure_noise_near(whole, point, B.scale, curvature, h.active(point.x)))
        L, slack = self.conditions.lagrangian(point), self.rows.slack_value(point)
        reach = math.sqrt(BAND * probe_stakes(whole, limit, point, value).target)
        kind = DifferencedNullSpace if isinstance(L, Differenced) else NullSpace
        f = kind(L, h, B.scale, reach)
        origin, box = f.origin, separable(lower=f.lower, upper=f.upper)
        if not origin.x.size:
            return Evidence(slack, is_definite=True)
        Z = f.Z / B.scale[:, None]
        H = Z.T @ B.core @ Z
        scale = np.maximum(H.diagonal(), FLAT * (Z * Z).sum(axis=0)) ** -0.5
        factor = inverse_root(H * scale * scale[:, None], FLAT) * scale
        model = BFGS.from_evidence(Evidence(math.inf, scale, factor=factor), scale)

        # The Lagrangian's noise grows with the multipliers, so it sizes the probes alone.
        along = Limit(Problem(f, box, origin, Layout(origin.x.shape)), value + limit.descent(value))
        seen: list[Point] = []
        near = NullSpaceNeighbourhood(f, probe_stakes(f, along, origin, value), seen.append)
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
        return Evidence(left, scales, factor=moves, is_definite=found.is_definite)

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

    def first_order_gain(self, exam: Exam, evidence: Evidence, limit: float) -> float:
        """Return what a short step on the Lagrangian gains."""
        if self._is_probed(exam.iterate):
            return 0.0
        L, h = self.conditions.lagrangian(exam.point), self.problem.term
        alone = self.problem._replace(smooth=L, start=L.origin, rows=None)
        if not 0 < (t := short_step(alone, L.origin, limit)) < math.inf:
            return 0.0
        return gain_at(alone, L.origin, Point(h.prox(L.gradient_step(L.origin, t), t)))

    def saddle_gain(self, exam: Exam, evidence: Evidence, limit: float) -> float:
        f, iterate, point = self.problem.smooth, exam.iterate, exam.point
        if self._is_probed(iterate) or (isinstance(f, Convex) and self.rows.is_linear):
            return 0.0
        h, L, value = self.conditions.separable, self.conditions.lagrangian(point), exam.value
        scale = iterate.scale if evidence.scale is None else evidence.scale
        assert scale is not None
        stakes = probe_stakes(L, self.default_limit, point, value)
        near = Neighbourhood(L, L.origin, h.orthant(point.x, L.gradient(L.origin)), h.ridge, stakes)
        free, project = projector(L, h, scale, math.sqrt(BAND * stakes.target))
        for there in lowest_across_saddle(near, h, free, scale, project, self.log.nit):
            move, gain = there.x - point.x, value - L.value(there) - h.value(there.x)
            # Off the tangent space the Lagrangian may curve as it likes.
            across = move - project(move / scale**2)
            if scaled_norm2(across, scale) > OFF_TANGENT * scaled_norm2(move, scale):
                break
            if gain > limit:
                return gain * self._leads_away(point, L.under(there), limit)
        return 0.0

    def last_step(self, exam: Exam, evidence: Evidence, limit: float) -> Point | None:
        """Return the end of an SQP step on the measured curvature, if feasible and no worse."""
        f, rows, iterate, point = self.problem.smooth, self.rows, exam.iterate, exam.point
        if iterate.curvature is None or not self.is_small:
            return None
        curvature = iterate.curvature
        curvature = curvature if evidence.factor is None else curvature.adopt(evidence.factor)
        step = solve_linearised(f, self.conditions.separable, rows, point, curvature.hessian())[1]
        end, weights = Point(step.end), np.abs(rows.multipliers(point))
        if np.array_equal(end.x, point.x):
            return None
        objective = self.problem.objective
        merit, there = (objective(p) + inner(weights, rows.unmet(p)) for p in (point, end))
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
