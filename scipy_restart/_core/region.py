"""The trust region: how far from where a run has been its functions may be called.

A user's model may fail anywhere else. One radius bounds every step, probe and difference interval.
"""

from .vectors import Array, inner, largest

REACH = 100.0  # times the largest |x| so far, or 1; with 10, fits from afar change valleys
EDGE = 4.0  # radii: a step, and at its end the sum of two probes


def radius_at(x: Array) -> float:
    return REACH * max(largest(x), 1.0)


class TrustRegion:
    """It grows as the run moves. A named scheme's steps are its own, so it is not `enforced`."""

    def __init__(self, start: Array, is_enforced: bool = True) -> None:
        self.known, self.is_enforced = radius_at(start), is_enforced
        self.latest: Array | None = None  # vectors may be long, so it is read only when needed

    def follow(self, x: Array) -> None:
        self.latest = x

    @property
    def radius(self) -> float:
        """The most that a move may change any variable by."""
        if self.latest is not None:
            self.known, self.latest = max(self.known, radius_at(self.latest)), None
        return self.known

    def excludes(self, x: Array) -> bool:
        if not self.is_enforced or inner(x, x) <= self.known * self.known:
            return False
        return not largest(x) <= EDGE * self.radius
