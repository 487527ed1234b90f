"""What the test is given, and the values that it returns."""

import math
from collections import deque
from enum import Enum, auto
from typing import NamedTuple, Protocol

from .._core.iterate import Evidence, Iterate
from .._core.outcome import Outcome
from .._core.plan import Plan
from .._core.problem import Problem
from .._core.smooth import Convex, Point
from .._core.vectors import Pair


class Standing(Protocol):
    """The log, as those see it who may only read it."""

    nit: int
    last: Point
    best: Point
    least: float  # the objective there; inf while no point has been feasible

    @property
    def room(self) -> float:
        """The iterations that the limits still allow."""


class Stop(NamedTuple):
    outcome: Outcome
    at: Point | None = None  # the point that it speaks of, if the log would choose another
    remark: str = ""  # for the message


class Resume(NamedTuple):
    """Go on from this point, with what the test has measured."""

    point: Point
    evidence: Evidence
    is_stalled: bool
    is_anew: bool  # the iterates so far cannot go on: they have ended, or the point is another


class Stuck(NamedTuple):
    """Tests keep failing with nothing gained, so only plain steps can tell more."""

    point: Point
    evidence: Evidence
    is_stalled: bool


Verdict = Stop | Resume | Stuck


class Trend(Enum):
    """A reason to test."""

    DUE = auto()  # the test may pass
    STALLED = auto()  # progress is lost in rounding or noise
    ESCAPED = auto()


Cue = Trend | Stop  # a method that can get no further proposes a stop, which a test may overturn


class Findings:
    """What one test comes upon. The driver hands it to the log, even if a limit cut it short."""

    def __init__(self, problem: Problem, plan: Plan, log: Standing) -> None:
        self.problem, self.plan, self.log = problem, plan, log
        self.lowest, self.lowest_value = log.best, math.inf  # below all that the log then had
        self.pairs: deque[Pair] = deque(maxlen=plan.kept_pairs)  # products with the Hessian
        self.measured: Evidence | None = None  # if it holds a factor of the inverse Hessian
        self.step: Iterate | None = None  # one more, which the test has taken

    @property
    def least(self) -> float:
        return min(self.log.least, self.lowest_value)

    @property
    def best(self) -> Point:
        return self.lowest if self.lowest_value <= self.log.least else self.log.best

    def offer(self, point: Point) -> None:
        """Take in a point of the term's domain."""
        if -math.inf < (value := self.problem.feasible_objective(point)) < self.least:
            self.lowest, self.lowest_value = kept_best(self.problem, self.plan, point), value

    def see(self, point: Point) -> None:
        """Take in the end of a probe, which may lie outside that domain."""
        if self.problem.term.admits(point.x):
            self.offer(point)

    def note(self, evidence: Evidence) -> None:
        self.measured = None if evidence.factor is None else evidence

    def step_to(self, point: Point, tested: Iterate) -> None:
        self.step = tested._replace(point=point, evaluated=point, restarted=False, polished=True)


def kept_best(problem: Problem, plan: Plan, point: Point) -> Point:
    """A plain function's budget may not allow for its gradient again."""
    return plan.keepsake(point) if isinstance(problem.smooth, Convex) else point


class Exam(NamedTuple):
    """One test of one iterate."""

    iterate: Iterate
    point: Point
    value: float  # of the objective
    is_stalled: bool
    found: Findings
