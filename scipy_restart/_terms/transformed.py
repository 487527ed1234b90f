"""A term of A x - b, whose prox is iterative: warm-started, and as exact as its caller needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._core.arrays import Array, Coefficient, cast, copy, eps, filled, is_array, least
from .._core.problem import Iterate, Scheme
from .._core.smooth import Point
from .._core.term import SHORTEST_STEP, Minorant, Term
from .._core.vectors import EPS, ROUNDINGS, inner, largest
from .._iteration import FixedStep, accelerate
from .dual import Conjugate, DualSmooth, Transform
from .separable import Separable

SMALL_IMAGE = 1024  # variables, up to which the term is solved as exactly as any other
ITERATIVE_ACCURACY = 1e-7  # of the objective, beyond: the last digits of the prox are dear
# Early outer steps need only a rough prox, whatever its gap says, and later ones a better one.
FIRST_DUAL_STEPS, MORE_DUAL_STEPS = 5, 0.2  # the most for a call, and what each call adds to that
FEWEST_FOR_A_PROX = 30  # steps that a call from outside the loop may take
MOST_DUAL_STEPS = 50_000
LONG_SOLVE = 150  # steps, after which the dual variable shows the face
RETRY_FEWER = 8  # calls, after which fewer steps are tried
SAME_ARGUMENT = 1e-3  # of the squared move of x: where v has changed by less, momentum is kept
SINGLE_FROM = 4000  # variables; from here single precision halves the time of a step
SINGLE_EPS = float(np.finfo(np.float32).eps)


class Transformed(Term):
    """weight * g(A x - b) within a box. It keeps the dual variable from one call to the next."""

    def __init__(
        self, g: Conjugate, A: Transform, b: Coefficient, box: Separable, weight: float, n: int
    ) -> None:
        self.g, self.A, self.b, self.box, self.weight, self.n = g, A, b, box, weight, n
        self.dual, self.is_iterative = DualSmooth(A, b, box), box.has_box or not A.is_tight
        self.accuracy = ITERATIVE_ACCURACY if n > SMALL_IMAGE and self.is_iterative else 0.0
        self.is_single = A.takes_single and n >= SINGLE_FROM
        self.allowed, self.needed, self.calls = float(FIRST_DUAL_STEPS), 1, 0
        self.prox_cost = FEWEST_FOR_A_PROX if self.is_iterative else 2.0
        self.p: Array | None = None
        self.steps: Iterator[Iterate] | None = None
        self.posed: tuple[Array, float] | None = None  # v and the step
        self.output: Point | None = None  # the latest, with its value and its gap once known
        self.is_repeated = False  # the latest call had about the argument of the one before
        self.move2 = 0.0  # of the latest step of the outer loop

    def value(self, x: Array) -> float:
        if self.output is not None and x is self.output.x:
            value: float = self.output.recall("value", lambda: self._value(x))
            return value
        return self._value(x)

    def _value(self, x: Array) -> float:
        return self.weight * self.g.primal_value(self.image(x))

    def image(self, x: Array) -> Array:
        return self.A.dot(x) - self.b if is_array(self.b) else self.A.dot(x)

    def unblocked(self, move: Array) -> Array:
        return self.box.unblocked(move)

    def prox(self, v: Array, step: Any) -> Array:
        return self.solve(v, step, self._negligible, max(self.allowed, FEWEST_FOR_A_PROX))

    def prox_for_step(self, v: Array, step: Any, y: Array) -> Array:
        """Stop once the gap is below what the step itself promises to gain."""

        def goal(x: Array, t: float) -> float:
            return max(_distance2(x, y) / (2 * t), self._negligible(x, t))

        self.calls, self.allowed = self.calls + 1, self.allowed + MORE_DUAL_STEPS
        self.needed = self.needed if self.calls % RETRY_FEWER else (self.needed + 1) // 2
        x = self.solve(v, step, goal, self.allowed)
        self.move2 = _distance2(x, y)
        return x

    def solve(
        self, v: Array, step: Any, goal: Callable[[Array, float], float], most: float
    ) -> Array:
        """Take steps on the dual until the gap meets the goal, or `most` have been taken."""
        t = least(step) if is_array(step) else float(step)
        if not self._matters(v, t):
            self.output = None
            return self.box.clip(v)
        self._pose(v, t)
        # Where v stays, as in denoising, an outer step does nothing but interrupt.
        most = max(most, FEWEST_FOR_A_PROX, self.dual.age / 5) if self.is_repeated else most
        most = int(min(most, MOST_DUAL_STEPS)) if self.is_iterative else 1
        batch, taken = (
            most if self.is_repeated and self.n >= SINGLE_FROM else min(self.needed, most),
            0,
        )
        while True:
            taken += batch
            x = self._advance(batch, is_last=taken >= most and not self.is_repeated)
            if taken >= most or self.prox_error <= goal(x, t):
                break
            batch = min(max(taken // 2, 2), most - taken)
        is_met = taken < most
        self.needed = max(2 * taken // 3, 1) if is_met and taken == batch else taken + 1 - is_met
        self.prox_cost = 1.0 + taken
        if not self.is_repeated:  # free its vectors while f is evaluated
            self.steps = None
            self.dual.forget()
        return x

    def sharpen(self) -> bool:
        if self.output is None or self.posed is None or self.allowed >= MOST_DUAL_STEPS:
            return False
        if self.prox_error <= self._negligible(self.output.x, self.posed[1]):
            return False
        self.allowed, self.is_single = 2 * self.allowed, False
        return True

    @property
    def prox_error(self) -> float:
        if self.output is None or not self.is_iterative:
            return 0.0
        gap: float = self.output.recall("gap", self._gap)
        return gap

    def minorant(self, x: Array) -> Minorant | None:
        if self.output is None or x is not self.output.x:
            return None
        assert self.posed is not None and self.p is not None
        (v, t), (p, conjugate) = self.posed, self.g.certified(cast(copy(self.p), x.dtype))
        shift, height = (
            self.A.adjoint_dot(p),
            -conjugate - (inner(p, self.b) if is_array(self.b) else 0),
        )
        del p  # vectors may be long
        nearest = self._primal(shift)
        height += inner(shift, nearest)
        return Minorant(nearest, self.weight * height, (v - nearest) / t)

    def _gap(self) -> float:
        assert self.output is not None and self.posed is not None
        x, t = self.output.x, self.posed[1]
        value, plane = self.value(x), self.minorant(x)
        assert plane is not None
        away = x - plane.x
        gap = value - plane.height - inner(plane.slope, away) + inner(away, away) / (2 * t)
        # Rounding the shift roughens x by this much.
        if self.is_single and gap < SINGLE_EPS / 10 * self.weight**2 * t * self.n:
            self.is_single = False
        return abs(gap)

    def _negligible(self, x: Array, t: float) -> float:
        """Return the gap that is beneath the test's notice, or lost in rounding."""
        assert self.posed is not None
        moved2 = _distance2(x, self.posed[0])
        rounding = ROUNDINGS * eps(x) * math.sqrt(moved2 * inner(x, x)) / t
        return max(self.accuracy / 4, 4 * eps(x)) * (self.value(x) + moved2 / (2 * t)) + rounding

    def _matters(self, v: Array, t: float) -> bool:
        """Tell whether the prox can be told from v."""
        size = largest(v)
        return t > SHORTEST_STEP and eps(v) ** 2 * size < self.weight * t and size < math.inf

    def _pose(self, v: Array, t: float) -> None:
        pull = self.weight * t
        # Single precision cannot square a drive that dwarfs the pull.
        self.is_single = self.is_single and eps(v) == EPS and type(v) is np.ndarray
        is_single = self.is_single and SINGLE_EPS**2 * largest(v) < pull
        self.dual.pose(v, pull, np.float32 if is_single else v.dtype)
        self.g.sigma, drive = self.dual.gain / pull, self.dual.drive
        if self.p is None or self.p.dtype != drive.dtype:
            self.steps = None
            self.p = filled(drive, 0.0) if self.p is None else cast(self.p, drive.dtype)
        old = self.posed
        self.is_repeated = (
            old is not None
            and math.isclose(t, old[1], rel_tol=SAME_ARGUMENT)
            and _distance2(v, old[0]) <= SAME_ARGUMENT * self.move2
        )
        if not self.is_repeated:
            self.steps = None
        self.posed = v, t

    def _advance(self, count: int, is_last: bool) -> Array:
        assert self.p is not None
        dual, self.output = self.dual, None
        if self.steps is None:
            dual.forget()
            self.steps = accelerate(dual, self.g, Point(self.p), Scheme(), FixedStep(dual, 1.0))
        for _ in range(count):
            self.p = next(self.steps).point.x
        if is_last:  # vectors may be long
            self.steps = None
        best = Point(self._primal(self.A.adjoint_dot(self.p)))
        if dual.mean is not None:
            best = min(best, Point(self._primal(dual.mean)), key=self._cost)
        if dual.age >= LONG_SOLVE and (x := self.on_face(best.x, self.p)) is not None:
            best = min(best, Point(self.box.clip(x)), key=self._cost)
        self.output = best
        return best.x

    def on_face(self, x: Array, p: Array) -> Array | None:
        """Return the point nearest to x that has the zeros of A x which p calls for."""
        return None

    def _primal(self, shift: Array) -> Array:
        assert self.posed is not None
        v, t = self.posed
        x = cast(shift, v.dtype) * (-self.weight * t)
        x += v
        return self.box.clip(x)

    def _cost(self, point: Point) -> float:
        assert self.posed is not None
        value: float = point.recall("value", lambda: self._value(point.x))
        return value + _distance2(point.x, self.posed[0]) / (2 * self.posed[1])


def exact_prox(term: Term, v: Array, step: float) -> Array:
    """Return the prox of any term, however long an iterative one takes."""
    if isinstance(term, Transformed):
        term.allowed = MOST_DUAL_STEPS
    with np.errstate(all="ignore"):
        return term.prox(v, step)


def _distance2(a: Array, b: Array) -> float:
    difference = a - b
    return inner(difference, difference)
