"""What the run's own course says: when a test may pass, and when it is stuck or has escaped."""

from __future__ import annotations

import math
from enum import Enum, auto

import numpy as np

from .._core.problem import Evidence, Iterate, Problem
from .._core.vectors import Array, Coefficient, inner, largest, scaled_norm2
from .._model.bfgs import MOST_VARIABLES
from .._probes.conjugate_directions import FEW
from .._probes.krylov import pl_bound
from .._probes.line import FLATTEST
from .limit import SHARE, Convergence

EARLY = 1e3  # times the limit: the first test comes soon, as the step that it measures finishes
AIM = 1e-2  # of the limit, for later tests on few variables, where digits are cheap
LATE = 1e-5  # of the limit, where noise makes the test's probes too long to finish on
FINEST = 1e-10  # of the noise in f: how far exact gradients are followed below it
ASSUMED_FLATTEST = 1e-9  # curvature in units, that a bound allows for while digits are cheap
# Iterations, on short and on long vectors. Each such stretch makes digits dearer, and the
# curvature that is allowed for ten times greater.
DECADE = 20, 10
WITH_EVIDENCE = 1e-5  # the same, in the estimate, where the test will measure and not assume
MARGINS = 1e-2, 0.5  # on the flattest curvature seen; a long run has seen more of the slow modes
ESCAPE = 1e30  # times the start's size
FARTHEST = 1e150  # x is about to overflow when squared
ABYSS = -1e250  # values beyond this are about to overflow
STRIDE = 5  # iterations without a look, where one costs about as much as a step
LONG = 20_000  # variables; from here a look costs as much as a momentum step


class Trend(Enum):
    MOVING = auto()
    DUE = auto()  # the test may pass
    STUCK = auto()  # progress is lost in rounding or noise
    ESCAPED = auto()


class Trail:
    """Looks at iterates ever more rarely. It only times the test, and never decides it."""

    def __init__(self, problem: Problem, test: Convergence) -> None:
        self.problem, self.test = problem, test
        self.escape_radius = ESCAPE * max(1.0, largest(problem.start.x))
        f, h = problem.smooth, problem.term
        # Whether the test will have a gap or a survey, and need not assume the worst.
        self.will_measure = f.is_convex if h.separable else f.is_convex and h.has_conjugate
        self.will_measure |= h.separable is not None and problem.start.x.size <= MOST_VARIABLES
        self.nit = self.next_look = 0
        self.mark: tuple[Array, Array] | None = None  # x and the residual at the last look
        self.window: tuple[Array, float] | None = None  # the flattest move, and its curvature
        self.scale: Coefficient | None = None  # as the last test measured them
        self.estimate = 0.0  # of the decrease that is left
        self.bias = 1.0  # what the last test found, over that
        self.tested, self.retest = -2, math.inf
        self.best_norm, self.best_value, self.best_nit = math.inf, math.inf, 0

    def look(self, iterate: Iterate, nit: int) -> Trend:
        f, x = self.problem.smooth, iterate.point.x
        self.nit = nit
        if nit < self.next_look and iterate.left is None:
            return Trend.MOVING
        value = f.value(iterate.evaluated) + self.problem.term.value(x)
        is_tail = 0 <= value < SHARE * self.test.descent(value)  # such as that of 1 / x
        if largest(x) > (FARTHEST if is_tail else self.escape_radius) or value < ABYSS:
            return Trend.ESCAPED
        scale = self._scale(iterate)
        if f.is_convex and iterate.left == 0:  # a Newton step has hit the minimum of an exact model
            return Trend.DUE
        if nit >= self.next_look:
            stride = STRIDE if x.size > LONG else min(nit // 6, STRIDE) * (not iterate.polished)
            self.next_look = nit + 1 + max(nit // 16, 0 if f.is_convex else stride)
            self.extend(x, iterate.residual, scale, nit)

        wanted, noise = (
            self.test.wanted(iterate.point, value, scale),
            self.test.noise(iterate.point, value),
        )
        is_followed = not f.differenced and self.test.descent(value) > noise
        aim = max(wanted, noise * (FINEST if is_followed else 1))
        if iterate.left is not None and not (f.is_convex and self.will_measure):
            is_first = is_followed and self.retest == math.inf and noise < wanted < abs(value)
            is_first = is_first and self.problem.term.separable is not None and x.size <= FEW
            slack = 1.0 if nit <= self.tested + 1 or x.size > FEW or wanted > abs(value) else AIM
            slack = EARLY if is_first else LATE if is_followed and noise > wanted else slack
            self.estimate = iterate.left / slack
        elif self.will_measure:
            self.estimate = pl_bound(iterate.residual, scale, WITH_EVIDENCE)
        else:
            self.estimate = pl_bound(iterate.residual, scale, self.flattest(scale))
            aim = max(wanted, noise)
        if self.estimate * self.bias <= aim or (self.estimate <= aim and nit >= self.retest):
            return Trend.DUE

        norm = largest(iterate.residual * scale) if np.ndim(scale) else largest(iterate.residual)
        if norm < 0.9 * self.best_norm or value < self.best_value - max(noise, wanted):
            self.best_norm, self.best_value = min(norm, self.best_norm), min(value, self.best_value)
            self.best_nit = nit
        elif nit > self.best_nit + 8 + self.best_nit // 3:
            self.best_nit = nit
            return Trend.STUCK
        return Trend.MOVING

    def learn(self, iterate: Iterate, evidence: Evidence, limit: float) -> None:
        """Put off the next test until the estimate has fallen by as much as this one missed."""
        if evidence.scale is not None and largest(evidence.scale) < math.inf:
            self.scale = evidence.scale
        self.tested = self.nit
        self.retest = 2 * self.nit + 4
        if iterate.left is None or self.problem.smooth.is_convex:
            scale = self._scale(iterate)
            flattest = WITH_EVIDENCE if self.will_measure else self.flattest(scale)
            estimate = pl_bound(iterate.residual, scale, flattest)
            self.bias = max(1.0, 10 * evidence.left / estimate) if estimate else math.inf
            self.next_look = max(self.next_look, self.nit + 1 + self.nit // 16)

    def flattest(self, scale: Coefficient) -> float:
        """Return the least curvature, in these units, that a bound has to allow for."""
        decade = DECADE[self.problem.start.x.size > LONG]
        assumed = ASSUMED_FLATTEST * 10 ** min(self.nit / decade, 9)
        assumed = max(assumed, self.problem.smooth.precision)
        if self.window is None:
            return assumed
        margin = min(max(10 * assumed**0.5, MARGINS[0]), MARGINS[1])
        seen = margin * min(_curvature(*self.window, scale), 1)
        return max(min(seen, assumed), FLATTEST)

    def _scale(self, iterate: Iterate) -> Coefficient:
        if iterate.left is None and self.scale is not None:
            return self.scale
        if iterate.model is not None:
            return iterate.model.scale
        return math.sqrt(iterate.step) if iterate.scale is None else iterate.scale

    def extend(self, x: Array, residual: Array, scale: Coefficient, nit: int) -> None:
        """Note the curvature since the last look: over many steps, the slow modes show."""
        self.nit = nit
        if self.mark is not None:
            move = x - self.mark[0]
            curvature = inner(move, residual) - inner(move, self.mark[1])
            if curvature > 0 and (
                self.window is None
                or _curvature(move, curvature, scale) < _curvature(*self.window, scale)
            ):
                self.window = move, curvature
        self.mark = x, residual


def _curvature(move: Array, curvature: float, scale: Coefficient) -> float:
    return curvature / (scaled_norm2(move, scale) or math.inf)
