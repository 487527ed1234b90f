"""When the test is worth running, and whether the run is stuck or has escaped."""

from __future__ import annotations

import math
from enum import Enum, auto

from .._core.arrays import is_array
from .._core.problem import Evidence, Iterate, Problem
from .._core.separable import Separable
from .._core.smooth import Convex, Differenced
from .._core.term import Indicator, InexactProx
from .._core.vectors import LONG_VECTOR, PIECE, Array, Coefficient, largest
from .first_order import OptimalityTest
from .limit import SHARE
from .polyak_lojasiewicz import pl_bound

FEW = 20  # variables; up to here, a probe in each direction costs no more than a bound would
EARLY = 1e3  # times the limit: the first test comes soon, as the step that it measures finishes
CHEAP_DIGITS = 1e-2  # of the limit, for later tests on few variables
LATE = 1e-5  # of the limit, where noise makes the test's probes too long to finish on
FINEST = 1e-10  # of the noise in f: how far exact gradients are followed below it
TYPICAL_MU = 1e-5  # for the estimate, where the test will measure and not assume
ESCAPE = 1e30  # times the start's size
LARGEST_X, LOWEST_VALUE = 1e150, -1e250  # beyond these, arithmetic is about to overflow
DEAR_DIGIT = 100  # iterations for a digit of an objective that is nearly 0
RETEST_MARGIN = 10, 1.5  # after a failed test; and where tests cost less than digits do
PATIENCE = 8, 30  # iterations without progress, beyond a third of the run
FAR_OFF = 1e6  # times the limit: with so much left, twice that stride will hardly pass the end
DEAR_PROX = 60  # dual steps; beside so many, a look at each iterate costs little
STRIDE = 5  # iterations without a look, where one costs about as much as a step


class Trend(Enum):
    MOVING = auto()
    DUE = auto()  # the test may pass
    STUCK = auto()  # progress is lost in rounding or noise
    ESCAPED = auto()


class Schedule:
    """Looks at iterates ever more rarely. It only times the test, and never decides it."""

    def __init__(self, problem: Problem, test: OptimalityTest) -> None:
        self.problem, self.test, self.limit, self.n = problem, test, test.limit, problem.size
        self.escape_radius = ESCAPE * max(1.0, largest(problem.start.x))
        self.calls_tests = test.record.settings.gtol is None  # else only a stall leads to one
        self.next_look, self.is_far = 0, False
        self.scale: Array | None = None  # as the last test measured it
        self.bias = 1.0  # what the last test found, over the estimate
        self.last_digit = math.inf, 0  # the objective, and the iteration that reached it
        self.tested, self.retest = -2, math.inf
        self.best_norm = self.best_value = math.inf
        self.best_nit = 0

    def look(self, iterate: Iterate, nit: int) -> Trend:
        if nit < self.next_look and iterate.left is None and not self._is_prox_dear:
            return Trend.MOVING
        f, h, point, left = self.problem.smooth, self.problem.term, iterate.point, iterate.left
        x, value = point.x, f.value(iterate.evaluated) if point.f is None else point.f
        value += 0.0 if isinstance(h, Indicator) else h.value(x)
        if (size := largest(x)) > self.escape_radius or value < LOWEST_VALUE:
            is_tail = 0 <= value < SHARE * self.limit.descent(value)  # such as that of 1 / x
            if size > LARGEST_X or not is_tail:
                return Trend.ESCAPED
        if left == math.inf:
            return Trend.MOVING
        gain = 0.0 if left is None or isinstance(f, Convex) else min(left, self.best_value - value)
        if gain and gain > EARLY * self.limit.ceiling(value):  # scalars show it far from its end
            if self.n > FEW and not nit % STRIDE:
                self.test.least_curvature.note(x, iterate.residual, self._scale(iterate))
            self.best_value, self.best_nit, self.last_digit = value, nit, (abs(value), nit)
            return Trend.MOVING
        if (
            isinstance(f, Convex) and left == 0 and self.calls_tests
        ):  # the minimum of an exact model
            return Trend.DUE
        scale = self._scale(iterate)
        if nit >= self.next_look:
            self.next_look = nit + 1 + max(nit // 16, self._stride(iterate, nit))
            self.test.least_curvature.note(x, iterate.residual, scale)
        wanted, noise = self.limit.wanted(point, value, scale), self.limit.noise(point, value)
        if self.calls_tests and self._is_due(iterate, nit, value, wanted, noise):
            return Trend.DUE
        return (
            Trend.STUCK if self._is_stuck(iterate, nit, value, max(wanted, noise)) else Trend.MOVING
        )

    @property
    def _is_prox_dear(self) -> bool:
        return (
            isinstance(self.problem.term, InexactProx) and self.problem.term.prox_cost > DEAR_PROX
        )

    def _stride(self, iterate: Iterate, nit: int) -> int:
        is_convex = isinstance(self.problem.smooth, Convex)
        if isinstance(self.problem.term, InexactProx):
            return min(nit // 6, STRIDE) * (self.problem.term.prox_cost < DEAR_PROX / 2)
        if self.n > LONG_VECTOR and not (is_convex and iterate.polished):
            return STRIDE if iterate.polished else min(nit - 1, STRIDE * (1 + self.is_far))
        return min(nit // 6, STRIDE) * (not (iterate.polished or is_convex))

    def _is_due(
        self, iterate: Iterate, nit: int, value: float, wanted: float, noise: float
    ) -> bool:
        f, left, is_few = self.problem.smooth, iterate.left, self.n <= FEW
        is_followed = not isinstance(f, Differenced) and self.limit.descent(value) > noise
        aim = max(wanted, noise * (FINEST if is_followed else 1))
        if left is not None and self.problem.rows is not None:
            estimate, aim = left, max(wanted, noise)
        elif left is None or isinstance(f, Convex):
            aim = aim if self.test.will_measure(iterate) else max(wanted, noise)
            estimate = self._estimate(iterate, value, aim)
            self.is_far = estimate > FAR_OFF * aim
            if self._is_prox_dear and self.tested < 0 and estimate < EARLY * aim:
                estimate = self.problem.term.prox_error  # its changes may be all of the residual
        elif not (is_few or self.test.will_measure(iterate)):
            estimate = max(left, self._estimate(iterate, value) / EARLY)
        elif is_followed and noise > wanted:
            estimate = left / LATE
        elif not is_few or wanted > abs(value) or nit <= self.tested + 1:
            estimate = left
        else:
            is_first = is_followed and self.tested < 0 and isinstance(self.problem.term, Separable)
            estimate = left / (EARLY if is_first else CHEAP_DIGITS)
        return estimate * self.bias <= aim or (estimate <= aim and nit >= self.retest)

    def _is_stuck(self, iterate: Iterate, nit: int, value: float, limit: float) -> bool:
        if abs(value) < self.last_digit[0] / 10 or not self.limit.last_resort(value):
            self.last_digit = abs(value), nit
        elif nit > self.last_digit[1] + DEAR_DIGIT and iterate.left is None and iterate.polished:
            self.last_digit = abs(value), 2 * nit
            return True  # at a singular minimum of 0
        scale, residual = self._scale(iterate), iterate.residual
        norm = largest(residual * scale if is_array(scale) else residual)
        # Exact gradients can follow a valley whose fall is hidden by a large constant.
        is_followed = LATE * limit < (iterate.left or 0) < limit and not isinstance(
            self.problem.smooth, Differenced
        )
        if norm < 0.9 * self.best_norm or value < self.best_value - limit:
            self.best_norm, self.best_value = min(norm, self.best_norm), min(value, self.best_value)
            self.best_nit = nit
        elif nit > self.best_nit + PATIENCE[bool(is_followed)] + self.best_nit // 3:
            self.best_nit = nit
            return True
        return False

    def postpone(self, iterate: Iterate, nit: int, evidence: Evidence) -> None:
        """Put off the next test until the estimate has fallen by as much as this one missed."""
        if evidence.scale is not None and largest(evidence.scale) < math.inf:
            self.scale = evidence.scale
        self.tested, self.retest, self.bias = nit, 2 * nit + 4, 1.0
        is_constrained = self.problem.rows is not None
        if iterate.left is None or isinstance(self.problem.smooth, Convex) or is_constrained:
            value = self.problem.objective(iterate.point)
            estimate = iterate.left if is_constrained else self._estimate(iterate, value)
            margin = RETEST_MARGIN[self.n > PIECE and not self.test.will_measure(iterate)]
            self.bias = max(1.0, margin * evidence.left / estimate) if estimate else math.inf
            self.next_look = max(self.next_look, nit + 1 + nit // 16)

    def _estimate(self, iterate: Iterate, value: float, aim: float = math.inf) -> float:
        """Return about what is left, or any part of it that exceeds the aim."""
        scale, test = self._scale(iterate), self.test
        mu = TYPICAL_MU if test.will_measure(iterate) else test.mu(iterate.point, value, scale)
        bound = pl_bound(iterate.residual, scale, mu)
        return bound if bound > aim else bound + self.problem.term.prox_error

    def _scale(self, iterate: Iterate) -> Coefficient:
        if iterate.left is None and self.scale is not None:
            return self.scale
        if iterate.model is not None:
            return iterate.model.scale
        return math.sqrt(iterate.step) * (1.0 if iterate.scale is None else iterate.scale)
