"""How much momentum to apply, and when to drop it."""

import math

from .._core.settings import Scheme
from .._core.smooth import Point, Smooth
from .._core.term import Term
from .._core.vectors import Array, Coefficient, inner

PLAIN_STEPS = 6  # between restarts; a loop that needs no more is faster without relaxation
KEPT_MOMENTUM = 0.4  # of the relaxation; more rings on well-conditioned problems


def next_momentum(scheme: Scheme, theta: float) -> tuple[float, float]:
    """Return theta and beta for the next iteration."""
    q = scheme.q
    if scheme.momentum == "greedy":
        return theta, 1.0
    if scheme.momentum == "constant":
        return theta, (1 - math.sqrt(q)) / (1 + math.sqrt(q))
    # The positive root of theta_next^2 = (1 - theta_next) theta^2 + q theta_next.
    b = theta**2 - q
    theta_next = (math.sqrt(b**2 + 4 * theta**2) - b) / 2
    return theta_next, theta * (1 - theta) / (theta**2 + theta_next)


def relaxation(scheme: Scheme, period: int) -> float:
    """Return gamma, when restarts come once in so many steps."""
    return scheme.relaxation if period > PLAIN_STEPS else 0.0


def over_relaxed(
    f: Smooth, x: Point, beta: float, move: Array, gamma: float, G: Array, t: Coefficient
) -> Point:
    """Return y, with the extra term of Kim and Fessler's optimised gradient method.

    That term damps the fast modes, so a restart can leave the slow ones some of their momentum.
    `move` is overwritten.
    """
    if not (beta := beta or KEPT_MOMENTUM * gamma):
        return x
    if beta != 1:
        move *= beta
    if gamma:
        move -= (gamma * t) * G
    move += x.x
    return f.near(move)


def should_restart(
    scheme: Scheme, f: Smooth, h: Term, x: Point, x_next: Point, G: Array, move: Array, age: int
) -> bool:
    """Apply the scheme's rule to the move from x, the `age`-th since the last restart."""
    if scheme.restart == "gradient":
        return inner(G, move) > 0
    if scheme.restart == "function":
        return f.value(x_next) + h.value(x_next.x) > f.value(x) + h.value(x.x)
    return age == scheme.restart
