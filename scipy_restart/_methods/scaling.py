"""Whether steps use the user's units, or a measured diagonal scaling.

A scaling is a guess. It spoils a Hessian that is the identity plus low rank, and lets x drift
along flat directions. So it is measured late, and used only while it fits the secant pairs better.
"""

import math
from bisect import bisect

import numpy as np

from .._core.arrays import least, masked, minimum, most
from .._core.separable import Separable, Zero
from .._core.smooth import Point, Smooth
from .._core.term import InexactProx, Term
from .._core.vectors import Array, Coefficient, inner, scaled_norm2
from .._probes.equilibration import STRONGEST, WEAKEST, deciles, made_finite, measure_scales, median
from .._solve.lead import BACK_OFF

LOPSIDED = 1e3  # slopes that differ by more than this suggest that the units do too
SCATTER_OF_PROBES = 8  # in the curvatures, between their first and last deciles
WELL_SCALED = 30, 3, 1  # times that scatter: the user's units are left alone, as a run gets longer
BRISK = 1e-2  # the fall of the steps' gain over FIRST_WAIT of them, that shows no need of a scaling
LONG_RUN, LONGER_RUN = 60, 300  # steps
FIRST_WAIT = 10  # steps between measurements while they keep changing the scaling
EARLIEST = 3  # steps before a measurement, where the slopes are lopsided
ROUGH_SWEEPS, REFINING_SWEEPS = 4, 3  # at most; near a kink they would never settle
SETTLED = 0.8  # in the logarithm of the scales, between deciles: about what chance moves them by
PROBE_SHARE = 0.2  # of the gradients: the most that measurements may take
SMALL_BUDGET = 50  # gradients; within it, a measurement could not pay
PREFERENCE = 1.4  # for the user's units: the factor by which a scaling must fit better
OVERLOOKED = 300  # times the gain of a step: a scaled gradient step that promises more decides
THROW = 0.1  # of the largest |x|: how far a step like the last may move a variable, after a throw
MEMORY_OF_FIT = 0.7  # the older pairs' say in that, at each new one


class Scaling:
    def __init__(self, f: Smooth, h: Term) -> None:
        self.f, self.h = f, h
        self.candidate: Array | None = None
        self.in_use: Array | None = None  # the candidate, or None for the user's units
        self.advantage: float | None = None  # of the candidate: a mean of logarithms
        self.steps, self.due = 0, 2.0 * FIRST_WAIT
        self.guess: float | None = None  # at the scale
        self.latest = self.gain = 0.0  # s'y: of the last step, and some steps ago
        self.has_thrown = False
        self.wait, self.soonest = 2 * FIRST_WAIT, 0.0

    def is_due(self, s: Array, y: Array) -> bool:
        """Take in a step. Tell whether to measure now, and if so leave a `guess` for that."""
        self.steps, self.latest = self.steps + 1, abs(inner(s, y))
        is_early = self.steps == EARLIEST and self.candidate is None
        if not self.steps % FIRST_WAIT:
            before, self.gain = self.gain, self.latest
            if self.gain < BRISK * before and self.in_use is None:
                self.due = max(self.due, self.steps + FIRST_WAIT)
        is_due = self.steps >= self.due or (is_early and is_lopsided(y))
        if not (is_due and self.f.maxfun > SMALL_BUDGET * self.f.nfev / max(self.f.njev, 1)):
            return False
        guess = math.sqrt(self.latest / (inner(y, y) or 1.0))
        self.guess = guess if guess and not is_early else None
        return True

    def review(self, point: Point, s: Array, y: Array) -> bool:
        """Weigh the candidate by the step to the point. Tell whether `in_use` has changed."""
        old = self.in_use
        self._weigh(point, s, y)
        if old is None and self.in_use is not None:
            self.due = min(self.due, max(self.steps + FIRST_WAIT, self.soonest))
        return self.in_use is not old

    def measure(self, point: Point, guess: Coefficient | None = None) -> None:
        """Look for a better candidate, ever more rarely while the present one holds."""
        f, ridge = self.f, self.h.curvature(point.x, self.f.gradient(point))
        began, guess = f.njev, guess if self.candidate is None else self.candidate
        unused = math.inf if isinstance(self.h, InexactProx) else None  # the term alone moves them
        scale = measure_scales(f, point, guess, 2, ROUGH_SWEEPS, unused)
        # A prox deals with the term's own curvature, so that alone is no reason to rescale.
        is_first = self.candidate is None and not isinstance(self.h, Separable)
        is_even = is_first and most(scale) < math.inf and not self._is_another(scale)
        scale = made_finite(scale, f, point, ridge)
        is_new = not is_even and self.offer(scale)
        for _ in range(REFINING_SWEEPS * is_new):  # an error that is left would slow every step
            rough, scale = scale, measure_scales(f, point, scale, 4, 1, unused)
            self.candidate = scale = self._trusted(made_finite(scale, f, point, ridge))
            if np.ptp(np.log(deciles(scale / rough))) < SETTLED:
                break
        self.wait = FIRST_WAIT if is_new and self.in_use is not None else self.wait * BACK_OFF
        self.soonest = self.steps + (f.njev - began) / PROBE_SHARE
        self.due = max(self.steps + self.wait, self.soonest)

    def offer(self, scale: Array) -> bool:
        """Make this the candidate, if it is clearly another."""
        if is_new := self._is_another(scale := self._trusted(scale)):
            self.candidate = scale
        return is_new

    def distrust(self) -> None:
        """A step has thrown a variable, so the scales are of the place and not of the units."""
        self.has_thrown, self.due = True, self.steps

    def _trusted(self, scale: Array) -> Array:
        if not (self.has_thrown and self.latest):
            return scale
        return minimum(scale, THROW * self.f.region.extent / self.latest**0.5)

    def _is_another(self, scale: Array) -> bool:
        if self.candidate is not None:
            return differ(self.candidate, scale)
        return differ(1.0, scale, WELL_SCALED[bisect((LONG_RUN, LONGER_RUN), self.steps)])

    def want_lesser_gains(self) -> None:
        """Go on as in a long run, for which a small gain is worth a new scaling."""
        self.steps = LONG_RUN

    def adopt(self, scale: Array) -> None:
        """Use a scaling that comes with a model."""
        self.candidate = self.in_use = scale
        self.advantage = None

    def _weigh(self, point: Point, s: Array, y: Array) -> None:
        """Compare |s| |y| in both scalings: it is s'y where the Hessian is a multiple of I."""
        assert self.candidate is not None
        y = y if isinstance(self.h, Zero) else masked(y, s != 0)
        scale = self.h.metric(self.candidate)
        scaled = y * scale
        ratio = np.float64(inner(s, s) / scaled_norm2(s, scale)) * inner(y, y)
        ratio /= inner(scaled, scaled)
        if self.in_use is None:  # steps in bad units move the stiff variables only, and fit well
            slopes = self.h.residual(point.x, self.f.gradient(point), scale**2) * scale
            ratio = max(ratio, inner(slopes, slopes) / OVERLOOKED / np.float64(inner(s, y)))
        if 0 < ratio < math.inf:
            old = math.log(ratio) if self.advantage is None else self.advantage
            self.advantage = MEMORY_OF_FIT * old + (1 - MEMORY_OF_FIT) * math.log(ratio)
            bar = math.log(PREFERENCE) * (1 if self.in_use is None else -1)
            self.in_use = self.candidate if self.advantage > bar else None


def is_lopsided(g: Array) -> bool:
    """Tell whether the slopes give no reason to trust the user's units."""
    slopes = abs(g[g != 0])
    if not slopes.shape[0]:
        return True
    top = most(slopes) / LOPSIDED
    return top > least(slopes) and top > deciles(slopes)[0]  # some are near zero by chance


def differ(current: Coefficient, scale: Array, doubt: float = 1.0) -> bool:
    """Tell whether a measured scaling differs from another by more than a probe's scatter."""
    ratios = (current / scale) ** 2
    low, high = deciles(ratios)
    middle = np.float64(median(ratios))
    is_inside = (
        WEAKEST / doubt < least(ratios) / middle <= most(ratios) / middle < STRONGEST * doubt
    )
    return bool(high > doubt * SCATTER_OF_PROBES * low or not is_inside)
