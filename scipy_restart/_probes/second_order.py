"""The evidence that measured curvature adds: the Newton decrement, and saddles.

Near a minimum, the decrease that is left is g' inv(H) g / 2 on the free variables (Boyd and
Vandenberghe, Convex Optimization, section 9.5). It is measured in every direction where the plan
affords that, and else in part, with a bound for the rest. With a term that is not separable, it is
the gain of the measured model plus that term.
"""

import math

from .._core.arrays import clip, count, filled, is_array, is_single, maximum, some, where
from .._core.iterate import Evidence, Iterate, Secants
from .._core.outcome import Outcome
from .._core.plan import Probes, is_few
from .._core.separable import Separable, Zero
from .._core.smooth import BuiltIn, Convex, Differenced, Point, Smooth
from .._core.term import InexactProx, Orthant, Valueless
from .._core.vectors import EPS, FLAT, ROUNDINGS, Array, Product, inner, largest
from .._differences.noise import measure_noise_near
from .._qp.subproblem import INEXACT, SubproblemSolver
from .._secants.bfgs import BFGS
from .._stopping.first_order import FirstOrderTest
from .._stopping.limit import VANISHED_LIMIT, Limit
from .._stopping.verdicts import Exam
from .conjugate_directions import measure_hessian, newton_decrement
from .equilibration import FIRST_REACH, made_finite, measure_scales
from .gradient_check import contradicts_gradient
from .lanczos import lowest_across_saddle
from .neighbourhood import BAND, Neighbourhood, Stakes
from .newton_cg import bounded_decrement

ABOVE_LIMIT = 10  # a probe's s'Hs; at a kink a good share of it seems left, so the test fails
CURVATURE_OVER_NOISE = 1e1, 1e3  # the range of a probe's s'Hs, where only values show curvature
BELOW_VANISHED = 1e-9  # of the limit, where that is far above f: x^4 is a parabola only nearby
NEARBY = 1e5  # times the limit: within so little of the minimum, curvature changes by about 1%
ASTRAY = 0.2  # of the decrease: how far the run may have strayed from the measured step
CONFIRMED = 1e-3  # what a Newton step leaves of the decrease, if the curvatures are right
FEWEST_PRODUCTS = 20  # that conjugate gradients may take, however short the run
MODEL_STEPS = 150  # plain steps' worth, likewise, for minimising a measured model


class SecondOrderTest(FirstOrderTest):
    model: Secants | None = None  # as last measured, for iterators that have none
    scale: Array | None = None  # likewise
    has_stalled = False
    noise_scale: Array | None = None  # in which noise in the gradient is weighed
    definite: tuple[Point, Evidence] | None = None  # the last evidence, if it was that

    def will_measure(self, iterate: Iterate) -> bool:
        return super().will_measure(iterate) or self._is_affordable(iterate)

    def explain(self, point: Point) -> Outcome | None:
        return Outcome.WRONG_GRADIENT if contradicts_gradient(self.problem, point) else None

    def decrease_left(self, exam: Exam) -> Evidence:
        f, (_, point, value, is_stalled, found) = self.problem.smooth, exam
        if known := self._recall(exam):
            return known
        is_dear = not self.plan.tests_are_cheap
        if is_dear and (known := self._at_zero(exam)):
            return known
        # Where probes are many, noise is looked for before they are spent.
        is_noisy = isinstance(f, Differenced) or f.measured_noise.size > 0
        if is_noisy := is_noisy or (is_dear and is_stalled and not isinstance(f, Convex)):
            self._measure_noise(exam)
            if is_dear and (known := self._at_zero(exam)):
                return known
        evidence = self._measure(exam)
        limit = self.limit.at(point, value, evidence.scale)
        has_failed = max(evidence.left, value - found.least) > limit
        is_suspect = evidence.left == math.inf or (has_failed and (is_stalled or evidence.is_rough))
        if is_suspect and not is_noisy and self._measure_noise(exam):
            evidence = self._measure(exam)
        return evidence if evidence.left <= limit else self._at_zero(exam) or evidence

    def saddle_gain(self, exam: Exam, evidence: Evidence, limit: float) -> float:
        f, h, point = self.problem.smooth, self.problem.term, exam.point
        # Curvatures of 0 may hide a summit, but not one that steps have led down to.
        is_bowl = isinstance(f, Convex) or (self.log.nit and f.curves_upwards(point))
        if evidence.is_definite or is_bowl or isinstance(h, Valueless):
            return 0.0
        near, scale, lowest, model = self._neighbourhood(exam), evidence.scale, exam.value, None
        if scale is None or not largest(scale) < math.inf:
            scale = self._measured_scale(exam.iterate)
        if isinstance(h, Separable):  # weakly active variables count as free
            is_weak = (near.orthant.slope * scale) ** 2 <= BAND * near.target
            free = (~h.active(point.x) | is_weak) & (h.lower < h.upper)
            # The model resolves stiff directions that the diagonal cannot, but may hide flat ones.
            model = None if self.plan.tests_are_cheap else exam.iterate.model
        else:
            free, scale = scale > 0, h.metric(scale)
        solve = _preconditioner(scale, model, free)
        for there in lowest_across_saddle(near, h, free, scale, solve, self.log.nit):
            lowest = self.problem.objective(there)
            if exam.value - lowest > limit:
                exam.found.offer(there)
        return exam.value - lowest

    def _at_zero(self, exam: Exam) -> Evidence | None:
        """Return a bound that passes, if f has vanished.

        On a tail, or at a singular minimum, probes reach far beyond where f is a parabola.
        """
        point, value, limit = exam.point, exam.value, self.last_resort(exam)
        if not (limit or self.limit.vanished(point, value, self._known_scale(exam.iterate))):
            return None
        scale = self._measured_scale(exam.iterate)
        if self.limit.vanished(point, value, scale):
            limit = max(limit, self.limit.at(point, value, scale))
        bound = self.bound(exam.iterate, scale, 1 / VANISHED_LIMIT)
        return Evidence(bound, scale) if bound <= limit else None

    def _is_affordable(self, iterate: Iterate, is_stalled: bool = False) -> bool:
        """Tell whether a probe in every direction costs no more than the run has so far."""
        f, h, plan = self.problem.smooth, self.problem.term, self.plan
        if plan.probes is not Probes.IF_CHEAP:
            return plan.probes is Probes.ALWAYS
        is_separable = isinstance(h, Separable)
        free = plan.size - count(h.active(iterate.point.x)) if is_separable else plan.size
        is_guided = is_separable and iterate.model is not None and iterate.model.is_dense
        cost = isinstance(f, Differenced) / 2  # values need a probe for each pair
        return plan.affords_probes(free, cost, is_guided, f.nfev, is_stalled)

    def _measure(self, exam: Exam) -> Evidence:
        f, h, iterate, plan = self.problem.smooth, self.problem.term, exam.iterate, self.plan
        is_affordable = self._is_affordable(iterate, exam.is_stalled)
        if not isinstance(h, Separable):
            return self._with_any_term(exam, is_affordable)
        # Further steps gain as much as conjugate gradients would, and hold fewer vectors.
        is_loop = isinstance(f, Convex) and not (plan.awaits_gap or iterate.model)
        if (is_loop or not plan.solves_for_step) and not exam.is_stalled:
            return self._with_any_term(exam, is_affordable=False)
        residual = h.residual(exam.point.x, f.gradient(exam.point))
        free = ~h.active(exam.point.x) | (residual != 0)
        evidence = self._in_part(exam, free, is_affordable) or self._in_full(exam, residual, free)
        return self._ended(evidence, exam.point)

    def _in_part(self, exam: Exam, free: Array, is_affordable: bool) -> Evidence | None:
        """Conjugate gradients often settle it in far fewer probes than there are directions."""
        f, (iterate, point, value, is_stalled, found) = self.problem.smooth, exam
        size, wants_step = count(free), self.plan.settings.polish
        is_dearer = not isinstance(f, BuiltIn) and (is_few(size) or isinstance(f, Differenced))
        if is_affordable and is_dearer:
            return None
        near, scale = self._neighbourhood(exam), self._measured_scale(iterate)
        goal = self.limit.at(point, value, scale)
        is_strict = is_affordable and not self.limit.vanished(point, value, scale)
        evidence = bounded_decrement(
            near,
            free,
            scale,
            _preconditioner(scale, iterate.model or self.model, free),
            mu=FLAT if is_strict else self.mu(point, value, scale),
            goal=goal,
            budget=size // 2 if is_affordable else max(FEWEST_PRODUCTS, self.log.nit // 4),
            wants_step=wants_step,
            keep=found.pairs.append,
        )
        if evidence.left <= goal:  # on the longest vectors, more digits are not worth a step
            return evidence if self.plan.solves_for_step else evidence._replace(step=None)
        step = evidence.step
        has_step = step is not None and -inner(near.orthant.slope, step) > 2 * goal
        is_enough = has_step and wants_step and not is_stalled
        return evidence if is_enough or not is_affordable else None

    def _in_full(self, exam: Exam, residual: Array, free: Array) -> Evidence:
        iterate, near = exam.iterate, self._neighbourhood(exam)
        guess = self._guessed_scale(iterate, near.target)
        evidence = newton_decrement(near, residual, guess, iterate.model or self.model)
        goal = self.limit.at(exam.point, exam.value, evidence.scale)
        if evidence.left <= goal and not near.explains(residual, count(free) * goal):
            # The directions were so badly scaled that rounding took some variables out of them.
            near = self._neighbourhood(exam)
            evidence = newton_decrement(near, residual, self._measured_scale(iterate), None)
        # By values, a run that stalls may be at a kink, where differences say nothing.
        self.has_stalled |= exam.is_stalled and isinstance(near.f, Differenced)
        is_lasting = evidence.is_definite and not self.has_stalled
        self.definite = (exam.point, evidence) if is_lasting else None
        if iterate.model is None and evidence.factor is not None:
            self.model = BFGS.from_evidence(evidence, guess)
        return evidence._replace(left=max(evidence.left, near.best_gain))

    def _with_any_term(self, exam: Exam, is_affordable: bool) -> Evidence:
        """Go by a subgradient, unless that fails and a model of f can be measured."""
        iterate, point, value, is_stalled, _ = exam
        scale = self._measured_scale(iterate)
        limit, mu = self.limit.at(point, value, scale), self.mu(point, value, scale)
        bound = Evidence(self.bound(iterate, scale, mu), scale)
        # A residual that rounding x would cause is all that single precision can reach.
        is_at_end, resolution = is_stalled and is_single(point.x), self.limit.resolution
        if is_at_end and self.bound(iterate, scale, ROUNDINGS) <= resolution(point, scale):
            return bound._replace(left=min(bound.left, limit))
        if not is_affordable or self.bound(iterate, scale) <= limit:
            return bound._replace(hidden=bound.left)
        return self._on_model(exam, scale, bound.left, limit) or bound

    def _on_model(self, exam: Exam, scale: Array, bound: float, limit: float) -> Evidence | None:
        """Minimise the measured model of f plus the term."""
        f, h, point = self.problem.smooth, self.problem.term, exam.point
        stakes, g = probe_stakes(f, self.limit, point, exam.value, scale), f.gradient(point)
        found = measure_hessian(f, point, scale, stakes, exam.iterate.model)
        if found.factor is None:
            return None
        goal, budget = INEXACT * limit, max(f.nfev, MODEL_STEPS) * h.prox_cost
        end, curvature, excess, _ = SubproblemSolver(h).solve(
            found.factor, point.x, g, goal, budget
        )
        rise, cancelled = h.rise(point.x, end, g)
        gain = -rise - curvature / 2 - ROUNDINGS * EPS * cancelled
        gain = max(0.0 if isinstance(h, Valueless) else gain, curvature / 2)
        # A model that cannot be minimised closely enough has only its gain to tell.
        left = max(gain, min(gain + excess, bound))
        hidden = (left - gain) * isinstance(h, InexactProx)
        return found._replace(left=left, scale=scale, step=end - point.x, end=end, hidden=hidden)

    def _recall(self, exam: Exam) -> Evidence | None:
        """Return the last measurement's verdict on a point so close that it still holds."""
        if self.definite is None:
            return None
        f, h, point = self.problem.smooth, self.problem.term, exam.point
        (measured_at, old), residual = self.definite, h.residual(point.x, f.gradient(point), 1.0)
        assert old.factor is not None
        limit, slopes = self.limit.at(point, exam.value, old.scale), old.factor @ residual
        left = float(slopes.dot(slopes)) / 2
        # The fall in what is left bears out the curvatures, and so that the step was short.
        # A limit that noise has raised says nothing of how far curvature holds.
        exact = self.limit.wanted(point, exam.value) if f.measured_noise.level else limit
        is_close = left <= min(limit, CONFIRMED * old.left) and old.left <= NEARBY * exact
        is_close |= old.left <= BAND * limit and left <= ASTRAY * limit  # shorter than the probes
        if not is_close or self.has_lower(exam.found, exam.value - limit):
            return None
        if self.problem.objective(measured_at) - exam.value < old.left / 2 - 2 * limit:
            return None  # the fall that was measured has not come, as at a kink
        change = f.gradient(point) - f.gradient(measured_at)
        if not abs((point.x - measured_at.x - old.step).dot(change)) <= ASTRAY * old.left:
            return None
        if not isinstance(h, Zero):
            active = h.active(point.x)
            if some((active != h.active(measured_at.x)) | active & (residual != 0)):
                return None
        return self._ended(old._replace(left=left, step=-slopes @ old.factor), point)

    def _ended(self, evidence: Evidence, point: Point) -> Evidence:
        if evidence.step is None:
            return evidence
        end = point.x + evidence.step
        end = end if isinstance(self.problem.term, Zero) else clip(end, *self._orthant(point)[1:])
        return evidence._replace(end=end)

    def _orthant(self, point: Point) -> Orthant:
        f, h = self.problem.smooth, self.problem.term
        g = f.gradient(point)
        return h.orthant(point.x, g) if isinstance(h, Separable) else Orthant(g, f.lower, f.upper)

    def _neighbourhood(self, exam: Exam) -> Neighbourhood:
        f, h, point = self.problem.smooth, self.problem.term, exam.point
        stakes = probe_stakes(f, self.limit, point, exam.value, self.noise_scale)
        return Neighbourhood(f, point, self._orthant(point), h.ridge, stakes, exam.found.see)

    def _known_scale(self, iterate: Iterate) -> Array | None:
        x, model = iterate.point.x, iterate.model or self.model
        if model is not None:
            return model.scale * filled(x, 1.0)
        if self.scale is not None or not self.log.nit:
            return self.scale
        scale = filled(x, 1.0) if iterate.scale is None else iterate.scale
        return math.sqrt(iterate.step) * scale

    def _guessed_scale(self, iterate: Iterate, target: float) -> Array:
        f, point = self.problem.smooth, iterate.point
        scale = f.scales(point) if isinstance(f, Differenced) else None
        if scale is None and (known := self._known_scale(iterate)) is not None:
            return known
        sizes = maximum(abs(point.x), 1.0) / math.sqrt(target)
        return FIRST_REACH * sizes if scale is None else where(scale < math.inf, scale, sizes)

    def _measured_scale(self, iterate: Iterate) -> Array:
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        guess = self._known_scale(iterate)
        if point.scale is None:
            point.scale = measure_scales(f, point, guess, samples=2)
        # An iterative term's curvature is a guess, and no test may rest on one.
        curvature = 0.0 if isinstance(h, InexactProx) else h.curvature(point.x, f.gradient(point))
        self.scale = made_finite(point.scale, f, point, curvature)
        return self.scale

    def _measure_noise(self, exam: Exam) -> bool:
        f, (iterate, point, value, _, _) = self.problem.smooth, exam
        target = probe_stakes(f, self.limit, point, value).target / ABOVE_LIMIT
        scale, active = self._guessed_scale(iterate, target), self.problem.term.active(point.x)
        noise = measure_noise_near(f, point, scale, target, active)
        self.noise_scale = scale if is_array(noise.slopes) else None
        return f.assume(noise)


def _preconditioner(scale: Array, model: Secants | None, free: Array) -> Product:
    return (lambda r: r * scale * scale) if model is None else model.solver(free)


def probe_stakes(
    f: Smooth, limit: Limit, point: Point, value: float, scale: Array | None = None
) -> Stakes:
    """Size probes to be long enough to show curvature, and to cross a kink."""
    wanted, descent = limit.wanted(point, value), limit.descent(value)
    hidden = limit.noise(point, value, scale)
    target = ABOVE_LIMIT * max(wanted * (BELOW_VANISHED if wanted > abs(value) else 1), hidden)
    if isinstance(f, Differenced) and (noise := f.noise(value)):
        # Longer probes would feel the third derivative.
        ratio = math.sqrt(min(abs(value), descent) / noise)
        low, high = CURVATURE_OVER_NOISE
        target = max(target, noise * min(max(ratio, low), high))
    # At a start where f is 0, nothing tells its scale but its slope.
    if not target:
        reach = FIRST_REACH * max(largest(point.x), 1)
        target = FIRST_REACH * reach * largest(f.gradient(point)) or 1e-30
    return Stakes(target, max(wanted, hidden), abs(value))
