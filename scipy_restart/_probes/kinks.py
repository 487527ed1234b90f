"""Whether curvature that was measured by values alone is that of kinks.

Across a kink, a second difference grows as the length of the probe and not as its square. A slope
along its ridge would then go unseen. At a minimum on one kink the rest of f pulls only across it,
so all long probes that cross it are equally lopsided. Among several, they pass only if none is.
"""

import math

import numpy as np

from .._core.vectors import CLEAR, Array
from .neighbourhood import BAND, Neighbourhood

LINEAR = 0.25  # of the curvature that is expected of a long probe: with less, it is no parabola
ALIKE = 0.1  # relative, in the lopsidedness
MISFIT = 0.6  # of that of a short one


def hides_a_ridge(near: Neighbourhood, rows: Array) -> bool:
    """The rows are conjugate, and seem to have curvature 1."""
    short = math.sqrt(near.least_curvature())
    long = short * BAND**1.5
    room = np.minimum(near.rooms(rows), near.rooms(-rows))
    if not len(rows := rows[room > long * math.sqrt(len(rows))]):
        return False
    mixed = np.random.default_rng(0).choice([-1.0, 1.0], len(rows)).dot(rows) / len(rows) ** 0.5
    if _lopsidedness(near, mixed, long) is None:
        return False
    if all(_is_parabola(near, mixed, length) for length in (short, short / BAND**0.5)):
        return False  # a smooth f that straightens out
    kinked = [share for row in rows if (share := _lopsidedness(near, row, long)) is not None]
    return bool(kinked) and not max(kinked) <= min((1 + ALIKE) * min(kinked) + 1 / CLEAR, 0.5)


def _lopsidedness(near: Neighbourhood, row: Array, length: float) -> float | None:
    """Return the slope over the curvature of a long probe; None if f is a parabola, or steeper."""
    length = min(length, near.trusted(row))
    probe = near.measure(row * length)
    if probe is None or probe.curvature > LINEAR * length * length:
        return None
    return abs(probe.slope) / probe.curvature if probe.curvature > 0 else math.inf


def _is_parabola(near: Neighbourhood, row: Array, length: float) -> bool:
    probe, expected = near.measure(row * length), length * length
    return probe is None or abs(probe.curvature - expected) <= MISFIT * expected + 2 * near.noise()
