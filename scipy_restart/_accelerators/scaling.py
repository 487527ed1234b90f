"""When the units are measured, and when they replace those in use."""

from __future__ import annotations

import numpy as np

from .._core.smooth import Point, Smooth
from .._core.term import Term
from .._core.vectors import Array, Coefficient
from .._model.bfgs import MOST_VARIABLES
from .._model.lbfgs import LimitedMemoryBFGS
from .._probes.equilibration import STRONGEST, WEAKEST, measure_scales

LOPSIDED = 1e3  # slopes that differ by more than this suggest that the units do too
SPREAD = 8  # of the curvatures, between their first and last deciles, beyond a probe's own scatter
OWN_UNITS = (
    30  # times more for the user's own, which on images keep a structure that scatter spoils
)
BACK_OFF = 8
SAMPLE = 1000  # variables, for quantiles
FIRST_WAIT = 10  # steps between measurements while they keep changing the units


class Scaling:
    """Probes cost evaluations and their units scatter, so those in use get the benefit of doubt."""

    def __init__(self, f: Smooth, h: Term) -> None:
        self.f, self.h = f, h
        self.wait, self.countdown = FIRST_WAIT, 0

    def at_start(self, point: Point) -> Array | None:
        """Return units, unless the user's own will do."""
        if not (self.f.differenced or is_lopsided(self.f.gradient(point))):
            return None
        if point.x.size <= MOST_VARIABLES or self.f.differenced:
            return self.measure(point, None)
        return self.if_uneven(point, None)

    def trust(self) -> None:
        """Put off the first check, as the units come from an earlier run."""
        self.countdown = self.wait = FIRST_WAIT * BACK_OFF

    def measure(self, point: Point, guess: Coefficient | None) -> Array:
        is_small = point.x.size <= MOST_VARIABLES
        scale = measure_scales(self.f, point, guess, *((1, 1) if is_small else (2, 2)))
        return self._usable(scale)

    def refresh(self, model: LimitedMemoryBFGS, point: Point) -> None:
        """Count a step, and check the units ever more rarely while they hold."""
        self.countdown -= 1
        if self.countdown < 0:
            scale = measure_scales(self.f, point, model.scale, samples=2)
            if self._differs(model.scale, scale):
                self.wait = FIRST_WAIT
                model.rescale(self._usable(measure_scales(self.f, point, scale, samples=3)))
            else:
                self.wait *= BACK_OFF
            self.countdown = self.wait

    def if_uneven(self, point: Point, guess: float | None) -> Array | None:
        """Return measured units, if they are clearly better than one for all."""
        scale = measure_scales(self.f, point, guess, samples=2)
        is_uneven = self._differs(1.0, scale)
        self.countdown = self.wait = FIRST_WAIT * (1 if is_uneven else BACK_OFF)
        return self.measure(point, scale) if is_uneven else None

    def offer(self, model: LimitedMemoryBFGS, scale: Array) -> None:
        if self._differs(model.scale, scale):
            model.rescale(self._usable(scale))

    def _differs(self, current: Coefficient, scale: Array) -> bool:
        return differ(current, self._usable(scale))

    def _usable(self, scale: Array) -> Array:
        """Add the term's curvature, and give variables that have none the longest unit known."""
        if self.h.has_ridge:
            scale = (scale**-2.0 + self.h.ridge) ** -0.5
        is_known = np.isfinite(scale)
        return (
            scale
            if is_known.all()
            else np.where(is_known, scale, scale[is_known].max(initial=0) or 1)
        )


def is_lopsided(g: Array) -> bool:
    """Tell whether the slopes give no reason to trust the user's units."""
    slopes = np.abs(g[g != 0])
    if not slopes.size:
        return True
    # Among many slopes, some are near zero by chance.
    low = slopes.min() if slopes.size <= 10 else np.quantile(_sample(slopes), 0.1)
    return bool(slopes.max() > LOPSIDED * low)


def differ(current: Coefficient, scale: Array) -> bool:
    """Tell whether measured units differ from those in use by more than a probe's scatter."""
    ratios = (current / scale) ** 2
    low, middle, high = np.quantile(_sample(ratios), [0.1, 0.5, 0.9])
    doubt = 1 if np.ndim(current) else OWN_UNITS
    has_outliers = not (
        WEAKEST / doubt < ratios.min() / middle <= ratios.max() / middle < STRONGEST * doubt
    )
    return bool(high > doubt * SPREAD * low or has_outliers)


def _sample(values: Array) -> Array:
    return values[:: 1 + values.size // SAMPLE]
