"""The trust region: how far from where a run has been its functions may be called.

A user's model may fail anywhere else. One radius bounds every step, probe and difference interval.
"""

from .arrays import masked
from .vectors import Array, inner, largest

REACH = 100.0  # times the largest |x| so far, or 1; with 10, fits from afar change valleys
EDGE = 3.0  # radii: a step, and at its end the sum of two probes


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

    @property
    def extent(self) -> float:
        """The largest |x| so far, or 1."""
        self._catch_up()
        return self.farthest
