"""A term of A x - b, whose prox is iterative: warm-started, and as exact as its caller needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._core.arrays import Array, Coefficient, cast, copy, eps, filled, is_array, least, most
from .._core.deadline import TimeLimit, is_late
from .._core.iterate import Iterates
from .._core.plan import ITERATIVE_ACCURACY, plan_prox
from .._core.separable import BoxSet
from .._core.smooth import Point
from .._core.term import (
    SHORTEST_STEP,
    InexactProx,
    Minorant,
    ModelSolver,
    OfTransform,
    PricedRows,
    Term,
)
from .._core.vectors import CLEAR, EPS, ROUNDINGS, Pair, inner, largest
from .._momentum.loop import accelerate
from .._momentum.steps import FixedStep
from .dual import DualSmooth, Piece
from .polyhedral import behind, rows_of, stacked_rows

DEAR_DUAL_STEPS = 4000  # in a run, after which a large problem's accuracy will do at any size
# Early outer steps need only a rough prox, whatever its gap says, and later ones a better one.
FIRST_DUAL_STEPS, MORE_DUAL_STEPS = 7, 0.2  # the most for a call, and what each call adds to that
BEHIND = 300  # times the gain of an outer step: an error of the prox that dominates what is left
BOOST, REVIEW_STEPS = 1.3, 40  # the steps of a call then grow so much, once in so many
CHECK_EVERY = 3  # calls, while they meet their goals
GAP_STEPS = 4  # that cost as much as a gap
FEWEST_FOR_A_PROX = 30  # steps that a call from outside the loop may take
MOST_DUAL_STEPS = 50_000
DIRECT_GAP = 1e-4  # of the value: a direct method that leaves more has failed
LONG_SOLVE = 150  # steps, after which the dual variable shows the face
RETRY_FEWER = 8  # calls, after which fewer steps are tried
SAME_ARGUMENT = 1e-3  # of the squared move of x: where v has changed by less, momentum is kept
SINGLE_EPS = float(np.finfo(np.float32).eps)


@dataclass(eq=False)
class Output:
    """A result of the prox, with the term's value and the duality gap there once they are known."""

    x: Array
    value: float | None = None
    gap: float | None = None


class DirectMethod(Protocol):
    """Another way to the prox, for when the loop has cost more than it would."""

    price: float  # in steps of the loop

    def is_worth(self, steps: float) -> bool:
        """Tell whether it costs no more than so many."""

    def solutions(self, v: Array, step: float) -> Iterator[Pair]:
        """Yield guesses at the prox and its dual variable, the cheapest first."""


class Transformed(OfTransform):
    """weight * g(A x - b), plus an `own` term with an exact prox, which holds the bounds.

    It keeps the dual variable from one call to the next. As it stands it serves a tight frame, for
    which one dual step is exact.
    """

    v: Array  # the latest argument
    has_crawled = False  # the dual steps have been far off, after costing as much as a direct solve
    is_set = False  # it is infinite somewhere

    def __init__(
        self,
        piece: Piece,
        own: Term,
        n: int,
        envelope: Callable[[Any], ModelSolver] | None = None,
        direct: Callable[[Any], DirectMethod] | None = None,
    ) -> None:
        """The last two make solvers for this term, from parts that are built on the terms."""
        self.piece, self.own, self.n, self.envelope = piece, own, n, envelope
        self.g, self.A, self.b, self.weight = piece
        self.dual, self.direct = DualSmooth(self.A, self.b, own), direct and direct(self)
        self.is_iterative = isinstance(self, InexactProx)
        self.plan = plan_prox(n)
        self.accuracy = self.plan.accuracy * self.is_iterative
        self.accuracy_of_products = ROUNDINGS * self.A.precision * (self.A.precision > EPS)
        self.accuracy, self.mismatch = (
            max(self.accuracy, self.accuracy_of_products),
            self.A.mismatch,
        )
        self.is_single = self.A.takes_single and self.plan.is_large and isinstance(own, BoxSet)
        self.allowed, self.needed, self.calls = float(FIRST_DUAL_STEPS), 1, 0
        self.prox_cost = FEWEST_FOR_A_PROX if self.is_iterative else 2.0
        self.spent = self.short = 0  # dual steps: in all, and since one last met its goal
        self.boost, self.reviewed = 1.0, 0  # of the allowed steps; those spent when it was set
        self.p: Array | None = None
        self.steps: Iterates | None = None
        self.t: Coefficient = 1.0  # the latest step
        self.output: Output | None = None  # the latest
        self.is_repeated = False  # the latest call had about the argument of the one before
        self.gain = 0.0  # that the latest step of the outer loop promised

    def value(self, x: Array) -> float:
        is_latest = self.output is not None and x is self.output.x
        return self._value_of(self.output) if self.output and is_latest else self._value(x)

    def _value_of(self, output: Output) -> float:
        if output.value is None:
            output.value = self._value(output.x)
        return output.value

    def _value(self, x: Array) -> float:
        return self.weight * self.g.primal_value(self.image(x)) + self.own.value(x)

    @property
    def priced_rows(self) -> PricedRows | None:
        return self.read_rows if self.A.is_stored or self.plan.reads_at_once else None

    @cached_property
    def read_rows(self) -> PricedRows | None:
        """The same, even if an operator's entries have to be read for it."""
        own = rows_of(self.own, self.n)
        if own is None or self._rows_of_g is None or (A := self.A.entries()) is None:
            return None
        rows = stacked_rows([behind(self._rows_of_g, A, self.b, self.weight), own])
        return rows if rows.prices.size else None

    @cached_property
    def _rows_of_g(self) -> PricedRows | None:
        return self.g.priced_rows(self.A.dot(np.zeros(self.n)).size)

    def dual_variable(self, multipliers: Array) -> Array:
        """Return the one that the multipliers of those rows amount to."""
        assert self._rows_of_g is not None
        return multipliers[: self._rows_of_g.prices.size] @ self._rows_of_g.J / self.weight

    def image(self, x: Array) -> Array:
        return self.A.dot(x) - self.b if is_array(self.b) else self.A.dot(x)

    def unblocked(self, move: Array) -> Array:
        return self.own.unblocked(move)

    def prox(self, v: Array, step: Any) -> Array:
        return self._solve(v, step, self._negligible, max(self.allowed, FEWEST_FOR_A_PROX))

    def allow_any_steps(self) -> None:
        self.allowed = MOST_DUAL_STEPS

    def prox_for_step(self, v: Array, step: Any, y: Array) -> Array:
        """Stop once the gap is below what the step itself promises to gain."""
        self.calls, self.allowed = self.calls + 1, self.allowed + MORE_DUAL_STEPS
        self.needed = self.needed if self.calls % RETRY_FEWER else (self.needed + 1) // 2
        floor = eps(v) == EPS  # in single precision, errors at that level would still stall x
        needed = self.needed
        is_trusted = self.calls % CHECK_EVERY != 1 and not (self.short or self.is_repeated)
        cap = self.prox_cost - 1 if is_trusted else self.allowed * self.boost
        x = self._solve(v, step, lambda x: max(self._half(x - y), floor and self._rounding(x)), cap)
        if is_trusted:  # as many steps as met the last goal, with no gap to say so
            self.short, self.needed = 0, needed
        self.gain = self._half(x - y)
        if self.short and self.spent >= self.reviewed + REVIEW_STEPS and not self.is_repeated:
            self._review(x)
        return x

    def _review(self, x: Array) -> None:
        """Each call drops the dual's momentum, so few long solves beat many short ones.

        That holds once the prox's error is most of what is left.
        """
        is_behind = self.prox_error > max(BEHIND * self.gain, self._negligible(x))
        self.boost = self.boost * BOOST if is_behind else max(self.boost / BOOST, 1.0)
        self.reviewed = self.spent

    def on_face(self, x: Array, p: Array) -> Array | None:
        """Return the point nearest to x that has the zeros of A x which p calls for."""
        return None

    def _solve(self, v: Array, step: Any, goal: Callable[[Array], float], cap: float) -> Array:
        """Take steps on the dual until the gap meets the goal, or `cap` of them have been taken."""
        self.output = None
        if not self._pose(v, step):
            return self.own.prox(v, step)
        if self._is_solved_directly():
            return self._latest()
        batch, taken, gap = self.needed, 0, math.inf
        if self.is_repeated:  # as in denoising: an outer step does nothing but interrupt
            cap = max(cap, FEWEST_FOR_A_PROX, self.dual.age / 5)
            batch = MOST_DUAL_STEPS if self.plan.is_large else batch
        cap = int(min(cap, MOST_DUAL_STEPS)) if self.is_iterative else 1
        while True:
            batch = batch if taken + batch + GAP_STEPS < cap else cap - taken
            taken += batch
            x = self._advance(batch, is_last=taken == cap and not self.is_repeated)
            self.short += batch
            if taken == cap or is_late():
                break
            gap, before = self.prox_error, gap
            if gap <= goal(x) or before / 2 < gap < CLEAR * self._rounding(x) * (eps(x) == EPS):
                self.short = 0
                break
            if self._is_solved_directly():
                return self._latest()
            del x
            batch = max(taken // 2, 2)
        self._account(taken, is_met=taken < cap, is_first_batch=taken == batch)
        return x

    def _account(self, taken: int, is_met: bool, is_first_batch: bool) -> None:
        """Take note of what a solve has cost, and so of how many steps to try first next time."""
        self.needed = max(2 * taken // 3, 1) if is_met and is_first_batch else taken + 1 - is_met
        self.prox_cost, self.spent = 1.0 + taken, self.spent + taken
        if self.spent > DEAR_DUAL_STEPS and self.calls and self.is_iterative:
            self.accuracy = ITERATIVE_ACCURACY
        if not self.is_repeated:  # free its vectors while f is evaluated
            self.steps = None
            self.dual.drop_mean()

    def _latest(self) -> Array:
        assert self.output is not None
        return self.output.x

    def _is_solved_directly(self) -> bool:
        if self.direct is None or self.short < LONG_SOLVE or not self.direct.is_worth(self.short):
            return False
        # A dear one would be paid for at every outer step, where rough answers often do.
        if not (self.direct.price <= LONG_SOLVE or self.is_repeated or self._crawls()):
            return False
        assert not is_array(self.t)
        self.steps, tried, before = None, [], self.p
        for x, p in self.direct.solutions(self.v, float(self.t)):
            # One prox makes p a subgradient for sure, however exact that solution was.
            self.output, self.p = Output(x), self.g.prox(p + self.g.sigma * self.image(x), 1.0)
            tried.append((self.prox_error, self.output, self.p))
            if (
                self.prox_error
                <= self._rounding(x) + self.tolerance * self._cost(self.output)
                < math.inf
            ):
                break
        if not tried:
            return False
        error, self.output, self.p = min(tried, key=lambda entry: entry[0])
        x = self.output.x
        allowed = DIRECT_GAP * self._cost(self.output) + self._rounding(x)
        # Where the dual steps crawl, any point of a set is better than what they would give.
        if not (allowed < math.inf and (error <= allowed or self.is_set)):
            self.direct, self.p, self.output = None, before, None
            return False
        self.prox_cost = self.direct.price
        # A set's multipliers may be of any size, and so would excuse any error.
        self.prox_noise = self._rounding(x) if self.g.is_norm else 0.0
        return True

    def _crawls(self) -> bool:
        if self.output is not None and not self.has_crawled:
            is_far = not self.prox_error <= DIRECT_GAP * self._cost(self.output)
            self.has_crawled = is_far or self.is_set or self.allowed >= MOST_DUAL_STEPS
        return self.has_crawled

    def _pose(self, v: Array, step: Any) -> bool:
        """Set up the dual problem, unless the prox cannot be told from v."""
        t, size = (most(step) if is_array(step) else float(step)), largest(v)
        is_scaled, pull = is_array(step) and least(step) < t, self.weight * t
        if not self._matters(t, size, eps(v)):
            self.t = t
            return False
        self.is_repeated = not is_scaled and self._repeats(v, t)
        self.v, self.t = v, step if is_scaled else t
        self.is_single = self.is_single and eps(v) == EPS and type(v) is np.ndarray
        # Single precision cannot square a drive that dwarfs the pull.
        dtype = np.float32 if self.is_single and SINGLE_EPS**2 * size < pull else v.dtype
        self.dual.pose(v, self.t, pull, step / t if is_scaled else None, dtype)
        self.g.pose(self.dual.stretch / self.A.norm2 / pull)
        if not self.is_repeated:
            self.dual.forget()
        if not (self.is_repeated and self.p is not None and self.p.dtype == dtype):
            self.steps = None
            self.p = filled(self.dual.drive, 0.0) if self.p is None else cast(self.p, dtype)
        return True

    def _repeats(self, v: Array, t: float) -> bool:
        if self.p is None or is_array(self.t) or not math.isclose(t, self.t, rel_tol=SAME_ARGUMENT):
            return False
        return self._half(v - self.v) <= SAME_ARGUMENT * self.gain

    def _matters(self, t: float, size: float, precision: float) -> bool:
        return t > SHORTEST_STEP and precision**2 * size < self.weight * t and size < math.inf

    def _advance(self, count: int, is_last: bool) -> Array:
        assert self.p is not None
        dual, self.output = self.dual, None
        if self.steps is None:
            dual.forget()
            self.steps = accelerate(dual, self.g, Point(self.p), self.g.scheme, FixedStep(dual, 1))
        for _ in range(count):
            self.p = next(self.steps).point.x
            if is_late():
                break
        if is_last:  # vectors may be long
            self.steps = None
        best = Output(self._primal(self.A.adjoint_dot(self.p)))
        if dual.mean is not None:
            best = min(best, Output(self._primal(dual.mean)), key=self._cost)
        if dual.age >= LONG_SOLVE and (x := self.on_face(best.x, self.p)) is not None:
            best = min(best, Output(self.own.prox(x, SHORTEST_STEP)), key=self._cost)
        self.output = best
        return best.x

    def _primal(self, shift: Array) -> Array:
        x = cast(shift, self.v.dtype) * (-self.weight * self.t)
        x += self.v
        return self.own.prox(x, self.t)

    def _cost(self, output: Output) -> float:
        return self._value_of(output) + self._half(output.x - self.v)

    def _negligible(self, x: Array) -> float:
        """Return the gap that is beneath the test's notice, or lost in rounding."""
        return self.accuracy / 4 * (self.value(x) + self._half(x - self.v)) + self._rounding(x)

    def _rounding(self, x: Array) -> float:
        assert self.p is not None
        # What errors of one size in all the entries of A x are worth.
        pull = self._steepness + math.sqrt(inner(self.p, self.p) * self.p.shape[0])
        size = math.sqrt(self.A.norm2 * inner(self.v, self.v) / self.n) / 2
        return max(eps(x), self.A.precision) * (
            4 * (self.value(x) + self._half(x - self.v)) + self.weight * pull * size
        )

    @cached_property
    def _steepness(self) -> float:
        assert self.p is not None
        return self.g.primal_value(filled(self.p, 1.0))

    def _half(self, move: Array) -> float:
        """Return the prox's own cost of a move: half its square, over the step."""
        if is_array(self.t):
            return inner(move, move / self.t) / 2
        return inner(move, move) / (2 * self.t)


class Iterated(Transformed, InexactProx):
    """Any other A, or bounds: the dual steps end with a gap."""

    @property
    def prox_error(self) -> float:
        if self.output is None:
            return 0.0
        if self.output.gap is None:
            self.output.gap = self._gap()
        return self.output.gap

    def envelope_solver(self) -> ModelSolver:
        assert self.envelope is not None
        return self.envelope(self)

    def as_output(self, x: Array) -> Array:
        return self.own.prox(x.copy(), SHORTEST_STEP)

    def is_behind(self) -> bool:
        return not self.prox_error < self.gain

    def is_too_rough(self) -> bool:
        if self.output is None or self.allowed >= MOST_DUAL_STEPS:
            return False
        x = self.output.x
        return not self.prox_error <= min(self._negligible(x), max(self.gain, self._rounding(x)))

    def sharpen(self) -> None:
        self.allowed, self.is_single = 2 * self.allowed, False

    def minorant(self, x: Array) -> Minorant | None:
        if self.output is None or x is not self.output.x:
            return None
        assert self.p is not None
        p, conjugate = self.g.certified(cast(copy(self.p), x.dtype))
        shift = self.A.adjoint_dot(p)
        height = -conjugate - (inner(p, self.b) if is_array(self.b) else 0.0)
        del p  # vectors may be long
        nearest = self._primal(shift)
        height += inner(shift, nearest)
        return Minorant(
            nearest, self.weight * height + self.own.value(nearest), (self.v - nearest) / self.t
        )

    def _gap(self) -> float:
        assert self.output is not None
        x = self.output.x
        value, plane = self.value(x), self.minorant(x)
        assert plane is not None
        away = x - plane.x
        gap = value - plane.height - inner(plane.slope, away) + self._half(away)
        # Rounding the shift to single precision roughens x by about this much.
        pull = self.weight * (most(self.t) if is_array(self.t) else self.t)
        if gap < SINGLE_EPS / 10 * self.weight * pull * self.n:
            self.is_single = False
        return abs(gap)


def exact_prox(term: Term, v: Array, step: float) -> Array:
    """Return the prox of any term, however long an iterative one takes."""
    if isinstance(term, Transformed):
        term.allow_any_steps()
    with np.errstate(all="ignore"), TimeLimit(None):  # it may be called by a timed run's function
        return term.prox(v, step)
