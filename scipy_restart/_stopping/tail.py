"""The cost that a run on a rough function may spend after its last gain.

A smooth valley is followed however slow it is. Among kinks, jumps and noise, steps can go on for
ever and gain nothing that matters. So once f has shown roughness, the run may double its
evaluations after each gain. The test that follows is the last. Like noise, a jump nearby makes a
fall of its own size no gain.
"""

import math

from .._core.smooth import Smooth
from .limit import Limit

GAIN = 1e-6  # of the objective's size and of its descent
LEFT_BEHIND = 10  # times its height: a jump whose foot is so far above the run no longer counts


class Tail:
    def __init__(self, f: Smooth, limit: Limit) -> None:
        self.f, self.limit, self.is_rough = f, limit, False
        self.value, self.spent = limit.start_value, 0  # at the last gain

    def note(self, value: float) -> None:
        """Take in the objective at an iterate."""
        met = self.f.jumps if self.is_rough else ()  # on a smooth f, they were only steep walls
        jumps = [height for height, foot in met if foot - value < LEFT_BEHIND * height]
        least = GAIN * min(abs(value), self.limit.descent(value))
        if self.value - value > max(least, self.f.noise(value), *jumps):
            self.value, self.spent = value, self.f.nfev
            if self.is_rough:
                self.f.ration(2 * self.spent)

    def pause(self) -> bool:
        """Let a test spend what it needs. Tell whether it is the last."""
        is_over = self.f.is_starved
        self.f.ration(math.inf)
        return is_over

    def resume(self, is_rough: bool) -> None:
        """Take in what a test has shown. The first that shows roughness counts as a gain."""
        if is_rough and not self.is_rough:
            self.is_rough, self.spent = True, self.f.nfev
        if self.is_rough:
            self.f.ration(2 * self.spent)
