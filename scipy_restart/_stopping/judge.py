"""The rules by which a run stops.

After each iterate the judge takes a glance: the user's tolerances, the limit on iterations, and
whether a test is due. A test gets evidence from the examiner, and ends in one verdict:

    the evidence             and                                       verdict
    anything                 f fell in a line until rounding held x    Stop: unbounded
    within the limit         noise drowns what any probe could show    Stop: noisy
    within the limit         the last step leaves little               Stop: success
    within the limit         it leaves much: the minimum is singular   Resume, under a finer limit
    beyond the limit         a rough run has spent its tail            Stop: no progress
    beyond the limit         the gradient contradicts the values       Stop: wrong gradient
    beyond the limit         `idle` < 2, or the scheme is named        Resume
    beyond the limit         `idle` >= 2                               Stuck
    beyond the limit         `idle` >= 3, after plain steps            Stop: no progress

From one test to the next the judge remembers only this:

    idle        failed tests in a row with nothing gained; one that followed no stall counts half
    failed_at   the least value at the last failed test, against which a gain is measured
    passed      a singular minimum that has passed. If the run later fails, it succeeds there
    is_noisy    whether noise set the limit at the last test. The message then gives its size
"""

import contextlib
import math
from typing import NamedTuple

from .._core.adjoint import worst
from .._core.arrays import some
from .._core.iterate import Evidence, Iterate
from .._core.outcome import Halt, Outcome
from .._core.separable import Separable
from .._core.smooth import Differenced, LinearFit, Point
from .._core.term import Faced, InexactProx, Valueless
from .._core.vectors import CLEAR, inner
from .first_order import FirstOrderTest
from .schedule import Schedule
from .tolerances import Tolerances
from .verdicts import Cue, Exam, Findings, Resume, Stop, Stuck, Trend, Verdict

STALLS = Outcome.NO_PROGRESS, Outcome.NOT_FINITE  # a method's endings that a test may overturn
ENDED_BY_NOISE = Outcome.CONVERGED, Outcome.NOISY, Outcome.NO_PROGRESS, Outcome.GTOL_UNREACHABLE
IDLE_TESTS = 3  # that may fail in a row with nothing gained; the last follows plain steps alone
PROGRESS = 1e-3  # of the limit, or after a stall of what is left: the least that counts as a gain
BLURRED = 1e-6  # of the descent; a limit above this is set by rounding, which far out hides much
# Of the limit: with less left, a last step is not worth an evaluation, or a differenced gradient.
WORTH_A_STEP = 1e-5, 1e-3
UNFINISHED = 0.03  # of what was left; a Newton step on x^4 leaves a tenth, on a parabola nothing


class Tested(NamedTuple):
    point: Point
    margin: float  # how much may have been left there


class Judge:
    def __init__(self, examiner: FirstOrderTest) -> None:
        self.examiner, self.limit, self.log = examiner, examiner.limit, examiner.log
        self.problem, self.plan = examiner.problem, examiner.plan
        self.settings = self.plan.settings
        self.tolerances, self.schedule = Tolerances(self.problem, self.settings), Schedule(examiner)
        self.idle, self.failed_at = 0.0, math.inf
        self.passed: Tested | None = None
        self.is_noisy = self.is_last = False

    def refusal(self) -> Outcome | None:
        """Return the reason why no run is possible, if there is one."""
        f, h, start = self.problem.smooth, self.problem.term, self.problem.start
        if not math.isfinite(f.value(start)):
            return Outcome.BAD_START
        if not self.plan.size or (isinstance(h, Separable) and h.fixes_all):
            return Outcome.ALL_FIXED
        return None if f.is_finite(start) else Outcome.BAD_START

    def first_glance(self) -> tuple[Iterate, Cue | None]:
        """Return the start as an iterate. One without a slope is tested before any step."""
        h, start, step = self.problem.term, self.problem.start, self.settings.scheme.step or 1.0
        g, is_faced = self.problem.smooth.gradient(start), isinstance(h, Faced)
        iterate = Iterate(start, start, h.residual(start.x, g, step) if is_faced else g, step)
        # A prox of unknown value may not admit the start, so it has to be applied once.
        if not isinstance(h, Valueless) and self.tolerances.meets_gtol(start, 1.0):
            return iterate, Stop(Outcome.GTOL)
        may_test = is_faced and self.settings.gtol != 0 and self.problem.rows is None
        if may_test and not some(iterate.residual):
            return iterate, Trend.STALLED
        return iterate, Stop(Outcome.MAXITER) if self.log.room < 1 else None

    def glance(self, iterate: Iterate) -> Cue | None:
        """Return None if the steps should simply go on."""
        if outcome := self.tolerances.check(iterate):
            return Stop(outcome)
        trend = self.schedule.look(iterate, self.log.nit)
        if trend is Trend.ESCAPED:
            return Stop(self.examiner.explain_escape(iterate.evaluated))
        if trend is Trend.DUE or (trend is Trend.STALLED and self.settings.gtol != 0):
            return trend
        return Stop(Outcome.MAXITER) if self.log.room < 1 else None

    def judge(self, iterate: Iterate, cue: Cue, is_plain: bool) -> tuple[Verdict, Findings]:
        """`is_plain` tells whether the method that is the floor made the iterate."""
        found = Findings(self.problem, self.plan, self.log)
        self.is_last = self.schedule.tail.pause()
        try:
            verdict = self._test(iterate, cue, is_plain, found)
        except Halt as halt:
            verdict = Stop(halt.outcome)
        if self.passed and isinstance(verdict, Stop) and verdict.outcome.status in (1, 2, 3):
            best = verdict.at or found.best
            if self._still_passes(self.passed, self.problem.objective(best)):
                best = min(self.passed.point, best, key=self.problem.objective)
                verdict = Stop(Outcome.CONVERGED, best)
        if isinstance(verdict, Stop) and self.is_noisy and verdict.outcome in ENDED_BY_NOISE:
            verdict = verdict._replace(remark=self.limit.noise_remark())
        return verdict, found

    def qualified(self, stop: Stop) -> Stop:
        """A wrong adjoint voids every test, unless the objective is at its floor of 0."""
        problem, status = self.problem, stop.outcome.status
        mismatch = worst(problem.smooth.mismatch, problem.term.mismatch)
        if not mismatch.matters or stop.outcome is Outcome.ALL_FIXED:
            return stop
        is_fit = isinstance(f := problem.smooth, LinearFit) and f.has_no_constant and status == 0
        if is_fit and self.limit.last_resort(problem.objective(stop.at or self.log.last)):
            return stop
        outcome = Outcome.WRONG_ADJOINT if status in (0, 2) else stop.outcome
        return Stop(outcome, stop.at, mismatch.remark())

    def _test(self, iterate: Iterate, cue: Cue, is_plain: bool, found: Findings) -> Verdict:
        if isinstance(cue, Stop) and cue.outcome not in STALLS:
            return cue
        if self.passed and not self._still_passes(self.passed, found.least):
            self.passed = None
            self.limit.refine(False)
        problem, point = self.problem, iterate.point
        is_finite, value = problem.smooth.is_finite(point), problem.feasible_objective(point)
        exam = Exam(iterate, point, value, cue is not Trend.DUE, found)
        evidence, limit = Evidence(math.inf), 0.0
        if is_finite and math.isfinite(value):
            evidence, limit = self.examiner.examine(exam)
            self.is_noisy = self.limit.is_noisy(point, value, evidence.scale)
        found.note(evidence)
        if self._has_run_away(exam, evidence, limit):
            return Stop(Outcome.UNBOUNDED)
        if evidence.left <= limit and self.limit.is_drowned(value, evidence):
            self.is_noisy = True
            return Stop(Outcome.NOISY)
        if evidence.left <= limit:
            return self._after_pass(exam, evidence, limit)
        return self._after_failure(exam, evidence, limit, cue, is_plain)

    def _has_run_away(self, exam: Exam, evidence: Evidence, limit: float) -> bool:
        is_blurred = limit > BLURRED * self.limit.descent(exam.value)
        is_ending = exam.is_stalled or is_blurred or evidence.left <= limit
        return is_ending and self.examiner.runs_away(exam.point, evidence.scale)

    def _after_pass(self, exam: Exam, evidence: Evidence, limit: float) -> Verdict:
        """End on the step that the test has measured, as that wins digits for one evaluation."""
        settings, end = self.settings, None
        worth = WORTH_A_STEP[isinstance(self.problem.smooth, Differenced)] * limit
        is_wanted = settings.gtol is not None or evidence.left > worth
        if is_wanted and settings.polish and self.log.room >= 1:
            with contextlib.suppress(Halt):  # the budget need not allow for it
                end = self.examiner.last_step(exam, evidence, limit)
        if end is not None:
            exam.found.step_to(end, exam.iterate)
        outcome = self.tolerances.at_minimum(end or exam.point, exam.iterate.step)
        if not (end and outcome is Outcome.CONVERGED and self._is_singular(end, evidence, limit)):
            return Stop(outcome)
        self.passed = Tested(end, limit)
        self.limit.refine(True)
        return Resume(end, Evidence(math.inf), is_stalled=True, is_anew=True)

    def _is_singular(self, end: Point, evidence: Evidence, limit: float) -> bool:
        """Tell whether the last step has left much, as it does where the Hessian vanishes."""
        f, h = self.problem.smooth, self.problem.term
        if evidence.factor is None or not isinstance(h, Separable) or self.problem.rows is not None:
            return False
        is_worth_it = self.plan.tests_are_cheap or evidence.left > UNFINISHED * limit
        if self.passed or self.log.room < 2 or not is_worth_it:
            return False
        value = self.problem.objective(end)
        noise = self.limit.noise(end, value)
        if not (noise < evidence.left and CLEAR * noise < limit < abs(value)):
            return False
        slopes = evidence.factor @ h.residual(end.x, f.gradient(end), 1.0)
        return inner(slopes, slopes) / 2 > UNFINISHED * evidence.left

    def _still_passes(self, passed: Tested, least: float) -> bool:
        return self.problem.objective(passed.point) - least <= 2 * passed.margin

    def _after_failure(
        self, exam: Exam, evidence: Evidence, limit: float, cue: Cue, is_plain: bool
    ) -> Verdict:
        h = self.problem.term
        if self._has_gained(exam, evidence, limit):
            self.idle = 0
        elif exam.is_stalled or not is_plain:  # the loop, being slow by nature, is spared
            if isinstance(h, InexactProx) and h.is_too_rough():
                evidence = evidence._replace(blames_prox=True)
            else:
                self.idle += 1 if exam.is_stalled else 0.5
        self.failed_at = min(exam.value, exam.found.least)  # what probes gain is not progress
        if (self.idle >= IDLE_TESTS and is_plain) or self.is_last:
            return Stop(self._reason(exam.point, cue))
        if self.idle == 1 and exam.is_stalled and (reason := self.examiner.explain(exam.point)):
            return Stop(reason)
        if self.log.room < 1:
            return Stop(Outcome.MAXITER)
        # A line search does not fail on a smooth function where a measurement shows much left.
        is_blocked = isinstance(cue, Stop) and evidence.factor is not None
        is_rough = (is_blocked or evidence.is_rough) and evidence.left > CLEAR * limit
        if not self.settings.is_named:
            self.schedule.tail.resume(is_rough or self.is_noisy)
        self.schedule.postpone(exam.iterate, self.log.nit, evidence)
        return self._onwards(exam, evidence, limit, is_ended=isinstance(cue, Stop))

    def _has_gained(self, exam: Exam, evidence: Evidence, limit: float) -> bool:
        is_known = exam.is_stalled and evidence.left < math.inf
        stake = max(limit, evidence.left) if is_known else limit
        noise = self.limit.noise(exam.point, exam.value)
        return exam.value < self.failed_at - max(PROGRESS * stake, noise)

    def _onwards(self, exam: Exam, evidence: Evidence, limit: float, is_ended: bool) -> Verdict:
        """Go on from the point, or from a lower one that has been seen."""
        iterate, point, value, is_stalled, found = exam
        # Probes stray along flat directions, so a step that promises as much goes first.
        is_trusted = self.settings.polish and not (self.idle or evidence.factor is None)
        is_trusted &= evidence.is_definite or not is_stalled
        step = evidence.step if is_trusted else None
        promise = 0.0 if step is None else -inner(iterate.residual, step)
        if is_beaten := self.examiner.has_lower(found, value - max(limit, promise)):
            step = evidence.step if evidence.left > 2 * (value - found.least) else None
            point, evidence = found.best, evidence._replace(step=step)
        if self.idle >= IDLE_TESTS - 1 and self.settings.polish:
            return Stuck(point, evidence, is_stalled)
        return Resume(point, evidence, is_stalled or is_beaten, is_ended or is_beaten)

    def _reason(self, point: Point, cue: Cue) -> Outcome:
        if cue == Stop(Outcome.NOT_FINITE) or not self.problem.smooth.is_finite(point):
            return Outcome.NOISY if self.problem.smooth.has_doubted else Outcome.NOT_FINITE
        is_crawling = cue is Trend.STALLED and not self.settings.polish
        reason = self.examiner.explain(point)
        return reason or (Outcome.CRAWLING if is_crawling else Outcome.NO_PROGRESS)
