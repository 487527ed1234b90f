"""Who takes the steps: the paper's loop, or an accelerator for as long as it gains more.

Costs are counted in evaluations of a cheap f, and never read from the clock.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

from .._core.outcome import Halt, Outcome
from .._core.problem import Evidence, Iterate, Problem, Scheme
from .._core.smooth import Point
from .._core.vectors import inner, kept_pairs
from .._iteration import accelerate, first_step, step_rule

DIGITS = 10  # of the residual, that a run has to gain
WINDOW = 20  # steps after which the loop's rate can be judged
LULL = 0.1  # of the loop's mean rate: the least that is expected of it, as its residual ripples
FIRST_TURN = 150  # plain steps' worth, before an accelerator is first raced
TRIAL_SHARE = 0.06  # of the leader's turn, that its rival gets; it bounds what racing costs
RATED_SHARE = 0.25  # of that turn: its last part, by which the leader is judged
BENEFIT = 1.5  # of the doubt, for an accelerator: it saves evaluations, and f may be dear
BACK_OFF = 4  # of the wait, after each offer or measurement that was of no use
HANDED_ON = 8  # points of the loop, for an accelerator to learn from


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

    def iterates(self, start: Handover) -> Iterator[Iterate]:
        """Yield ever better points while they can be found; none, if it is of no use here."""
        raise NotImplementedError


class Lead:
    """Races the first of the accelerators against the loop. One that stalls yields to the next."""

    def __init__(self, problem: Problem, scheme: Scheme, guesses: Iterator[Accelerator]) -> None:
        self.problem, self.scheme, self.guesses = problem, scheme, guesses
        self.guess = next(guesses, None)
        f, h, n = problem.smooth, problem.term, problem.start.x.size
        self.step_cost = h.prox_cost + n * f.differenced
        self.step: float | None = None
        self.trace = deque([problem.start], min(HANDED_ON, kept_pairs(n)))
        self.turn = FIRST_TURN * self.step_cost
        self.wait = 0  # plain steps before the next offer to the accelerator
        self.work = 0.0  # beyond evaluations
        self.is_plain = True  # whether the loop made the latest iterate

    def start(self, point: Point) -> Iterator[Iterate]:
        if self.guess and not self.guess.patience:
            return self._race(self.guess, point, None)
        return self.fall_back(point)

    def resume(
        self, iterates: Iterator[Iterate], point: Point, evidence: Evidence, is_stalled: bool
    ) -> Iterator[Iterate]:
        """Go on after a test that has failed."""
        if is_stalled:
            self.guess = next(self.guesses, self.guess)
        is_called_for = is_stalled or evidence.step is not None or not self.is_plain
        if self.guess and self.guess.uses_evidence and is_called_for:
            yield from self._race(self.guess, point, evidence)
            if not self.is_plain:
                return
        elif not is_stalled:
            yield from iterates
            return
        yield from self.fall_back(point)

    def fall_back(self, point: Point) -> Iterator[Iterate]:
        """Let the loop lead while it is fast, and then offer the lead to the accelerator."""
        plain = self._plain(point)
        self.is_plain = True
        if (guess := self.guess) is None:
            yield from plain
        while guess and self.is_plain:
            point = yield from self._while_fast(plain, point, guess)
            self.wait = BACK_OFF * max(self.wait, guess.patience, 1)
            yield from self._race(guess, point, None)

    def abandon(self, point: Point, scheme: Scheme) -> Iterator[Iterate]:
        """Give a long turn to this scheme, as the accelerator is getting nowhere."""
        self.scheme, self.wait = scheme, max(self.wait, FIRST_TURN)
        return self.fall_back(point)

    def _plain(self, point: Point) -> Iterator[Iterate]:
        f, h = self.problem.smooth, self.problem.term
        return accelerate(f, h, point, self.scheme, step_rule(f, h, point, self.scheme, self.step))

    def _while_fast(
        self, plain: Iterator[Iterate], start: Point, guess: Accelerator
    ) -> Generator[Iterate, None, Point]:
        """Return the point at which the loop has proved slow."""
        f, h = self.problem.smooth, self.problem.term
        norms: list[float] = []
        least = max(min(guess.patience, WINDOW), guess.outlay, 1)
        for iterate in plain:
            self._count(iterate)
            yield iterate
            # While the step is still growing fast, the loop has not shown what it can do.
            is_settled, self.step = iterate.step <= 2 * (self.step or math.inf), iterate.step
            self.trace.append(iterate.evaluated)
            norms.append(min([math.sqrt(inner(iterate.residual, iterate.residual)), *norms[-1:]]))
            is_due = is_settled and len(norms) > max(least, self.wait)
            if is_due and _is_slow(norms, max(guess.patience, 1)):
                # An extrapolated point saves an evaluation, but may have left the term's face.
                points = [iterate.evaluated, *self.trace] if h.is_zero else [iterate.point]
                if f.is_finite(points[0]):
                    points += [start] * h.has_value
                    return min(points, key=self.problem.objective)
        raise AssertionError("the loop has no end")

    def _race(
        self, guess: Accelerator, point: Point, evidence: Evidence | None
    ) -> Iterator[Iterate]:
        """Yield the leader's iterates. After each turn the other has a trial, which is not shown.

        `is_plain` stays true if the accelerator has nothing to offer.
        """
        self.is_plain, is_guess = True, True
        step, trace = self.step or first_step(self.problem.smooth, point), [*self.trace]
        leader = guess.iterates(Handover(point, step, self._budget(), trace, evidence))
        self.trace.clear()
        self.turn = max(self.turn, DIGITS * guess.outlay)
        while True:
            end, mark = self._cost() + self.turn, None
            for iterate in leader:
                self.is_plain = not is_guess
                self._count(iterate)
                self.step = iterate.step
                yield iterate
                if self._cost() >= end and mark is not None:
                    break
                if mark is None and self._cost() >= end - RATED_SHARE * self.turn:
                    mark = iterate, self._cost()
            else:
                return
            rate = self._rate(*mark, iterate)
            handover, began = Handover(iterate.point, iterate.step, self._budget()), self._cost()
            rival = self._plain(iterate.point) if is_guess else guess.iterates(handover)
            better = self._trial(rival, iterate, rate, is_guess)
            self.turn = max(2 * self.turn, (self._cost() - began) / TRIAL_SHARE)
            if better is not None:
                self.turn = max(self.turn * TRIAL_SHARE, FIRST_TURN * self.step_cost / 2)
                leader, self.is_plain, is_guess = rival, is_guess, not is_guess
                yield better

    def _trial(
        self, rival: Iterator[Iterate], start: Iterate, rate: float, is_plain: bool
    ) -> Iterate | None:
        """Return the rival's last iterate, if it has gained faster than at this rate.

        The first half of a plain trial does not count, as it reaps what any method could. An
        accelerator gets time to build its model.
        """
        began = self._cost()
        length = max(TRIAL_SHARE * self.turn, 0 if is_plain else WINDOW * self.step_cost)
        mark, last = (start, began), start
        try:
            for last in rival:
                self._count(last)
                if self._cost() >= began + length:
                    break
                if is_plain and self._cost() <= began + length / 2:
                    mark = last, self._cost()
        except Halt as halt:
            if halt.outcome is Outcome.MAXFUN:
                raise
            return None
        is_faster = (
            self._rate(*mark, last) > max(rate, 0) * (BENEFIT if is_plain else 1)
            and self._rate(start, began, last) > 0
        )
        return last if is_faster else None

    def _count(self, iterate: Iterate) -> None:
        self.work += self.problem.term.prox_cost - 1 + iterate.work

    def _budget(self) -> float:
        return max(self._cost(), 2 * FIRST_TURN * self.step_cost)

    def _cost(self) -> float:
        return self.problem.smooth.nfev + self.work

    def _rate(self, first: Iterate, since: float, last: Iterate) -> float:
        """Return the fall in the objective, beyond its noise, for each unit of cost."""
        f, h, cost = self.problem.smooth, self.problem.term, self._cost() - since or 1.0
        a, b = first.point, last.point
        if h.has_value:
            value = self.problem.objective(a)
            return (value - self.problem.objective(b) - f.noise(value)) / cost
        # The trapezoidal rule is exact for a quadratic.
        slopes = (h.residual(p.x, f.gradient(p), last.step) for p in (a, b))
        return sum(inner(slope, a.x - b.x) for slope in slopes) / 2 / cost


def _is_slow(norms: list[float], patience: int) -> bool:
    """Tell whether the digits that are left would take longer than all would at that patience."""
    window = min(patience, max(len(norms) // 2, WINDOW // 2), len(norms) - 1)
    if not 0 < norms[-1] <= norms[0] < math.inf:
        return True
    gained, lately = (math.log10(norms[k] / norms[-1]) for k in (0, -1 - window))
    rate = max(lately / window, LULL * gained / len(norms))
    return max(DIGITS - gained, 1) > DIGITS * patience * rate
