"""Step rules. Each judges a step by the next gradient point, which the loop needs anyway."""

from __future__ import annotations

import math
from enum import Enum, auto

from .._outcome import Halt, Outcome
from .._problem import Scheme
from .._smooth import Point, Smooth, largest

GROWTH = 1.1  # per iteration, once the step has met the curvature
FAST_GROWTH = 100.0  # until then
MAX_FAILURES = 60
MAX_DISPUTES = 12


class Verdict(Enum):
    ACCEPT = auto()
    RETRY = auto()  # the step has been shortened
    OUTSIDE = auto()  # f is not finite there: go back and drop the momentum


class FixedStep:
    """The paper's t = 1/L."""

    def __init__(self, f: Smooth, step: float) -> None:
        self.f = f
        self.step = step

    def judge(self, y: Point, y_next: Point, plain: bool) -> Verdict:
        """Judge the move from y to y_next, which is `plain` if it carries no momentum."""
        if self.f.is_finite(y_next):
            return Verdict.ACCEPT
        if plain:
            raise Halt(Outcome.DIVERGED)
        return Verdict.OUTSIDE


class Backtracking:
    """Keep the step near the inverse of the curvature between consecutive gradient points."""

    def __init__(self, f: Smooth, step: float, growth: float = GROWTH) -> None:
        self.f = f
        self.step = step
        self.growth = growth
        self.failures = 0
        self.disputes = 0  # steps that the values reject though the gradients call them tiny

    def judge(self, y: Point, y_next: Point, plain: bool) -> Verdict:
        """Judge the move from y to y_next, which is `plain` if it carries no momentum."""
        f, t = self.f, self.step
        g, value = f.gradient(y), f.value(y)
        dy = y_next.x - y.x
        distance2 = float(dy.dot(dy))
        if distance2 == 0:  # a fixed point, or a step lost in rounding
            y_next.f, y_next.g = value, g
            self.step = t * (self.growth if t < 1e100 else 1)
            return Verdict.ACCEPT

        # The height of f above its tangent is at most L |dy|^2 / 2.
        excess = f.value(y_next) - value - float(g.dot(dy))
        if not math.isfinite(excess):
            return self._leave_domain()
        tolerance = 16 * f.noise(value)
        overshot = excess - tolerance > distance2 / t
        if overshot and f.sharpen(y, dy):
            return Verdict.RETRY
        if overshot and f.differenced and self.failures < 6:  # spare the costly gradient
            return self._shorten(distance2 / (2 * excess))

        # Gradients measure curvature where differences of f have cancelled.
        dg = f.gradient(y_next) - g
        change2, bend = float(dg.dot(dg)), float(dg.dot(dy))
        if not math.isfinite(change2):
            return self._leave_domain()
        limit = math.sqrt(distance2 / change2) if change2 else math.inf
        if overshot:
            if t < 1e-2 * limit:
                self._dispute(y, y_next)
            return self._shorten(min(limit, distance2 / (2 * excess)))
        if t > 2 * limit and distance2 > (8 * f.precision) ** 2 * float(y.x.dot(y.x)):
            return self._shorten(limit)

        # bend / change2 is at least 1/L if f is convex, and notices a stiff mode early.
        safe = min(limit, bend / change2) if bend > 0 and change2 else limit
        self.step = min(self.growth * t, max(safe, t / 2), 1e100)
        if safe < self.growth * t:
            self.growth = GROWTH
        if distance2 / t > 100 * tolerance:
            self.disputes = 0
        self.failures = 0
        return Verdict.ACCEPT

    def _shorten(self, estimate: float, outcome: Outcome = Outcome.NO_PROGRESS) -> Verdict:
        self.failures += 1
        # Curvature read far away may be wild: trust it more with each failure.
        floor = self.step * 0.03 ** min(self.failures, 3)
        self.step = min(max(estimate, floor), self.step / 2)
        if self.failures > MAX_FAILURES or self.step < 1e-300:
            raise Halt(outcome)
        return Verdict.RETRY

    def _leave_domain(self) -> Verdict:
        self.growth = GROWTH
        self._shorten(self.step * 0.5 / (1 + self.failures) ** 2, Outcome.NOT_FINITE)
        return Verdict.OUTSIDE

    def _dispute(self, y: Point, y_next: Point) -> None:
        self.disputes += 1
        if self.disputes == 2:
            self.f.measure_noise(y, y_next)
        if self.disputes > MAX_DISPUTES:
            raise Halt(Outcome.NO_PROGRESS)


StepRule = FixedStep | Backtracking


def step_rule(f: Smooth, start: Point, scheme: Scheme) -> StepRule:
    """Return the scheme's rule. Backtracking first tries a move of about unit length."""
    if scheme.step is not None:
        return FixedStep(f, scheme.step)
    g = f.gradient(start)
    scale = largest(g)
    if scale < 1e-200:
        return Backtracking(f, 1.0, FAST_GROWTH)
    unit = g / scale
    length = max(1.0, 1e-3 * largest(start.x))
    return Backtracking(f, length / scale / math.sqrt(unit.dot(unit)), FAST_GROWTH)
