"""When a run has converged, and when it never will."""

from __future__ import annotations

import math

import numpy as np

from .._core.outcome import Outcome
from .._core.problem import Iterate, Problem, Settings
from .._core.smooth import EPS, Array, Point, largest
from .._objectives.oracles import Structured
from .settling import X_TOLERANCE, Settling, Trend

GAP_TOLERANCE = 1e-9  # relative to the objective


class Stopping:
    """The user's tolerances, the default rule, and the verdict on a run that is stuck."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.start_value = self.previous_value = problem.objective(problem.start)
        self.settling = Settling(problem)
        self.previous_step = 0.0
        self.doubts = 0.0  # grows with each sign of the end that could not be confirmed

    def at_start(self) -> Outcome | None:
        start = self.problem.start
        # A prox of unknown value may not admit the start, so it has to be applied once.
        if not self.problem.term.has_value or self.settings.gtol == 0:
            return None
        if self.settings.gtol is not None:
            return Outcome.GTOL if self._meets_gtol(start, 1.0) else None
        if self.problem.term.is_exact and not self._residual(start, 1.0).any():
            return Outcome.CONVERGED
        return None

    def check(self, iterate: Iterate, nit: int) -> Outcome | None:
        """Return the outcome if the run should end at this iterate."""
        gtol, ftol = self.settings.gtol, self.settings.ftol
        point, step = iterate.point, iterate.step
        # Away from an evaluated point the estimate goes first: it costs no evaluation.
        if gtol and (point is iterate.evaluated or largest(iterate.residual) <= gtol):  # noqa: SIM102
            if self._meets_gtol(point, step):
                return Outcome.GTOL
        if ftol is not None and self._meets_ftol(iterate, ftol):
            return Outcome.FTOL
        if gtol is None and self._is_certified(iterate):
            return Outcome.CERTIFIED
        is_exact_hit = iterate.polished and not iterate.residual.any()
        if nit < self.settling.next_look and not is_exact_hit:
            return None

        trend = self.settling.look(iterate, nit)
        if trend is Trend.ESCAPED:
            falling = self.problem.smooth.value(iterate.evaluated) < self.start_value
            return Outcome.UNBOUNDED if falling else Outcome.DIVERGED
        if gtol is None and trend is Trend.SETTLED:
            if self._confirms(iterate):
                return Outcome.CONVERGED
            self.doubts += 0.1
        if gtol != 0 and trend is Trend.STUCK:
            outcome = self.verdict(point, step)
            self.doubts += 1
            if outcome is not Outcome.NO_PROGRESS:
                return outcome
        return self.verdict(point, step) if self.doubts >= 3 else None

    def verdict(self, point: Point, step: float) -> Outcome:
        """Judge a point from which no progress can be made."""
        if not self._is_acceptable(point) or not self._is_stationary(point, step):
            return Outcome.NO_PROGRESS
        if self.settings.gtol is None:
            return Outcome.AT_PRECISION
        return Outcome.GTOL if self._meets_gtol(point, step) else Outcome.GTOL_UNREACHABLE

    def _residual(self, point: Point, step: float) -> Array:
        return self.problem.term.residual(point.x, self.problem.smooth.gradient(point), step)

    def _is_acceptable(self, point: Point) -> bool:
        """Tell whether the objective is finite and, noise aside, no worse than at the start."""
        f, start = self.problem.smooth, self.problem.start.x
        return f.is_finite(point) and (
            not self.problem.term.has_value
            or self.problem.objective(point) <= self.start_value + f.noise(self.start_value)
            # So close to the start, a rise can only be noise.
            or largest(point.x - start) <= 1e-6 * largest(start)
        )

    def _meets_gtol(self, point: Point, step: float) -> bool:
        assert self.settings.gtol is not None
        if not self._is_acceptable(point):
            return False
        g = self.problem.smooth.gradient(point)
        projected = self.problem.term.projected_gradient(point.x, g, step)
        return bool(np.linalg.norm(projected, self.settings.norm) <= self.settings.gtol)

    def _meets_ftol(self, iterate: Iterate, ftol: float) -> bool:
        old, new = self.previous_value, self.problem.objective(iterate.point)
        # While the step is still being searched for, its gain says little.
        is_fair = iterate.polished or iterate.step <= 2 * self.previous_step
        self.previous_value, self.previous_step = new, iterate.step
        return is_fair and 0 <= old - new <= ftol * max(abs(old), abs(new), 1) < math.inf

    def _is_certified(self, iterate: Iterate) -> bool:
        f = self.problem.smooth
        if not isinstance(f, Structured) or iterate.point is not iterate.evaluated:
            return False
        if largest(iterate.residual) > X_TOLERANCE * self.settling.first_norm:
            return False
        return self._relative_gap(iterate.point) <= GAP_TOLERANCE

    def _relative_gap(self, point: Point) -> float:
        """Return the duality gap as a share of the objective, or NaN if none is known."""
        f = self.problem.smooth
        gap = f.gap(point, self.problem.term) if isinstance(f, Structured) else None
        return math.nan if gap is None else gap / (abs(self.problem.objective(point)) or 1e-300)

    def _confirms(self, iterate: Iterate) -> bool:
        """Check at x itself what the estimates said."""
        if not self._is_acceptable(iterate.point):
            return False
        if self._relative_gap(iterate.point) > 10 * GAP_TOLERANCE:
            return False
        true = largest(self._residual(iterate.point, iterate.step))
        return true <= 10 * largest(iterate.residual) or self._is_stationary(
            iterate.point, iterate.step
        )

    def _is_stationary(self, point: Point, step: float) -> bool:
        """Tell whether the residual is as small as a tiny error in x would make it.

        One probe shows how the gradient changes over a hundredth of the size of x. At a kink,
        or with a wrong gradient, the residual is comparable with that change.
        """
        f, h = self.problem.smooth, self.problem.term
        g, residual = f.gradient(point), self._residual(point, step)
        size = largest(residual)
        if size <= (0.0 if h.is_exact else 1e-10 * largest(g)):
            return True
        reach = 1e-2 * (self.settling.size_of_x(point.x) or 1.0)
        rough = f.differenced or f.precision > EPS or f.measured_noise > 0
        share = 1e-2 if rough else 1e-5
        for sign in (1, -1):  # the domain may end on one side
            probe = f.near(point.x - sign * reach / size * residual)
            if f.is_finite(probe) and size <= share * largest(f.gradient(probe) - g):
                return True
        return False
