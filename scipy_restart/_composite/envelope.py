"""The proximal method of multipliers on a term's Moreau envelope (Rockafellar, 1976).

For a model q of f, each round minimises the smooth function

    L(x) = q(x) + max over p' of  p'(A x - b) - g*(p') - |p' - p|^2 / (2 sigma)

plus the term's own part, with the plain solver, and takes the maximiser p' as the next p. The least
value of L is a lower bound. The penalty sigma grows while the gap to that bound closes slowly.
"""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arrays import filled
from .._core.outcome import Halt, Outcome
from .._core.plan import make_plan
from .._core.problem import Layout, Problem
from .._core.region import TrustRegion
from .._core.settings import default_settings
from .._core.smooth import Point, Smooth
from .._core.term import Minimum
from .._core.vectors import EPS, Array, inner, norm
from .._matrices.kkt import CompactHessian
from .._solve.log import Log
from .._solver import descend
from .._terms.public import SLACK
from .._terms.transformed import Transformed

FIRST_PENALTY = 10.0  # over the model's curvature along the rows
PENALTY_GROWTH = 10.0
FAST = 0.03  # the fall of the violation in one round, at which the penalty is high enough
STILL = 0.9  # and at which it is far too low
END_GAP = 1e-8  # of the value: from here, rounds that do not halve the gap have met rounding
MOST_ROUNDS, MOST_IDLE = 40, 2  # for one model; and such rounds in a row
ROUND_STEPS = 100, 2000  # of the plain solver: in the first round, and at most
INEXACT = 1e-2  # of the gain on the model: the gap that may be left
AIM = 1e-13  # of the value, for the gap
EVALUATION = 3.0  # of L, with the plain solver's own work, in steps of the paper's loop

Model = Callable[[Array], tuple[float, Array]]  # the value and the gradient


class _Envelope(Smooth):
    """L as a function of x."""

    def __init__(self, h: Transformed, g: Any, model: Model, p: Array) -> None:
        super().__init__()
        self.h, self.g, self.model, self.p, self.size = h, g, model, p, 0.0

    def multipliers(self, x: Array) -> tuple[Array, Array]:
        z = self.h.image(x)
        return self.g.prox(self.p + self.g.sigma * z, 1.0), z

    def value(self, point: Point) -> float:
        if point.f is None:
            self.spend(1)
            self.njev += 1
            (p, z), (value, slope), h = self.multipliers(point.x), self.model(point.x), self.h
            p, conjugate = self.g.certified(p)
            overlap, change = inner(p, z), p - self.p
            point.f = value + h.weight * (
                overlap - conjugate - inner(change, change) / self.g.sigma / 2
            )
            point.g = slope + h.weight * h.A.adjoint_dot(p)
            self.size = abs(value) + h.weight * (abs(overlap) + abs(conjugate))
        return point.f

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            point.f = None
            self.value(point)
        assert point.g is not None
        return point.g

    def noise(self, f: float) -> float:
        return super().noise(max(abs(f), self.size))


class EnvelopeSolver:
    """Keeps its multipliers and its penalty from one model to the next."""

    def __init__(self, h: Transformed, is_exact: bool = False) -> None:
        """Unless it `is_exact`, a solve ends once its gap is small beside its gain."""
        self.h, self.g, self.share = h, copy.copy(h.g), 0.0 if is_exact else INEXACT
        self.p: Array | None = None
        self.sigma, self.violation, self.steps, self.work = 0.0, math.inf, ROUND_STEPS[0], 0.0
        self.aim = max(AIM, INEXACT * h.accuracy)

    def solve(self, H: CompactHessian, x: Array, g: Array, level: float | None = None) -> Minimum:
        h, dot, first = self.h, H.product(), self.h.value(x)
        first = first if first < math.inf else 0.0  # x is to be projected
        if self.p is None:
            self.p, self.sigma = filled(h.image(x), 0.0), self._first_penalty(H, x, g)
            self.least_sigma = self.sigma
        self.sigma = max(self.sigma / PENALTY_GROWTH**2, self.least_sigma)  # x has further to go

        def model(at: Array) -> tuple[float, Array]:
            curved = dot(move := at - x)
            return inner(move, g + curved / 2), g + curved

        end, best, idle, self.work = x, Minimum(x, self.p, math.inf, 1.0), 0, 0.0
        is_below, self.failures = False, 0
        with contextlib.suppress(Halt):  # what was found by then may well be progress
            for _ in range(MOST_ROUNDS):
                end, lowest = self._round(model, end)
                change, term = model(end)[0], h.value(end)
                gain, error = first - term - change, abs(change + term - lowest)
                size = min(
                    abs(change) + abs(term), math.inf if level is None else abs(level - gain)
                )
                size += EPS * (abs(gain) + first)
                idle = idle + 1 if best.is_within(END_GAP) and not error < best.error / 2 else 0
                if error < best.error or (gain > 0 and lowest == -math.inf):
                    best = Minimum(end, self.p, error, size, self._rounding(end))
                    is_below = change + term < lowest
                is_enough = error <= max(self.aim * size, self.share * gain) < math.inf
                if is_enough or (gain > 0 and lowest == -math.inf) or idle > MOST_IDLE:
                    break
        return best._replace(error=0.0) if is_below else best  # by the tolerance of a set

    def _round(self, model: Model, x: Array) -> tuple[Array, float]:
        """Return its end, and the lower bound if it has got that far."""
        h, settings = self.h, default_settings(self.steps)
        assert self.p is not None
        self.g.pose(self.sigma)
        L = _Envelope(h, self.g, model, self.p)
        L.begin(x, TrustRegion(x, is_enforced=False))
        inner_problem = Problem(L, h.own, Point(x), Layout(x.shape))
        outcome = descend(log := Log(inner_problem, make_plan(inner_problem, settings)))
        if outcome is Outcome.MAXTIME:
            raise Halt(outcome)
        self.work += L.nfev * EVALUATION
        end = log.final_point(outcome)
        p, before = L.multipliers(end.x)[0], self.violation
        self.p, self.violation = p, norm(p - self.p) / self.sigma
        self.failures = self.failures + 1 if outcome.status > 1 else 0
        if outcome is Outcome.MAXITER:
            self.steps = min(2 * self.steps, ROUND_STEPS[1])
        elif outcome.status:  # the penalty has made L too sharp for its rounding
            self.sigma /= PENALTY_GROWTH**0.5
            if self.failures > MOST_IDLE:
                raise Halt(outcome)
        elif FAST * before < self.violation:
            self.sigma *= PENALTY_GROWTH ** (1 + (self.violation > STILL * before))
        return end.x, inner_problem.objective(end) if outcome.status == 0 else -math.inf

    def _rounding(self, x: Array) -> float:
        """Return what the tolerance of a set is worth."""
        assert self.p is not None
        h = self.h
        return 0.0 if self.g.is_norm else 2 * SLACK * h.weight * abs(inner(self.p, h.image(x)))

    def _first_penalty(self, H: CompactHessian, x: Array, g: Array) -> float:
        """Without curvature, it makes the envelope worth about as much as the slopes are."""
        h, diagonal = self.h, H.whole_diagonal
        move = np.where(diagonal > 0, diagonal, math.inf) ** -0.5
        move *= np.random.default_rng(0).choice([-1.0, 1.0], x.size)
        if length := norm(h.A.dot(move)):
            return FIRST_PENALTY * np.count_nonzero(move) / length**2 / h.weight
        size = norm(h.image(x)) or h.A.norm2**0.5
        return ((h.value(x) + norm(g) * size / h.A.norm2**0.5) / size**2 / h.weight) or 1.0
