"""The Polyak-Lojasiewicz bound, |residual|^2 / (2 mu), on the decrease that is left.

See Karimi, Nutini and Schmidt (2016). Curvatures are those of the Hessian scaled to diagonal 1.
"""

import math

import numpy as np

from .._core.arrays import is_array, minimum, total, where
from .._core.term import Term
from .._core.vectors import FLAT, Array, Coefficient, inner, scaled_norm2

ASSUMED = 1e-13  # times n^2
MOST_ASSUMED = 1e-3  # even on the largest problems, allow for a condition number of 1000
UNSEEN = 0.3  # a direction that was not met may have this share of the least curvature that was


def pl_bound(residual: Array, scale: Coefficient, mu: float, room: Array | None = None) -> float:
    """Return the most that f can fall, if no direction has less curvature than `mu`.

    `room` is how far each variable can move downhill.
    """
    if room is None:
        if is_array(scale):
            residual, scale = residual * scale, 1.0
        return float(np.float64(inner(residual, residual)) * scale * scale / (2 * mu))
    by_room = abs(residual) * where(residual != 0, room, 0.0)
    return total(minimum(where(residual != 0, residual * scale, 0.0) ** 2 / (2 * mu), by_room))


class LeastCurvature:
    """The bound's mu: the one assumption of the test, lowered by what the run has met.

    Nearly collinear variables hide from a run, and they are a trait of small fits. The flat modes
    of a large problem are many, and show in its moves. So it depends on n, and never on the run.
    """

    def __init__(self, n: int, h: Term) -> None:
        self.assumed = min(max(ASSUMED * n * n, h.least_curvature), MOST_ASSUMED)
        self.mark: tuple[Array, Array] | None = None  # x and the residual, when last noted
        self.flattest: tuple[Array, float] | None = None  # a move s, and s'y

    def note(self, x: Array, residual: Array, scale: Coefficient) -> None:
        """Take in the move since the last call: over many steps, the slow modes show."""
        if self.mark is not None:
            move = x - self.mark[0]
            curvature = inner(move, residual) - inner(move, self.mark[1])
            if 0 < curvature < self._seen(scale) * scaled_norm2(move, scale):
                self.flattest = move, curvature
        self.mark = x, residual

    def move_mark(self, x: Array, residual: Array) -> None:
        self.mark = x, residual

    def forget(self) -> None:
        self.flattest = None

    def mu(self, scale: Coefficient) -> float:
        return max(min(self.assumed, UNSEEN * self._seen(scale)), FLAT)

    def _seen(self, scale: Coefficient) -> float:
        if self.flattest is None:
            return math.inf
        return self.flattest[1] / (scaled_norm2(self.flattest[0], scale) or math.inf)
