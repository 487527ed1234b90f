"""The test of optimality, with the evidence that measured curvature adds."""

from __future__ import annotations

import math

import numpy as np

from .._core.arrays import clip, count, filled, is_single, maximum, some, where
from .._core.outcome import Outcome
from .._core.problem import Evidence, Iterate, Problem, Secants
from .._core.separable import Separable, Zero
from .._core.smooth import Convex, Differenced, Point, Smooth
from .._core.term import InexactProx, Orthant, Valueless
from .._core.vectors import EPS, FLAT, ROUNDINGS, Array, Product, inner, largest
from .._differences.noise import measure_noise_near
from .._qp.subproblem import INEXACT, SubproblemSolver
from .._secants.bfgs import BFGS, DENSE_LIMIT
from .._secants.lbfgs import LARGE
from .._solve.lead import FIRST_TURN
from .._solve.log import Record
from .._stopping.first_order import OptimalityTest
from .._stopping.limit import VANISHED_LIMIT, Limit
from .._stopping.schedule import FEW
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
ARITHMETIC = 30_000  # entries of the conjugate directions that cost a probe as much as a cheap f
UNGUIDED = 2  # probes for each direction, unless a full model makes them nearly conjugate
MOST_MEASURED = 2000  # variables; the directions are held as a dense matrix


class SecondOrderTest(OptimalityTest):
    def __init__(self, problem: Problem, record: Record) -> None:
        super().__init__(problem, record)
        self.model: Secants | None = None  # as last measured, for iterators that have none
        self.scale: Array | None = None  # likewise
        self.vetted = math.inf  # the objective where a model last found no gain, but no proof
        self.definite: tuple[Point, Evidence] | None = None  # the last evidence, if it was that

    def will_measure(self, iterate: Iterate) -> bool:
        return super().will_measure(iterate) or self._is_affordable(iterate)

    def explain(self, point: Point) -> Outcome | None:
        return Outcome.WRONG_GRADIENT if contradicts_gradient(self.problem, point) else None

    def decrease_left(self, iterate: Iterate, value: float, is_stalled: bool) -> Evidence:
        f, point = self.problem.smooth, iterate.point
        given = iterate, value, is_stalled
        if known := self._recall(point, value) or (
            self.problem.size > FEW and self._at_zero(*given)
        ):
            return known
        is_noisy = isinstance(f, Differenced) or f.measured_noise.size > 0
        if is_noisy:
            self._measure_noise(iterate, value)
        evidence = self._measure(*given)
        limit = self.limit.at(point, value, evidence.scale)
        is_suspect = evidence.left == math.inf or (
            (is_stalled or evidence.is_rough)
            and max(evidence.left, value - self.record.least) > limit
        )
        if is_suspect and not is_noisy and self._measure_noise(iterate, value):
            evidence = self._measure(*given)
        return evidence if evidence.left <= limit else self._at_zero(*given) or evidence

    def _at_zero(self, iterate: Iterate, value: float, is_stalled: bool) -> Evidence | None:
        """Return a bound that passes, if f has vanished.

        On a tail, or at a singular minimum, probes reach far beyond where f is a parabola.
        """
        point, polish = iterate.point, self.record.settings.polish
        limit = self.limit.last_resort(value) if is_stalled and polish else 0.0
        if not (limit or self.limit.vanished(point, value, None)):
            return None
        scale = self._measured_scale(iterate)
        if self.limit.vanished(point, value, scale):
            limit = max(limit, self.limit.at(point, value, scale))
        bound = self.bound(iterate, scale, 1 / VANISHED_LIMIT)
        return Evidence(bound, scale) if bound <= limit else None

    def saddle_gain(self, iterate: Iterate, evidence: Evidence, limit: float) -> float:
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        if isinstance(f, Convex) or evidence.is_definite or isinstance(h, Valueless):
            return 0.0
        value = lowest = self.problem.objective(point)
        near, scale = self._neighbourhood(point, value), evidence.scale
        if scale is None or not largest(scale) < math.inf:
            scale = self._measured_scale(iterate)
        if isinstance(h, Separable):  # weakly active variables count as free
            is_weak = (near.orthant.slope * scale) ** 2 <= BAND * near.target
            free = (~h.active(point.x) | is_weak) & (h.lower < h.upper)
        else:
            free, scale = scale > 0, h.metric(scale)
        # The model resolves stiff directions that the diagonal cannot, but may hide flat ones.
        model = iterate.model if isinstance(h, Separable) and self.problem.size > FEW else None
        solve = _preconditioner(scale, model, free)
        for there in lowest_across_saddle(near, h, free, scale, solve, self.record.nit):
            lowest = self.problem.objective(there)
            if value - lowest > limit:
                self.record.offer(there)
        return value - lowest

    def _is_affordable(self, iterate: Iterate, is_stalled: bool = False) -> bool:
        """Tell whether a probe in every direction costs no more than the run has so far."""
        f, h, x = self.problem.smooth, self.problem.term, iterate.point.x
        if self.problem.layout.native is not None:  # the directions are a matrix of NumPy's
            return False
        if x.size <= FEW or x.size > (MOST_MEASURED if isinstance(h, Separable) else DENSE_LIMIT):
            return x.size <= FEW
        k = x.size - np.count_nonzero(h.active(x)) * isinstance(h, Separable)
        cost = k * (1 + k * x.size / ARITHMETIC + k / 2 * isinstance(f, Differenced))
        cost *= (
            1 if isinstance(h, Separable) and iterate.model and iterate.model.is_dense else UNGUIDED
        )
        return bool(k <= FEW or cost <= f.nfev or (is_stalled and k <= DENSE_LIMIT))

    def _measure(self, iterate: Iterate, value: float, is_stalled: bool) -> Evidence:
        h, is_affordable = self.problem.term, self._is_affordable(iterate, is_stalled)
        # Further steps gain as much as conjugate gradients would, and hold fewer vectors.
        is_loop = isinstance(self.problem.smooth, Convex) and not (self.awaits_gap or iterate.model)
        if not isinstance(h, Separable) or (
            (is_loop or self.problem.size > LARGE) and not is_stalled
        ):
            return self._with_any_term(iterate, value, is_affordable, is_stalled)
        evidence = self._on_orthant(h, iterate, value, is_affordable, is_stalled)
        return self._ended(evidence, iterate.point)

    def _on_orthant(
        self, h: Separable, iterate: Iterate, value: float, is_affordable: bool, is_stalled: bool
    ) -> Evidence:
        f, point, model = self.problem.smooth, iterate.point, iterate.model or self.model
        free = ~h.active(point.x) | (h.residual(point.x, f.gradient(point)) != 0)
        size, wants_step = count(free), self.record.settings.polish
        if (
            not is_affordable
            or isinstance(f, Convex)
            or (size > FEW and not isinstance(f, Differenced))
        ):
            # Conjugate gradients often settle it in far fewer probes than there are directions.
            near, scale = self._neighbourhood(point, value), self._measured_scale(iterate)
            goal = self.limit.at(point, value, scale)
            is_strict = is_affordable and not self.limit.vanished(point, value, scale)
            evidence = bounded_decrement(
                near,
                free,
                scale,
                _preconditioner(scale, model, free),
                mu=FLAT if is_strict else self.mu(point, value, scale),
                goal=goal,
                budget=size // 2 if is_affordable else max(FEW, self.record.nit // 4),
                wants_step=wants_step,
                keep=self.record.pairs.append,
            )
            step = evidence.step
            has_step = step is not None and -inner(near.orthant.slope, step) > 2 * goal
            is_enough = evidence.left <= goal or (has_step and wants_step and not is_stalled)
            if evidence.left <= goal and self.problem.size > LARGE:  # digits are not worth vectors
                return evidence._replace(step=None)
            if is_enough or not is_affordable:
                return evidence
        near, residual = self._neighbourhood(point, value), h.residual(point.x, f.gradient(point))
        guess = self._guessed_scale(iterate, near.target)
        evidence = newton_decrement(near, residual, guess, model)
        goal = self.limit.at(point, value, evidence.scale)
        if evidence.left <= goal and not near.explains(residual, size * goal):
            # The directions were so badly scaled that rounding took some variables out of them.
            near = self._neighbourhood(point, value)
            evidence = newton_decrement(near, residual, self._measured_scale(iterate), None)
        self.definite = (point, evidence) if evidence.is_definite else None
        if iterate.model is None and evidence.factor is not None:
            self.model = BFGS.from_evidence(evidence, guess)
        return evidence._replace(left=max(evidence.left, near.best_gain))

    def _with_any_term(
        self, iterate: Iterate, value: float, is_affordable: bool, is_stalled: bool
    ) -> Evidence:
        """Minimise the measured model of f plus the term, or else go by a subgradient."""
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        scale = self._measured_scale(iterate)
        limit, mu = self.limit.at(point, value, scale), self.mu(point, value, scale)
        bound = Evidence(self.bound(iterate, scale, mu), scale)
        is_affordable &= not isinstance(h, Separable)
        # A residual that rounding x would cause is all that single precision can reach.
        if (
            is_single(point.x)
            and is_stalled
            and self.bound(iterate, scale, ROUNDINGS) <= self.limit.resolution(point, scale)
        ):
            return bound._replace(left=min(bound.left, limit))
        is_vetted = self.vetted - value <= limit and not is_stalled
        if not is_affordable or is_vetted or self.bound(iterate, scale) <= limit:
            return bound
        stakes, g = probe_stakes(f, self.limit, point, value), f.gradient(point)
        found = measure_hessian(f, point, scale, stakes, iterate.model)
        if found.factor is None:
            return bound
        goal, budget = INEXACT * limit, max(f.nfev, FIRST_TURN) * h.prox_cost
        end, curvature, excess = SubproblemSolver(h).solve(found.factor, point.x, g, goal, budget)
        rise, cancelled = h.rise(point.x, end, g)
        gain = (
            -rise - curvature / 2 - ROUNDINGS * EPS * cancelled
            if not isinstance(h, Valueless)
            else 0.0
        )
        gain = max(gain, curvature / 2)
        # A model that cannot be minimised closely enough has only its gain to tell.
        left = max(gain, min(gain + excess, bound.left))
        self.vetted = value if gain <= limit < excess else math.inf
        return found._replace(left=left, scale=scale, step=end - point.x, end=end)

    def _recall(self, point: Point, value: float) -> Evidence | None:
        """Return the last measurement's verdict on a point so close that it still holds."""
        if self.definite is None:
            return None
        f, h = self.problem.smooth, self.problem.term
        (measured_at, old), residual = self.definite, h.residual(point.x, f.gradient(point), 1.0)
        assert old.factor is not None
        limit, active = self.limit.at(point, value, old.scale), h.active(point.x)
        slopes = old.factor @ residual
        left = float(slopes.dot(slopes)) / 2
        # The fall in what is left bears out the curvatures, and so that the step was short.
        is_close = left <= min(limit, CONFIRMED * old.left) and old.left <= NEARBY * limit
        is_close |= old.left <= BAND * limit and left <= ASTRAY * limit  # shorter than the probes
        change = f.gradient(point) - f.gradient(measured_at)
        is_close &= abs((point.x - measured_at.x - old.step).dot(change)) <= ASTRAY * old.left
        is_alike = isinstance(h, Zero) or not some(
            (active != h.active(measured_at.x)) | active & (residual != 0)
        )
        if not (is_close and is_alike) or self.record.has_lower(value - limit):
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

    def _neighbourhood(self, point: Point, value: float) -> Neighbourhood:
        f, stakes = self.problem.smooth, probe_stakes(self.problem.smooth, self.limit, point, value)
        return Neighbourhood(f, point, self._orthant(point), self.problem.term.ridge, stakes)

    def _known_scale(self, iterate: Iterate) -> Array | None:
        x, model = iterate.point.x, iterate.model or self.model
        if model is not None:
            return model.scale * filled(x, 1.0)
        if self.scale is not None or not self.record.nit:
            return self.scale
        return math.sqrt(iterate.step) * (
            filled(x, 1.0) if iterate.scale is None else iterate.scale
        )

    def _guessed_scale(self, iterate: Iterate, target: float) -> Array:
        f, sizes = self.problem.smooth, maximum(abs(iterate.point.x), 1.0) / math.sqrt(target)
        if isinstance(f, Differenced) and (scale := f.scales(iterate.point)) is not None:
            return where(scale < math.inf, scale, sizes)
        known = self._known_scale(iterate)
        return FIRST_REACH * sizes if known is None else known

    def _measured_scale(self, iterate: Iterate) -> Array:
        f, h, point = self.problem.smooth, self.problem.term, iterate.point
        guess = self._known_scale(iterate)
        if point.scale is None:
            point.scale = measure_scales(f, point, guess, samples=2)
        # An iterative term's curvature is a guess, and no test may rest on one.
        curvature = 0.0 if isinstance(h, InexactProx) else h.curvature(point.x, f.gradient(point))
        self.scale = made_finite(point.scale, f, point, curvature)
        return self.scale

    def _measure_noise(self, iterate: Iterate, value: float) -> bool:
        f, point = self.problem.smooth, iterate.point
        target = probe_stakes(f, self.limit, point, value).target / ABOVE_LIMIT
        scale, active = self._guessed_scale(iterate, target), self.problem.term.active(point.x)
        return f.assume(measure_noise_near(f, point, scale, target, active))


def _preconditioner(scale: Array, model: Secants | None, free: Array) -> Product:
    return (lambda r: r * scale * scale) if model is None else model.solver(free)


def probe_stakes(f: Smooth, limit: Limit, point: Point, value: float) -> Stakes:
    """Size probes to be long enough to show curvature, and to cross a kink."""
    wanted, descent = limit.wanted(point, value), limit.descent(value)
    wanted *= BELOW_VANISHED if wanted > abs(value) else 1
    target = ABOVE_LIMIT * max(wanted, limit.noise(point, value))
    if isinstance(f, Differenced) and (noise := f.noise(value)):
        # Longer probes would feel the third derivative.
        ratio = math.sqrt(min(abs(value), descent) / noise)
        target = max(
            target, noise * min(max(ratio, CURVATURE_OVER_NOISE[0]), CURVATURE_OVER_NOISE[1])
        )
    # At a start where f is 0, nothing tells its scale but its slope.
    reach = FIRST_REACH * max(largest(point.x), 1)
    target = target or FIRST_REACH * reach * largest(f.gradient(point)) or 1e-30
    return Stakes(target, limit.at(point, value), abs(value))
