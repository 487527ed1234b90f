"""Run an iteration until the test of convergence passes, or it cannot go on."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import OptimizeResult

from .._accelerators import choose_iteration
from .._core.outcome import Halt, Outcome
from .._core.problem import Evidence, Iterate, Problem, Settings
from .._core.smooth import Point
from .._core.vectors import CLEAR, some
from .._probes.conjugate_directions import FEW
from .._probes.equilibration import measure_scales
from .diagnosis import contradicts_gradient, runs_away
from .examination import Examiner
from .limit import SHARE, Convergence
from .record import Record
from .result import Report, build_result
from .schedule import Trail, Trend
from .tolerances import Tolerances

STALLS = Outcome.NO_PROGRESS, Outcome.NOT_FINITE  # an iteration's endings that a test may overturn
PATIENCE = 3  # tests in a row that may fail with nothing gained between them
PROGRESS = 1e-3  # of the limit, or after a stall of what is left: the least that counts as a gain
BLURRED = 1e-6  # of the descent; a limit above this is set by rounding, which far out hides much
WORTH_A_STEP = 1e-5  # of the limit; with less left, a last step would not change x noticeably
UNFINISHED = 0.03  # of what was left; a Newton step on x^4 leaves a tenth, and on a bowl nothing
FURTHER = 1e-3  # of the limit


def solve(problem: Problem, settings: Settings, report: Report) -> OptimizeResult:
    """Minimise a checked problem."""
    record = Record(problem, settings)
    # Trial points may overflow or leave the domain; the step rules expect that.
    with np.errstate(all="ignore"):
        return build_result(problem, settings, record, descend(problem, settings, record), report)


def descend(problem: Problem, settings: Settings, record: Record) -> Outcome:
    """Run to the end, which the record then holds."""
    try:
        return _trivial_outcome(problem) or _Run(problem, settings, record).finish()
    except Halt as halt:
        return halt.outcome
    except RuntimeError as error:
        # A generator turns the user's StopIteration into this.
        if isinstance(error.__cause__, StopIteration):
            raise error.__cause__ from None
        raise


def _trivial_outcome(problem: Problem) -> Outcome | None:
    f, start = problem.smooth, problem.start
    if not math.isfinite(f.value(start)):
        return Outcome.BAD_START
    if not start.x.size or problem.term.fixes_all:
        return Outcome.ALL_FIXED
    return None if f.is_finite(start) else Outcome.BAD_START


class _Run:
    def __init__(self, problem: Problem, settings: Settings, record: Record) -> None:
        self.problem, self.settings, self.record = problem, settings, record
        self.tolerances = Tolerances(problem, settings)
        self.test = Convergence(problem)
        self.trail = Trail(problem, self.test)
        self.examiner = Examiner(problem, self.test, record, self.trail, settings.polish)
        self.iteration = choose_iteration(problem, settings)
        self.failures, self.failed_at = 0.0, math.inf
        self.soundest: tuple[Point, float, float] | None = None  # with its value and noise
        record.watch()

    def finish(self) -> Outcome:
        """Iterate, and after each test that fails, go on with what it measured."""
        f, h, start = self.problem.smooth, self.problem.term, self.problem.start
        g, step = f.gradient(start), self.record.step
        self.latest = Iterate(start, start, h.residual(start.x, g, step) if h.is_exact else g, step)
        # A prox of unknown value may not admit the start, so it has to be applied once.
        if h.has_value and self.tolerances.meets_gtol(start, 1.0):
            return Outcome.GTOL
        iterates = self.iteration.run(start, None)
        is_stationary = h.is_exact and self.settings.gtol != 0 and not some(self.latest.residual)
        if self.settings.maxiter < 1 and not is_stationary:
            return Outcome.MAXITER
        return self._go_on(iterates, is_stationary)

    def _go_on(self, iterates: Iterator[Iterate], is_stationary: bool = False) -> Outcome:
        ending = Trend.STUCK if is_stationary else self._follow(iterates)
        while True:
            if isinstance(ending, Outcome) and ending not in STALLS:
                return ending
            point, is_stalled = self.latest.point, ending is not Trend.DUE
            evidence, limit = self.examiner.examine(self.latest, is_stalled)
            if evidence.basis is not None:
                self.record.measured = self.record.nit, evidence
            is_blurred = limit > BLURRED * self.test.descent(self.problem.objective(point))
            if (is_stalled or is_blurred) and runs_away(self.problem, point, evidence.scale):
                return Outcome.UNBOUNDED
            if self._has_sunk_into_noise(point):
                return Outcome.NO_PROGRESS
            if is_stalled and self.settings.polish:
                limit = max(limit, self.test.last_resort(self.problem.objective(point)))
            if evidence.left <= limit:
                outcome = self._success(evidence, limit)
                if outcome is not Outcome.CONVERGED or not self._is_degenerate(evidence, limit):
                    return outcome
                return self._finish_further()
            value = self.problem.objective(point)
            stake = max(limit, evidence.left) if is_stalled and evidence.left < math.inf else limit
            if value < self.failed_at - max(PROGRESS * stake, self.test.noise(point, value)):
                self.failures, self.failed_at = 0, value
            else:  # a named scheme is slow by nature, so only its stalls count
                self.failures += 1 if is_stalled else self.settings.polish / 2
            if self.failures >= PATIENCE:
                return self._failure(ending)
            if self.record.nit + 1 > self.settings.maxiter:
                return Outcome.MAXITER
            self.trail.learn(self.latest, evidence, limit)
            if self.record.has_lower(value - limit) and self.record.best is not point:
                iterates = self.iteration.run(self.record.best, evidence._replace(step=None))
            elif self.iteration.uses_evidence or isinstance(ending, Outcome):
                iterates = self.iteration.run(point, evidence)
            ending = self._follow(iterates)

    def _follow(self, iterates: Iterator[Iterate]) -> Outcome | Trend:
        """Record iterates until the run ends, stalls or is due for a test."""
        record, gtol = self.record, self.settings.gtol
        try:
            for iterate in iterates:
                self.latest = iterate
                if outcome := record.add(iterate) or self.tolerances.check(iterate):
                    return outcome
                trend = self.trail.look(iterate, record.nit)
                if trend is Trend.ESCAPED:
                    is_lower = self.problem.smooth.value(iterate.evaluated) < self.test.start_value
                    return Outcome.UNBOUNDED if is_lower else Outcome.DIVERGED
                if (trend is Trend.DUE and gtol is None) or (trend is Trend.STUCK and gtol != 0):
                    return trend
                if record.nit + 1 > self.settings.maxiter:
                    return Outcome.MAXITER
        except Halt as halt:
            return halt.outcome
        return Outcome.NO_PROGRESS

    def _has_sunk_into_noise(self, point: Point) -> bool:
        """Go back to an earlier tested point, if all that was gained since may be new noise."""
        value = self.problem.objective(point)
        noise = self.test.noise(point, value)
        if self.soundest is not None:
            earlier, its_value, its_noise = self.soundest
            if (
                noise > CLEAR * max(its_noise, self.test.wanted(earlier, its_value, None))
                and its_value < value + noise
                and self.problem.smooth.noise_level > CLEAR * its_noise
                and not self.settings.is_named
            ):
                self.record.settle_on(earlier)
                return True
        self.soundest = point, value, noise
        return False

    def _success(self, evidence: Evidence, limit: float) -> Outcome:
        settings, point = self.settings, self.latest.point
        if settings.gtol is None and evidence.left <= WORTH_A_STEP * limit:
            return Outcome.CONVERGED
        if settings.polish and evidence.end is not None and self.record.nit < settings.maxiter:
            point = self._last_step(point, Point(evidence.end))
            if point is not self.latest.point and (
                outcome := self.record.add(
                    self.latest._replace(
                        point=point, evaluated=point, restarted=False, polished=True
                    )
                )
            ):
                return outcome
        if settings.gtol is None:
            return Outcome.CONVERGED
        if self.tolerances.meets_gtol(point, self.latest.step):
            return Outcome.GTOL
        return Outcome.GTOL_UNREACHABLE if settings.ftol is None else Outcome.FTOL

    def _is_degenerate(self, evidence: Evidence, limit: float) -> bool:
        """Tell whether the last step has left much, as it does where the Hessian vanishes."""
        f, h, point = self.problem.smooth, self.problem.term, self.record.last
        if point is self.latest.point or evidence.basis is None or h.separable is None:
            return False
        value = self.problem.objective(point)
        is_cheap = point.x.size <= FEW and self.test.share > FURTHER * SHARE
        is_cheap = is_cheap and self.record.nit + 1 <= self.settings.maxiter
        if not (is_cheap and CLEAR * self.test.noise(point, value) < limit < abs(value)):
            return False
        slopes = evidence.basis @ h.residual(point.x, f.gradient(point), 1.0)
        return bool(slopes.dot(slopes) / 2 > UNFINISHED * evidence.left)

    def _finish_further(self) -> Outcome:
        """Win the digits that the last step should have. The test has passed, however this ends."""
        passed = self.record.last
        self.test.share = FURTHER * SHARE
        try:
            outcome = self._go_on(self.iteration.run(passed, Evidence(math.inf)))
        except Halt as halt:
            outcome = halt.outcome
        if outcome.status in (1, 2, 3) and outcome is not Outcome.UNBOUNDED:
            self.record.settle_on(passed)
            return Outcome.CONVERGED
        return outcome

    def _last_step(self, point: Point, end: Point) -> Point:
        """Return the end of the step that the test measured, unless it is worse or too dear."""
        f, h = self.problem.smooth, self.problem.term
        value = self.problem.objective(point)
        try:
            is_better = f.is_finite(end) and (
                not h.has_value or self.problem.objective(end) <= value + f.noise(value)
            )
        except Halt:
            return point
        return end if is_better and not np.array_equal(end.x, point.x) else point

    def _failure(self, ending: Outcome | Trend) -> Outcome:
        f, point = self.problem.smooth, self.latest.point
        if ending is Outcome.NOT_FINITE or not f.is_finite(point):
            return Outcome.NOT_FINITE
        if f.has_users_gradient and contradicts_gradient(
            self.problem, point, measure_scales(f, point)
        ):
            return Outcome.WRONG_GRADIENT
        return (
            Outcome.CRAWLING
            if ending is Trend.STUCK and not self.settings.polish
            else Outcome.NO_PROGRESS
        )
