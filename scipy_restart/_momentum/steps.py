"""Step rules: t = 1/L, or backtracking (Beck and Teboulle, 2009) that lets t grow again.

The curvature is read as |dg| / |dy| between gradient points, which the loop needs anyway.
"""

import math
from enum import Enum, auto

import numpy as np

from .._core.arrays import is_single
from .._core.outcome import Halt, Outcome
from .._core.separable import Separable
from .._core.settings import Scheme
from .._core.smooth import Differenced, Point, Smooth
from .._core.term import InexactProx, Term
from .._core.vectors import (
    CANCELLATION,
    CLEAR,
    PIECE,
    ROUNDINGS,
    TINY,
    Array,
    Coefficient,
    coincide,
    inner,
    largest,
    norm,
    scaled_norm2,
)

GROWTH = 1.1  # per iteration, once the step has met the curvature
FAST_GROWTH = 100.0  # until then
UNCURVED = 1e6  # times the step: if f would allow so much, the prox is the whole problem
UNJUDGED = 2  # steps that follow one of the right size, where judging costs a tenth of each
STUBBORN = 3  # failures in a row, by which any honest estimate of the step has worked
MAX_FAILURES = 60
LONGEST_STEP = 1e100, 1e30  # in double precision, and in single


class Verdict(Enum):
    ACCEPT = auto()
    RETRY = auto()  # the step has been shortened
    RETREAT = auto()  # f is too high or not finite there: go back and drop the momentum


class FixedStep:
    """The paper's t = 1/L."""

    def __init__(self, f: Smooth, step: float) -> None:
        self.f = f
        self.step = self.sizes = step

    def judge(self, y: Point, y_next: Point, plain: bool) -> Verdict:
        """Judge the move from y to y_next, which is `plain` if it carries no momentum."""
        if self.f.is_finite(y_next):
            return Verdict.ACCEPT
        if plain:
            raise Halt(Outcome.DIVERGED)
        return Verdict.RETREAT


class Backtracking:
    """Keep the step near the inverse of the curvature between consecutive gradient points."""

    def __init__(
        self,
        f: Smooth,
        step: float,
        growth: float = GROWTH,
        ceiling: float = math.inf,
        scale: Array | None = None,
        trusts: int = 0,
        rough: InexactProx | None = None,
    ) -> None:
        self.trusts = trusts  # so many steps go unjudged, after one that has met the curvature
        self.scale = scale  # if given, `step` is in this scaling
        self.f, self.rough = f, rough
        self.ceiling = ceiling  # above it, momentum could carry x into a worse valley
        self.step = step
        self.growth = growth
        self.failures = self.unjudged = 0
        self.accepted = 0.0  # the last step that was
        self.rejected = math.inf  # the squared length of the last move that was judged

    @property
    def sizes(self) -> Coefficient:
        if self.scale is None:
            return self.step
        sizes = self.scale * self.scale
        sizes *= self.step
        return sizes

    def judge(self, y: Point, y_next: Point, plain: bool) -> Verdict:
        """Judge the move from y to y_next, which is `plain` if it carries no momentum."""
        f, t = self.f, self.step
        value = f.value(y)
        if coincide(y_next.x, y.x):
            return self._stay(y, y_next)
        value_next = f.value(y_next)
        if self.unjudged and value_next < self.ceiling:
            self.unjudged -= 1
            return Verdict.ACCEPT
        self.unjudged = 0
        distance2, slope, change2, curvature = self._secant_products(y, y_next)
        if distance2 == 0:  # the square of the move underflows
            return self._stay(y, y_next)

        # The height of f above its tangent is at most L |dy|^2 / 2.
        excess = value_next - value - slope
        if not math.isfinite(excess):
            return self._leave_domain()
        tolerance = CANCELLATION * f.noise(value)
        overshot = excess - tolerance > distance2 / t
        if verdict := self._by_values(y, plain, distance2, excess if overshot else 0.0):
            return verdict

        # Gradients measure curvature where differences of f have cancelled.
        if y_next.g is None:
            f.gradient(y_next)
            _, _, change2, curvature = self._secant_products(y, y_next)
        if not math.isfinite(change2):
            return self._leave_domain()
        limit = math.sqrt(distance2 / change2) if change2 else math.inf
        # A rise near the noise in f, over a step that the gradients call tiny, is more noise.
        if overshot and not (t < 1e-2 * limit and excess < CLEAR * tolerance):
            return self._shorten(min(limit, distance2 / (2 * excess)))
        if t > 2 * limit and not self._is_rounding(distance2, y):
            return self._shorten(limit)
        if not plain and value_next - tolerance > max(value, self.ceiling):
            self._shorten(limit)
            return Verdict.RETREAT
        self._adapt(y, limit, change2, curvature)
        return Verdict.ACCEPT

    def _by_values(self, y: Point, plain: bool, distance2: float, excess: float) -> Verdict | None:
        """Reject a step before its gradient is asked for. `excess` is 0 unless it is too high."""
        if self.failures >= STUBBORN and not plain and distance2 > self.rejected / 2:
            self.step = max(self.step, self.accepted)
            return self._leave_domain()  # the momentum has hit a wall, whatever the step
        self.rejected = distance2
        if not (excess and isinstance(self.f, Differenced)):
            return None
        if self.failures > 1 and self.f.sharpen(y):
            return Verdict.RETRY
        return self._shorten(distance2 / (2 * excess)) if self.failures < 2 * STUBBORN else None

    def _adapt(self, y: Point, limit: float, change2: float, curvature: float) -> None:
        """Choose the step that follows an accepted one."""
        t, is_coarse = self.step, is_single(y.x)
        # s'y / y'y is at least 1/L if f is convex, and notices a stiff mode early.
        safe = min(limit, curvature / change2) if curvature > 0 and change2 else limit
        if safe < t and is_coarse and self._is_rounding(t * t * change2, y):
            safe = min(limit, t)  # y'y is noise, and a shorter step would only make it more so
        self.step = min(self._grown(safe), max(safe, t / 2, TINY), LONGEST_STEP[is_coarse])
        if safe < self.growth * t:
            self.growth = GROWTH
            self.unjudged = self.trusts * (self.step > t / GROWTH)
        self.failures, self.accepted = 0, t

    def _stay(self, y: Point, y_next: Point) -> Verdict:
        """Accept a fixed point, or a step lost in rounding."""
        y_next.share(y)
        if self.step < LONGEST_STEP[is_single(y.x)]:
            self.step = self._grown(math.inf)
        return Verdict.ACCEPT

    def _grown(self, safe: float) -> float:
        """Where f has no curvature to hold the step, the error of the prox does."""
        is_held = self.rough and safe > UNCURVED * self.step and self.rough.is_behind()
        return self.step if is_held else self.growth * self.step

    def _shorten(self, estimate: float, outcome: Outcome = Outcome.NO_PROGRESS) -> Verdict:
        self.failures += 1
        # Curvature read far away may be wild: trust it more with each failure.
        floor = self.step * 0.03 ** min(self.failures, 3)
        self.step = min(max(estimate, floor), self.step / 2)
        if self.failures > MAX_FAILURES or self.step < TINY:
            raise Halt(outcome)
        return Verdict.RETRY

    def _leave_domain(self) -> Verdict:
        self.growth = GROWTH
        self._shorten(self.step * 0.5 / (1 + self.failures) ** 2, Outcome.NOT_FINITE)
        return Verdict.RETREAT

    def _is_rounding(self, distance2: float, y: Point) -> bool:
        length2 = scaled_norm2(y.x, 1.0 if self.scale is None else self.scale)
        return not distance2 > (ROUNDINGS * self.f.precision) ** 2 * length2

    def _secant_products(self, y: Point, y_next: Point) -> list[float]:
        """Return dy . dy, dy . g, dg . dg and dg . dy; the last two are 0 if dg is not known."""
        products, g, g_next, scale = [0.0] * 4, self.f.gradient(y), y_next.g, self.scale
        n = g.shape[0]
        piece = PIECE if type(g) is np.ndarray else n  # one pass, whose differences stay in cache
        for first in range(0, n, piece):
            s = slice(first, min(first + piece, n))
            dy, g_piece = y_next.x[s] - y.x[s], g[s]
            products[1] += inner(dy, g_piece)
            if scale is not None:
                dy /= scale[s]
            products[0] += inner(dy, dy)
            if g_next is not None:
                dg = g_next[s] - g_piece
                if scale is not None:
                    dg *= scale[s]
                products[2] += inner(dg, dg)
                products[3] += inner(dg, dy)
        return products


StepRule = FixedStep | Backtracking


def step_rule(
    f: Smooth,
    h: Term,
    start: Point,
    scheme: Scheme,
    step: float | None = None,
    scale: Array | None = None,
) -> StepRule:
    """Return the scheme's rule. Without a `step` to try first, the first move has length 1."""
    if scheme.step is not None:
        return FixedStep(f, scheme.step)
    ceiling = f.value(start) + h.value(start.x) if isinstance(h, Separable) else math.inf
    step = step or first_step(f.gradient(start), start)
    rough = h if isinstance(h, InexactProx) else None
    trusts = UNJUDGED * (scheme.relaxation > 0 and not rough)
    return Backtracking(f, step, FAST_GROWTH, ceiling, scale, trusts, rough)


def first_step(g: Array, start: Point) -> float:
    """Return the step that gives a move along g a length of about 1."""
    steepest = largest(g)
    if not steepest > 1e-200:
        return 1.0
    length = max(1.0, 1e-3 * largest(start.x))
    return max(length / steepest / norm(g / steepest), TINY)
