"""The accelerated proximal gradient method with restart."""

from __future__ import annotations

from collections.abc import Iterator

from .._core.problem import Iterate, Scheme
from .._core.smooth import Point, Smooth
from .._core.term import Term
from .momentum import next_momentum, should_restart
from .steps import StepRule, Verdict


def accelerate(
    f: Smooth, h: Term, start: Point, scheme: Scheme, steps: StepRule
) -> Iterator[Iterate]:
    """Yield x^1, x^2, ... of Algorithm 1 for f + h, without end.

    With h = 0 this is the paper's scheme I or II, with an l1 term ISTA or FISTA, and with the
    indicator of a set (accelerated) projected gradient.
    """
    x = y = anchor = start  # the anchor is the latest x known to lie in the domain of f
    theta, age = 1.0, 1
    retreating = False
    while True:
        step, t = steps.step, steps.sizes  # t has an entry for each variable, if they are scaled
        g = f.gradient(y)
        v = g * -t
        v += y.x
        x_next = Point(h.prox(v, t))
        G = g if h.is_zero else (y.x - x_next.x) * (1 / t)  # the generalized gradient
        move = x_next.x - x.x

        restarted = retreating or should_restart(scheme, f, h, x, x_next, G, move, age)
        theta_next, beta = (1.0, 0.0) if restarted else next_momentum(scheme, theta)
        y_next = f.extrapolate(x_next, x, beta, move) if beta else x_next

        verdict = steps.judge(y, y_next, plain=not beta and y is x)
        if verdict is Verdict.RETRY:
            continue
        retreating = verdict is Verdict.RETREAT
        if retreating:
            x = y = anchor = x if f.is_finite(x) else anchor
            continue

        x, y, theta, age = x_next, y_next, theta_next, 1 if restarted else age + 1
        if y is x:
            anchor = x
        yield Iterate(x, y, G, step, restarted)
