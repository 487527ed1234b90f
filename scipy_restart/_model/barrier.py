"""A primal-dual interior-point guess at the active bounds of a box QP.

It serves where gradient projection finds them only a few at a time.
"""

from __future__ import annotations

import numpy as np

from .._core.vectors import Array, largest
from .._matrices.hessian import Hessian, Product
from .._terms.separable import Separable

MAX_BARRIER_STEPS = 40
SIDES = np.array([[1.0], [-1.0]])  # slacks and multipliers have a row for each end of the box


def barrier_guess(H: Hessian, box: Separable, x: Array, g: Array) -> Array:
    """Follow the central path by Mehrotra's method; put x on the bounds that it presses against."""
    ends = np.array([np.broadcast_to(box.lower, x.size), np.broadcast_to(box.upper, x.size)])
    movable = np.flatnonzero(ends[0] < ends[1])
    ends, dot, diagonal = ends[:, movable], H.restricted(movable), H.diagonal[movable]
    present = np.isfinite(ends)
    margin = np.minimum((ends[1] - ends[0]) / 4, largest(x) / 10 or 1.0)
    inner = np.clip(x[movable], ends[0] + margin, ends[1] - margin)
    slope = g[movable] + dot(inner - x[movable])
    slack = np.where(present, SIDES * (inner - ends), 1.0)
    force = present * np.abs(slope).mean()
    first_gap = (slack * force).sum()

    for _ in range(MAX_BARRIER_STEPS):
        gap = (slack * force).sum()
        if not gap > 1e-13 * first_gap:
            break
        try:
            solve = H.factor(movable, (force / slack).sum(axis=0) / diagonal + 1e-13)
        except np.linalg.LinAlgError:
            break
        _, ds, df, reach = _direction(solve, slope, slack, force, 0 * slack, present)
        centring = (((slack + reach * ds) * (force + reach * df)).sum() / gap) ** 3
        target = present * (centring * gap / present.sum() - ds * df)
        d, ds, df, reach = _direction(solve, slope, slack, force, target, present)
        inner, slope = inner + reach * d, slope + reach * dot(d)
        slack, force = slack + reach * ds, force + reach * df

    pressed = force > slack * diagonal
    guess = x.copy()
    guess[movable] = np.where(pressed[0], ends[0], np.where(pressed[1], ends[1], inner))
    return box.clip(guess)


def _direction(
    solve: Product, slope: Array, slack: Array, force: Array, target: Array, present: Array
) -> tuple[Array, Array, Array, float]:
    """Return Newton's changes towards slack * force = target, and a step that stays inside."""
    pull = target / slack
    d = solve(pull[0] - pull[1] - slope)
    ds = SIDES * d * present
    df = pull - force - force * ds / slack
    fastest_fall = -min((ds / slack).min(), (df / (force + ~present)).min())
    return d, ds, df, 0.995 / max(fastest_fall, 0.995)
