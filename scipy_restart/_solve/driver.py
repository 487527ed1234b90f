"""Follow the lead's iterates until the test passes, or not even plain steps descend."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from .._core.arrays import some
from .._core.outcome import Halt, Outcome
from .._core.problem import Evidence, Iterate, Problem, Scheme
from .._core.separable import Separable
from .._core.smooth import Differenced, Point
from .._core.term import Faced, InexactProx, Valueless
from .._core.vectors import CLEAR, PIECE, inner, warm_the_allocator
from .._stopping.first_order import OptimalityTest
from .._stopping.limit import NOISES, SHARE
from .._stopping.schedule import FEW, Schedule, Trend
from .._stopping.tolerances import Tolerances
from .lead import Lead, Leader
from .log import Record

STALLS = Outcome.NO_PROGRESS, Outcome.NOT_FINITE  # an iterator's endings that a test may overturn
IDLE_TESTS = 3  # that may fail in a row with nothing gained; the last follows plain steps alone
PROGRESS = 1e-3  # of the limit, or after a stall of what is left: the least that counts as a gain
BLURRED = 1e-6  # of the descent; a limit above this is set by rounding, which far out hides much
# Of the limit: with less left, a last step is not worth an evaluation, or a differenced gradient.
WORTH_A_STEP = 1e-5, 1e-3
UNFINISHED = 0.03  # of what was left; a Newton step on x^4 leaves a tenth, on a parabola nothing
NOISIER = 30  # times the noise at a tested point: beyond what two estimates of it differ by
LEFT_START = 3  # iterations, after which a run hardly ever goes back there
REFINED = 1e-3  # of the limit, for such a minimum

Iterates = Iterator[Iterate]


def _loop_alone(test: OptimalityTest) -> Leader:
    settings = test.record.settings
    return Lead(test.problem, settings.scheme, iter(()), settings.is_named)


def drive(
    problem: Problem,
    record: Record,
    make_test: type[OptimalityTest] = OptimalityTest,
    make_lead: Callable[[Any], Leader] = _loop_alone,
) -> Outcome:
    """Run to the end, which the record then holds. `make_lead` is given the test."""
    f, start = problem.smooth, problem.start
    try:
        if not math.isfinite(f.value(start)):
            return Outcome.BAD_START
        if not problem.size or (isinstance(problem.term, Separable) and problem.term.fixes_all):
            return Outcome.ALL_FIXED
        if not f.is_finite(start):
            return Outcome.BAD_START
        return _Run(problem, record, make_test(problem, record)).finish(make_lead)
    except Halt as halt:
        return halt.outcome
    except RuntimeError as error:
        # A generator turns the user's StopIteration into this.
        if isinstance(error.__cause__, StopIteration):
            raise error.__cause__ from None
        raise


class _Run:
    def __init__(self, problem: Problem, record: Record, test: OptimalityTest) -> None:
        self.problem, self.settings, self.record, self.test = problem, record.settings, record, test
        self.tolerances = Tolerances(problem, record.settings)
        self.schedule = Schedule(problem, test)
        h, start, step = problem.term, problem.start, record.step
        g = problem.smooth.gradient(start)
        self.latest = Iterate(
            start, start, h.residual(start.x, g, step) if isinstance(h, Faced) else g, step
        )
        self.soundest: tuple[Point, float] | None = None  # with a bound on the noise there
        self.passed: tuple[Point, float] | None = None  # a singular minimum, and its limit
        self.idle, self.failed_at = 0.0, math.inf  # failed tests in a row, and the least value
        record.watch()

    def finish(self, make_lead: Callable[[Any], Leader]) -> Outcome:
        problem, settings, record, h = self.problem, self.settings, self.record, self.problem.term
        # A prox of unknown value may not admit the start, so it has to be applied once.
        if not isinstance(h, Valueless) and self.tolerances.meets_gtol(problem.start, 1.0):
            return Outcome.GTOL
        is_stationary = (
            isinstance(h, Faced) and settings.gtol != 0 and not some(self.latest.residual)
        )
        is_stationary &= problem.rows is None
        if record.is_spent and not is_stationary:
            return Outcome.MAXITER
        if problem.size > PIECE:
            warm_the_allocator(problem.size)
        lead = make_lead(self.test)
        try:
            outcome = self._converge(lead, Trend.STUCK if is_stationary else None)
        except Halt as halt:
            outcome = halt.outcome
        if self.passed and outcome.status in (1, 2, 3) and self._still_passes():
            record.settle_on(min(self.passed[0], record.best, key=problem.objective))
            return Outcome.CONVERGED
        return outcome

    def _converge(self, lead: Leader, ending: Outcome | Trend | None) -> Outcome:
        """After each test that fails, go on with what it measured."""
        iterates = lead.start(self.problem.start)
        ending = ending or self._follow(iterates)
        while ending in STALLS or isinstance(ending, Trend):
            evidence, limit = self._examine(is_stalled=ending is not Trend.DUE)
            if evidence.left <= limit:
                after = self._after_pass(lead, evidence, limit)
            else:
                after = self._after_failure(lead, iterates, ending, evidence, limit)
            if isinstance(after, Outcome):
                return after
            del evidence  # vectors may be long
            ending = self._follow(iterates := after)
        return ending

    def _after_pass(self, lead: Leader, evidence: Evidence, limit: float) -> Outcome | Iterates:
        outcome = self._success(evidence, limit)
        if outcome is not Outcome.CONVERGED or not self._is_singular(evidence, limit):
            return outcome
        # Win the digits that the last step should have.
        self.passed, self.test.limit.share = (self.record.last, limit), REFINED * SHARE
        return lead.resume(None, self.record.last, Evidence(math.inf), True)

    def _after_failure(
        self,
        lead: Leader,
        iterates: Iterates,
        ending: Outcome | Trend,
        evidence: Evidence,
        limit: float,
    ) -> Outcome | Iterates:
        is_stalled = ending is not Trend.DUE
        self._count_idle(evidence, limit, is_stalled, lead.is_plain)
        if self.idle >= IDLE_TESTS and lead.is_plain:
            return self._failure(ending)
        if self.idle == 1 and is_stalled and (reason := self.test.explain(self.latest.point)):
            return reason
        if self.record.is_spent:
            return Outcome.MAXITER
        self.schedule.postpone(self.latest, self.record.nit, evidence)
        going = None if isinstance(ending, Outcome) else iterates
        return self._resume(lead, going, evidence, limit, is_stalled)

    def _examine(self, is_stalled: bool) -> tuple[Evidence, float]:
        """Run the test. Raises Halt if the run has gone where no test can speak."""
        if self.passed and not self._still_passes():
            self.passed, self.test.limit.share = None, SHARE
        evidence, limit = self.test.examine(self.latest, is_stalled)
        point, value = self.latest.point, self._value()
        if evidence.factor is not None:
            self.record.measured = self.record.nit, evidence
        is_blurred = limit > BLURRED * self.test.limit.descent(value)
        if (is_stalled or is_blurred or evidence.left <= limit) and self.test.runs_away(
            point, evidence.scale
        ):
            raise Halt(Outcome.UNBOUNDED)
        # Until noise has been looked for, it may be what seems to be left.
        stake = limit if self.problem.smooth.measured_noise.size else max(evidence.left, limit)
        is_measured = evidence.scale is not None or evidence.left == math.inf
        if is_measured and value < math.inf and self._has_entered_noise(point, value, stake):
            raise Halt(Outcome.NO_PROGRESS)
        return evidence, limit

    def _value(self) -> float:
        return self.problem.feasible_objective(self.latest.point)

    def _count_idle(self, evidence: Evidence, limit: float, stalled: bool, plain: bool) -> None:
        point, value = self.latest.point, self._value()
        stake = max(limit, evidence.left) if stalled and evidence.left < math.inf else limit
        if value < self.failed_at - max(PROGRESS * stake, self.test.limit.noise(point, value)):
            self.idle = 0
        elif (
            (stalled or not plain)
            and isinstance(h := self.problem.term, InexactProx)
            and h.is_too_rough()
        ):
            h.sharpen()
        elif stalled or not plain:
            self.idle += 1 if stalled else 0.5  # the loop, being slow by nature, is spared
        self.failed_at = min(value, self.record.least)  # what probes gain is not progress

    def _resume(
        self,
        lead: Leader,
        going: Iterates | None,
        evidence: Evidence,
        limit: float,
        is_stalled: bool,
    ) -> Iterates:
        """Return the iterates that follow a failed test. `going` are those that can go on."""
        settings, record, point = self.settings, self.record, self.latest.point
        value, plain = self._value(), going
        # Probes stray along flat directions, so a step that promises as much goes first.
        is_trusted = settings.polish and not (self.idle or evidence.factor is None)
        is_trusted &= evidence.is_definite or not is_stalled
        step = evidence.step if is_trusted else None
        promise = 0.0 if step is None else -inner(self.latest.residual, step)
        if record.has_lower(value - max(limit, promise)):
            step = evidence.step if evidence.left > 2 * (value - record.least) else None
            point, evidence, going = record.best, evidence._replace(step=step), None
        if self.idle < IDLE_TESTS - 1 or not settings.polish:
            return lead.resume(going, point, evidence, is_stalled or going is None)
        if plain and lead.is_plain and not is_stalled:
            return plain
        return lead.fall_back(point, settings.scheme if settings.is_named else Scheme())

    def _follow(self, iterates: Iterates) -> Outcome | Trend:
        """Record iterates until the run ends, stalls or is due for a test."""
        problem, record, gtol = self.problem, self.record, self.settings.gtol
        try:
            for iterate in iterates:
                self.latest = iterate = record.at_best_if_last(iterate)
                if outcome := record.add(iterate) or self.tolerances.check(iterate):
                    return outcome
                if record.nit == LEFT_START and problem.size > PIECE and problem.rows is None:
                    problem.start.drop_gradient()  # vectors may be long
                trend = self.schedule.look(iterate, record.nit)
                if trend is Trend.ESCAPED:
                    return self.test.explain_escape(iterate.evaluated)
                if trend is Trend.DUE or (trend is Trend.STUCK and gtol != 0):
                    return trend
                if record.is_spent:
                    return Outcome.MAXITER
        except Halt as halt:
            return halt.outcome
        return Outcome.NO_PROGRESS

    def _has_entered_noise(self, point: Point, value: float, stake: float) -> bool:
        """Go back to a tested point, if f has since grown noisier than all that it has gained."""
        noise = NOISES * self.problem.smooth.measured_noise.level
        if self.settings.is_named:
            return False
        if self.soundest is None or self.problem.objective(self.soundest[0]) - value > noise:
            self.soundest = self.problem.keepsake(point), stake
        elif noise > NOISIER * self.soundest[1]:
            self.record.settle_on(self.soundest[0])
            return True
        return False

    def _is_singular(self, evidence: Evidence, limit: float) -> bool:
        """Tell whether the last step has left much, as it does where the Hessian vanishes."""
        f, h, point = self.problem.smooth, self.problem.term, self.record.last
        is_plain = isinstance(h, Separable) and self.problem.rows is None
        if point is self.latest.point or evidence.factor is None or not is_plain:
            return False
        value = self.problem.objective(point)
        is_cheap = self.passed is None and not self.record.is_spent
        is_cheap &= self.problem.size <= FEW or evidence.left > UNFINISHED * limit
        noise = self.test.limit.noise(point, value)
        if not (is_cheap and noise < evidence.left and CLEAR * noise < limit < abs(value)):
            return False
        slopes = evidence.factor @ h.residual(point.x, f.gradient(point), 1.0)
        return inner(slopes, slopes) / 2 > UNFINISHED * evidence.left

    def _still_passes(self) -> bool:
        assert self.passed is not None
        return self.problem.objective(self.passed[0]) - self.record.least <= 2 * self.passed[1]

    def _success(self, evidence: Evidence, limit: float) -> Outcome:
        """End on the step that the test has measured, as that wins digits for one evaluation."""
        settings, latest = self.settings, self.latest
        point = latest.point
        worth = WORTH_A_STEP[isinstance(self.problem.smooth, Differenced)] * limit
        is_wanted = settings.gtol is not None or evidence.left > worth
        if is_wanted and settings.polish and not self.record.is_spent:
            with contextlib.suppress(Halt):  # the budget need not allow for it
                point = self.test.last_step(latest, evidence, limit) or point
        if point is not latest.point:
            last = latest._replace(point=point, evaluated=point, restarted=False, polished=True)
            if outcome := self.record.add(last):
                return outcome
        if settings.gtol is None:
            return Outcome.CONVERGED
        if self.tolerances.meets_gtol(point, latest.step):
            return Outcome.GTOL
        if settings.accuracy is not None:
            return Outcome.CONVERGED
        return Outcome.GTOL_UNREACHABLE if settings.ftol is None else Outcome.FTOL

    def _failure(self, ending: Outcome | Trend) -> Outcome:
        point = self.latest.point
        if ending is Outcome.NOT_FINITE or not self.problem.smooth.is_finite(point):
            return Outcome.NOT_FINITE
        is_crawling = ending is Trend.STUCK and not self.settings.polish
        return self.test.explain(point) or (
            Outcome.CRAWLING if is_crawling else Outcome.NO_PROGRESS
        )
