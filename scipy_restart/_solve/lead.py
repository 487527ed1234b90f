"""Who takes the steps: the paper's loop, or an accelerator for as long as it gains more.

The loop leads while it is fast. An accelerator then takes ever longer turns, and after each the
loop has a trial from the same point. If the accelerator cannot match that at the same cost, the
loop leads again, for at least as long as that turn took. Costs are counted in evaluations of a
cheap f, and never read from the clock.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

from .._core.iterate import Evidence, Iterate, Iterates
from .._core.outcome import Halt
from .._core.plan import Plan
from .._core.problem import Problem
from .._core.separable import Zero
from .._core.smooth import Differenced, Point
from .._core.term import InexactProx, Valueless
from .._core.vectors import inner
from .._momentum.loop import accelerate
from .._momentum.steps import first_step, step_rule
from .._stopping.verdicts import Resume, Stuck

DIGITS = 10  # of the residual, that a run has to gain
WINDOW = 20  # steps after which the loop's rate can be judged
LULL = 0.1  # of the loop's mean rate: the least that is expected of it, as its residual ripples
FIRST_TURN = 150  # plain steps' worth
TRIAL_SHARE = 0.06  # of a turn: what the floor costs a run that does not need it
BENEFIT = 1.5  # of the doubt, for an accelerator: it saves evaluations, and f may be dear
BACK_OFF = 4  # of the wait, after each offer or measurement that was of no use


class Handover(NamedTuple):
    """What an accelerator starts from."""

    point: Point
    step: float  # the latest gradient step
    budget: float  # the most work that may go by without an iterate
    trace: Sequence[Point] = ()  # the loop's latest evaluated points
    evidence: Evidence | None = None  # from a test that has just failed there


class Accelerator:
    """A guess at how to beat the paper's loop."""

    patience = 0  # the loop first leads while it gains a digit in so many steps; 0 skips that
    outlay = 0  # plain steps that go first in any case, as its own first step costs as much
    uses_evidence = False  # it begins anew from each test that fails

    def iterates(self, start: Handover) -> Iterates:
        """Yield ever better points while they can be found; none, if it is of no use here."""
        raise NotImplementedError


class Leader:
    """Gives the driver its iterates: at the start, and after each verdict but a stop."""

    problem: Problem
    is_plain: bool  # whether the method that is the floor made the latest iterate
    aside: Point | None = None  # a feasible point that it has found away from its iterates

    def start(self) -> Iterates:
        raise NotImplementedError

    def resume(self, verdict: Resume | Stuck, iterates: Iterates) -> Iterates:
        if verdict.evidence.blames_prox and isinstance(h := self.problem.term, InexactProx):
            h.sharpen()
        if isinstance(verdict, Resume):
            return self._go_on(verdict, None if verdict.is_anew else iterates)
        may_go_on = self.is_plain and not verdict.is_stalled
        return iterates if may_go_on else self._fall_back(verdict.point)

    def _go_on(self, verdict: Resume, iterates: Iterates | None) -> Iterates:
        raise NotImplementedError

    def _fall_back(self, point: Point) -> Iterates:
        raise NotImplementedError


class Lead(Leader):
    """Races the first of the accelerators against the loop. One that stalls yields to the next."""

    def __init__(self, problem: Problem, plan: Plan, guesses: Iterator[Accelerator]) -> None:
        self.problem, self.plan, self.scheme, self.guesses = problem, plan, plan.scheme, guesses
        self.guess: Accelerator | None = None
        f, h, start = problem.smooth, problem.term, problem.start
        self.step_cost = h.prox_cost + plan.size * isinstance(f, Differenced)
        self.step: float | None = None
        if plan.starts_by_residual:
            self.step = first_step(h.residual(start.x, f.gradient(start), 1.0), start)
        self.trace = deque([start], plan.handed_on)
        self.turn = FIRST_TURN * self.step_cost
        self.wait = 0.0  # plain steps before the next offer to the accelerator
        self.last_resort = FIRST_TURN  # the least of that, once it has got nowhere
        self.work = self.effort = 0.0  # beyond evaluations: in all, and in the latest step
        self.point = problem.start  # from which the next to lead goes on
        self.loop: Iterates | None = None  # that has the lead, or may take it back
        self.is_plain = True  # whether the loop made the latest iterate

    def start(self) -> Iterates:
        return self._after_head_start() if self.plan.head_start else self._from_first_guess()

    def _after_head_start(self) -> Iterates:
        for iterate in islice(self._plain(self.point), self.plan.head_start):
            self.point, self.step = iterate.point, iterate.step
            yield iterate
        yield from self._from_first_guess()

    def _from_first_guess(self) -> Iterates:
        self.guess = self.guess or next(self.guesses, None)
        if self.guess is None:
            return self._plain(self.point)
        return self._alternate(self.point, None, leads=not self.guess.patience)

    def _go_on(self, verdict: Resume, iterates: Iterates | None) -> Iterates:
        point, evidence, is_stalled, _ = verdict
        if iterates is None:
            self.guess = next(self.guesses, self.guess)
        is_measured = evidence.scale is not None or evidence.left == math.inf
        is_called_for = is_stalled or evidence.step is not None or not self.is_plain
        if self.guess and self.guess.uses_evidence and is_measured and is_called_for:
            return self._alternate(point, evidence, leads=True)
        return iterates or self._alternate(point, None, leads=False)

    def _fall_back(self, point: Point) -> Iterates:
        """Give the loop a long turn, as the accelerator is getting nowhere."""
        self.scheme, self.wait = self.plan.floor, max(self.wait, self.last_resort)
        self.last_resort *= BACK_OFF  # a run can give up only in such a turn, however long it is
        return self._alternate(point, None, leads=False)

    def _plain(self, point: Point) -> Iterates:
        f, h = self.problem.smooth, self.problem.term
        return accelerate(f, h, point, self.scheme, step_rule(f, h, point, self.scheme, self.step))

    def _alternate(self, point: Point, evidence: Evidence | None, leads: bool) -> Iterates:
        """Yield iterates until the accelerator stalls. If it `leads`, it goes first."""
        guess, self.point, self.loop, self.is_plain = self.guess, point, None, True
        del point  # vectors may be long, so no frame keeps a point that the run has left
        if guess is None:
            yield from self._plain(self.point)
            return
        while True:
            if leads:
                yield from self._race(guess, evidence)
                if not (self.is_plain and (self.loop or evidence)):
                    return
            self.loop, self.is_plain = self.loop or self._plain(self.point), True
            yield from self._while_fast(self.loop, guess)
            evidence, leads = None, True

    def _while_fast(self, loop: Iterates, guess: Accelerator) -> Iterates:
        """Yield the loop's iterates until it has proved slow, and leave `point` at the best."""
        f, h, patience = self.problem.smooth, self.problem.term, max(guess.patience, 1)
        least = max(min(patience, WINDOW), guess.outlay, self.wait)
        first = self.problem.objective(self.point) if not isinstance(h, Valueless) else math.inf
        norms: list[float] = []  # the least so far
        while True:
            iterate = next(loop)
            self._count(iterate)
            if self.plan.is_long:
                self.point, first = iterate.point, math.inf
            yield iterate
            # While the step is still growing fast, the loop has not shown what it can do.
            is_settled, self.step = iterate.step <= 2 * (self.step or math.inf), iterate.step
            self.trace.append(iterate.evaluated)
            norms.append(min([math.sqrt(inner(iterate.residual, iterate.residual)), *norms[-1:]]))
            if is_settled and len(norms) > least and _is_slow(norms, patience):
                # An extrapolated point saves an evaluation, but may have left the term's face.
                is_free = isinstance(h, Zero)
                points = [iterate.evaluated, *self.trace] if is_free else [iterate.point]
                if f.is_finite(points[0]):
                    best = min(points, key=self.problem.objective)
                    self.point = self.point if first < self.problem.objective(best) else best
                    return

    def _race(self, guess: Accelerator, evidence: Evidence | None) -> Iterates:
        """Yield the accelerator's iterates until it stalls, or a `loop` beats it."""
        f, patience = self.problem.smooth, guess.patience
        step = self.step or first_step(f.gradient(self.point), self.point)
        budget = max(self._cost(), 2 * FIRST_TURN * self.step_cost) * f.cost
        iterates = guess.iterates(Handover(self.point, step, budget, [*self.trace], evidence))
        self.trace.clear()
        self.turn = max(self.turn, DIGITS * guess.outlay)
        while (yield from self._turn(iterates, self.turn)):
            if (yield from self._is_overtaken(iterates)):
                return
        if self.is_plain:  # it had nothing to offer
            self.wait = BACK_OFF * max(self.wait, patience, 1)

    def _is_overtaken(self, iterates: Iterates) -> Generator[Iterate, None, bool]:
        """Give the loop a trial, and the accelerator as long to match what that gains."""
        loop: Iterates | None
        loop, began = self._plain(self.point), self._cost()
        # Long enough to be set against a few of the accelerator's steps.
        end = self._trial(loop, max(TRIAL_SHARE * self.turn, min(3 * self.effort, self.turn / 4)))
        self.turn *= 2
        if end is None or not self._is_lower(end.point, end.step):
            return False
        point, step = self.plan.keepsake(end.point), end.step
        if self.plan.is_long:  # its momentum is not worth the vectors that hold it
            loop = end = None
        is_going = yield from self._turn(iterates, BENEFIT * (self._cost() - began))
        if not (is_going and self._is_lower(point, step)):
            return False
        self.wait = max(2 * self.wait, self.turn / 2 / self.step_cost)
        self.loop, self.point, self.is_plain = loop or self._plain(point), point, True
        if end is not None:
            yield end
        return True

    def _turn(self, iterates: Iterates, length: float) -> Generator[Iterate, None, bool]:
        """Tell whether the accelerator has gone on for so long without a stall."""
        end = self._cost() + length
        for iterate in iterates:
            self.is_plain, self.loop, self.step = False, None, iterate.step
            self.point, self.effort = iterate.point, iterate.work
            self._count(iterate)
            yield iterate
            if self._cost() >= end:
                return True
        return False

    def _trial(self, plain: Iterates, length: float) -> Iterate | None:
        """Return where the loop gets to. Its steps are not shown, and do not count as any."""
        end = self._cost() + length
        try:
            for taken in count(1):  # a step that stays where it is costs no evaluation
                self._count(iterate := next(plain))
                if self._cost() >= end or taken >= length:
                    return iterate
                del iterate  # vectors may be long
        except Halt as halt:
            if halt.outcome.status == 1:
                raise
        return None

    def _count(self, iterate: Iterate) -> None:
        self.work += self.problem.term.prox_cost - 1 + iterate.work / self.problem.smooth.cost

    def _cost(self) -> float:
        return self.problem.smooth.nfev + self.work

    def _is_lower(self, a: Point, step: float) -> bool:
        """Tell whether it is lower than the accelerator's latest point."""
        f, h, b = self.problem.smooth, self.problem.term, self.point
        if not isinstance(h, Valueless):
            value = self.problem.objective(a)
            return value + f.noise(value) < self.problem.objective(b)
        # By the trapezoidal rule, which is exact for a quadratic.
        return sum(inner(h.residual(p.x, f.gradient(p), step), a.x - b.x) for p in (a, b)) < 0


def _is_slow(norms: list[float], patience: int) -> bool:
    """Tell whether the digits that are left would take longer than all would at that patience."""
    window = min(patience, max(len(norms) // 2, WINDOW // 2), len(norms) - 1)
    if not 0 < norms[-1] <= norms[0] < math.inf:
        return True
    gained, lately = (math.log10(norms[k] / norms[-1]) for k in (0, -1 - window))
    rate = max(lately / window, LULL * gained / len(norms))
    return max(DIGITS - gained, 1) > DIGITS * patience * rate
