"""The trust region: how far from where a run has been its functions may be called.

A user's model may fail anywhere else. One radius bounds every step, probe and difference interval.
"""

from .arrays import masked, where
from .vectors import Array, inner, largest

REACH = 100.0  # times the largest |x| so far, or 1; with 10, fits from afar change valleys
EDGE = 3.0  # radii: a step, and at its end the sum of two probes
LONG = 0.05  # of the largest |x| so far
IDLE = 1e-4  # of a step's gain: a variable with a smaller share in it is only carried along


def radius_at(x: Array) -> float:
    return REACH * max(largest(x), 1.0)


class TrustRegion:
    """It grows as the run really moves. A named scheme's steps are its own, and not `enforced`."""

    def __init__(self, start: Array, is_enforced: bool = True) -> None:
        self.known, self.is_enforced = radius_at(start), is_enforced
        self.farthest = self.known / REACH
        self.latest: tuple[Array, Array | None, float] | None = None  # read only when needed

    def follow(self, x: Array, g: Array | None = None, least: float = 0.0) -> None:
        """Take in an iterate. A variable has really moved only if g x exceeds the `least`."""
        self.latest = x, g, least

    def _catch_up(self) -> None:
        if self.latest is not None:
            (x, g, least), self.latest = self.latest, None
            if (size := largest(x)) > self.known / REACH:
                self.farthest = max(self.farthest, size)
                moved = x if g is None else masked(x, abs(g * x) > least)
                self.known = max(self.known, radius_at(moved))

    @property
    def radius(self) -> float:
        """The most that a move may change any variable by."""
        self._catch_up()
        return self.known

    def excludes(self, x: Array) -> bool:
        if not self.is_enforced or inner(x, x) <= self.known * self.known:
            return False
        return not largest(x) <= EDGE * self.radius + self.farthest

    def restrain(self, x: Array, move: Array, g: Array, change: Array) -> Array:
        """Hold back the variables that the move would carry idly outwards, and far.

        `change` is that of the gradient in the last step.
        """
        if not self.is_long(move):
            return move
        is_idle = (abs(g) + abs(change)) * abs(move) < IDLE * abs(inner(g, move))
        is_far = (abs(move) > LONG * self.farthest) & (abs(x + move) > abs(x))
        return where(is_idle & is_far, 0.0, move)

    def is_long(self, move: Array) -> bool:
        self._catch_up()
        return largest(move) > LONG * self.farthest
