"""The accelerated proximal gradient method with adaptive restart.

From y = x, repeat x+ = prox(y - t grad f(y), t) and y+ = x+ + beta (x+ - x); a restart sets beta to
0. See O'Donoghue and Candès, Adaptive Restart for Accelerated Gradient Schemes (2015).
"""

from typing import Any

from .._core.arrays import Coefficient, is_array
from .._core.iterate import Iterate, Iterates
from .._core.separable import Zero
from .._core.settings import Scheme
from .._core.smooth import Convex, Point, Smooth
from .._core.term import Term
from .momentum import next_momentum, over_relaxed, relaxation, should_restart
from .steps import StepRule, Verdict


def accelerate(f: Smooth, h: Term, start: Point, scheme: Scheme, steps: StepRule) -> Iterates:
    """Yield x^1, x^2, ... of Algorithm 1 for f + h, without end.

    With h = 0 this is the paper's scheme I or II, with an l1 term ISTA or FISTA, and with the
    indicator of a set (accelerated) projected gradient.
    """
    x = y = anchor = start  # the anchor is the latest x known to lie in the domain of f
    theta, age, last_age = 1.0, 1, 0
    del start  # vectors may be long
    retreating = False
    while True:
        step, t = steps.step, steps.sizes
        x_next, G = _proximal_gradient_step(f, h, y, t, scheme.has_residuals)
        move = x_next.x - x.x

        restarted = retreating or should_restart(scheme, f, h, x, x_next, G, move, age)
        theta_next, beta = (1.0, 0.0) if restarted else next_momentum(scheme, theta)
        if scheme.relaxation and not retreating:
            gamma = relaxation(scheme, max(age, last_age))
            y_next = over_relaxed(f, x_next, beta, move, gamma, G, t)
        else:
            y_next = f.extrapolate(x_next, x, beta, move) if beta else x_next
        del t  # an array, if the variables are scaled

        verdict = steps.judge(y, y_next, plain=y_next is x_next and y is x)
        if verdict is Verdict.RETRY:
            continue
        retreating = verdict is Verdict.RETREAT
        if retreating:
            x = y = anchor = x if f.is_finite(x) else anchor
            continue

        last_age = age if restarted else last_age
        x, y, theta, age = x_next, y_next, theta_next, 1 if restarted else age + 1
        if y is x or isinstance(f, Convex):  # structured objectives are finite everywhere
            anchor = x
        yield Iterate(x, y, G, step, restarted)


def _proximal_gradient_step(
    f: Smooth, h: Term, y: Point, t: Coefficient, wants_gradient: bool
) -> tuple[Point, Any]:
    """Return its end and the generalized gradient."""
    x = h.prox_for_step(f.gradient_step(y, t), t, y.x)
    if not wants_gradient:
        return Point(x), None
    if isinstance(h, Zero):
        return Point(x), f.gradient(y)
    G = y.x - x
    if is_array(t) or t != 1:
        G *= 1 / t
    return Point(x), G
