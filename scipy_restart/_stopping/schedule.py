"""When a test is worth its cost, and whether the run has stalled or escaped."""

import math

from .._core.arrays import is_array
from .._core.iterate import Evidence, Iterate
from .._core.plan import Method
from .._core.separable import Separable
from .._core.smooth import Convex, Differenced
from .._core.term import Indicator, InexactProx
from .._core.vectors import FLAT, Array, Coefficient, largest
from .first_order import FirstOrderTest
from .limit import SHARE
from .polyak_lojasiewicz import pl_bound
from .tail import Tail
from .verdicts import Trend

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


class Schedule:
    """Looks at iterates ever more rarely, and shows their moves to the test's `least_curvature`."""

    def __init__(self, test: FirstOrderTest) -> None:
        self.problem, self.plan, self.test, self.limit = test.problem, test.plan, test, test.limit
        problem = test.problem
        self.is_convex = isinstance(problem.smooth, Convex)
        self.is_newton = Method.WORKING_SETS in self.plan.methods and not self.is_convex
        self.is_differenced = isinstance(problem.smooth, Differenced)
        self.is_inexact = isinstance(problem.term, InexactProx)
        self.escape_radius = ESCAPE * max(1.0, largest(problem.start.x))
        self.calls_tests = test.plan.settings.gtol is None  # else only a stall leads to one
        self.next_look, self.is_far, self.tail = 0, False, Tail(problem.smooth, test.limit)
        self.scale: Array | None = None  # as the last test measured it
        self.bias = 1.0  # what the last test found, over the estimate
        self.last_digit = math.inf, 0  # the objective, and the iteration that reached it
        self.tested, self.retest = -2, math.inf
        self.best_norm = self.best_value = math.inf
        self.best_nit = 0

    def look(self, iterate: Iterate, nit: int) -> Trend | None:
        point, left = iterate.point, iterate.left
        if left is None and nit < self.next_look and not self._is_prox_dear:
            return None
        value = self.problem.smooth.value(iterate.evaluated) if point.f is None else point.f
        if not isinstance(h := self.problem.term, Indicator):
            value += h.value(point.x)
        self.tail.note(value)
        if self._has_escaped(point.x, value):
            return Trend.ESCAPED
        if left == math.inf or (left is not None and self._is_far_off(iterate, nit, value, left)):
            return None
        if self.is_convex and left == 0 and self.calls_tests:  # the minimum of an exact model
            return Trend.DUE
        scale = self._scale(iterate)
        if nit >= self.next_look:
            self.next_look = nit + 1 + max(nit // 16, self._stride(iterate, nit))
            self.test.least_curvature.note(point.x, iterate.residual, scale)
        wanted, noise = (
            self.limit.wanted(point, value, scale),
            self.limit.noise(point, value, scale),
        )
        if self.calls_tests and self._is_due(iterate, nit, value, wanted, noise):
            return Trend.DUE
        return Trend.STALLED if self._has_stalled(iterate, nit, value, max(wanted, noise)) else None

    def _has_escaped(self, x: Array, value: float) -> bool:
        if not ((size := largest(x)) > self.escape_radius or value < LOWEST_VALUE):
            return False
        is_tail = 0 <= value < SHARE * self.limit.descent(value)  # such as that of 1 / x
        return size > LARGEST_X or not is_tail

    def _is_far_off(self, iterate: Iterate, nit: int, value: float, left: float) -> bool:
        """Tell by scalars alone whether the run is still gaining, and far from its end."""
        gain = 0.0 if self.is_convex else min(left, self.best_value - value)
        if not (gain and gain > EARLY * self.limit.ceiling(value)):
            return False
        if not (self.plan.tests_are_cheap or nit % STRIDE):
            self.test.least_curvature.note(iterate.point.x, iterate.residual, self._scale(iterate))
        self.best_value, self.best_nit, self.last_digit = value, nit, (abs(value), nit)
        return True

    @property
    def _is_prox_dear(self) -> bool:
        return self.is_inexact and self.problem.term.prox_cost > DEAR_PROX

    def _stride(self, iterate: Iterate, nit: int) -> int:
        if self.is_inexact:
            return min(nit // 6, STRIDE) * (self.problem.term.prox_cost < DEAR_PROX / 2)
        if self.plan.looks_rarely and not (self.is_convex and iterate.polished):
            return STRIDE if iterate.polished else min(nit - 1, STRIDE * (1 + self.is_far))
        return min(nit // 6, STRIDE) * (not (iterate.polished or self.is_convex))

    def _is_due(
        self, iterate: Iterate, nit: int, value: float, wanted: float, noise: float
    ) -> bool:
        # Exact gradients are followed below the noise in f, if a test can measure there.
        is_followed = not self.is_differenced and self.limit.descent(value) > noise
        limit, aim = max(wanted, noise), max(wanted, noise * (FINEST if is_followed else 1))
        if (left := iterate.left) is not None and self.problem.rows is not None:
            estimate, aim = left, limit
        elif left is None or self.is_convex:
            aim = aim if self.test.will_measure(iterate) else limit
            estimate = self._by_residual(iterate, value, aim)
        elif not (self.plan.tests_are_cheap or self.test.will_measure(iterate)):
            estimate = max(left, self._estimate(iterate, value) / EARLY)
        elif is_followed and noise > wanted:
            estimate = left / LATE
        else:
            estimate = left / self._haste(nit, is_followed, wanted > abs(value))
        return estimate * self.bias <= aim or (estimate <= aim and nit >= self.retest)

    def _by_residual(self, iterate: Iterate, value: float, aim: float) -> float:
        estimate = self._estimate(iterate, value, aim)
        self.is_far = estimate > FAR_OFF * aim
        if self._is_prox_dear and self.tested < 0 and estimate < EARLY * aim:
            return self.problem.term.prox_error  # its changes may be all of the residual
        return estimate

    def _haste(self, nit: int, is_followed: bool, has_vanished: bool) -> float:
        """Return the multiple of the limit at which to test, by a model's own estimate."""
        if not self.plan.tests_are_cheap or has_vanished or nit <= self.tested + 1:
            return 1.0
        is_first = is_followed and self.tested < 0 and isinstance(self.problem.term, Separable)
        return EARLY if is_first else CHEAP_DIGITS

    def _has_stalled(self, iterate: Iterate, nit: int, value: float, limit: float) -> bool:
        if abs(value) < self.last_digit[0] / 10 or not self.limit.last_resort(value):
            self.last_digit = abs(value), nit
        elif nit > self.last_digit[1] + DEAR_DIGIT and iterate.left is None and iterate.polished:
            self.last_digit = abs(value), 2 * nit
            return True  # at a singular minimum of 0
        scale, residual = self._scale(iterate), iterate.residual
        norm = largest(residual * scale if is_array(scale) else residual)
        # Exact gradients can follow a valley whose fall is hidden by a large constant.
        is_followed = LATE * limit < (iterate.left or 0) < limit and not self.is_differenced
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
        if iterate.left is None or self.is_convex or is_constrained:
            value = self.problem.objective(iterate.point)
            estimate = iterate.left if is_constrained else self._estimate(iterate, value)
            margin = RETEST_MARGIN[self.plan.is_long and not self.test.will_measure(iterate)]
            self.bias = max(1.0, margin * evidence.left / estimate) if estimate else math.inf
            self.next_look = max(self.next_look, nit + 1 + nit // 16)

    def _estimate(self, iterate: Iterate, value: float, aim: float = math.inf) -> float:
        """Return about what is left, or any part of it that exceeds the aim."""
        scale, test = self._scale(iterate), self.test
        if test.will_measure(iterate):  # one more Newton step costs less than probes would
            mu = FLAT if self.is_newton and iterate.polished else TYPICAL_MU
        else:
            mu = test.mu(iterate.point, value, scale)
        bound = pl_bound(iterate.residual, scale, mu)
        return bound if bound > aim else bound + self.problem.term.prox_error

    def _scale(self, iterate: Iterate) -> Coefficient:
        if iterate.left is None and self.scale is not None:
            return self.scale
        if iterate.model is not None:
            return iterate.model.scale
        return math.sqrt(iterate.step) * (1.0 if iterate.scale is None else iterate.scale)
