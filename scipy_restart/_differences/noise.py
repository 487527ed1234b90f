"""Computational noise, from values along a line as in ECnoise (Moré and Wild, 2011).

What no quintic fits of nine values is taken for noise, if a shorter line shows as much. The same
holds for what no chord fits of the gradients there.
"""

import math
from itertools import pairwise

import numpy as np

from .._core.arrays import beside, clip, eps, masked, maximum, some, where
from .._core.deadline import halt_if_late
from .._core.separable import Separable
from .._core.smooth import DEVIATIONS, Differenced, Noise, Point, Smooth
from .._core.vectors import CLEAR, Array, Coefficient, Product, largest, norm

# Uneven, so that rounding cannot fall into step with them. They leave out the point itself, so
# that a kink there is not taken for noise.
NODES = np.array([0.5, 0.541, 0.613, 0.677, 0.759, 0.812, 0.887, 0.953, 1.0])
NOISY_PART = np.linalg.qr(np.vander(NODES, 6), mode="complete")[0][:, 6:].T  # no quintic fits it
GAPS = np.diff(NODES).tolist()
LENGTHENING = 30, 3  # of a line on which f, being coarsely rounded, takes one value, or a few
FEW_LEVELS = 5  # among the nine values
SHORTENING = 20
SCATTER = 6  # of two estimates of the same noise
UNEVEN = 100  # between the bends along a line: noise is everywhere, and a kink in two of them
LONG_SUM = 128  # units in the last place: so much is the rounding of a long sum, and no shape
FAINT = 1e-3  # of the gradient: errors so small do not hold a run up
ROW_LINES = 1e-7, 2e-6, 4e-5, 8e-4, 1.6e-2, 0.3  # of each variable's size
MAX_LINES = 5
LINE_ULPS = 50  # the least move, in units of the last place of x


def measure_noise_near(
    f: Smooth, point: Point, scale: Array, curvature: float, active: Array
) -> Noise:
    """Measure the noise along a move of about this s'Hs, in the free variables."""
    x, n = point.x, point.x.shape[0]
    move = maximum(scale * math.sqrt(curvature / n), LINE_ULPS * eps(x) * abs(x))
    move *= beside(x, np.random.default_rng(0).uniform(0.5, 1, n))
    return measure_noise(f, point, masked(f.inward(x, move), ~active), scale)


def measure_noise(f: Smooth, point: Point, move: Array, scale: Array | None = None) -> Noise:
    """Measure the noise along a short move. With a `scale`, measure that of the gradient too."""
    size, scale = abs(f.value(point)), None if isinstance(f, Differenced) else scale
    ends = where(move > 0, f.upper - point.x, f.lower - point.x)
    move = where(abs(move) > abs(ends), ends, move)  # a clipped line would have a kink
    rounding = LONG_SUM * f.precision * size
    faint = 0.0 if scale is None else FAINT * norm(masked(f.gradient(point), move != 0) * scale)
    level, slopes, worth = scatter(f, point, move, scale)
    # Noise is as strong on a shorter line; shape that the polynomial cannot follow is not.
    found = level if level <= rounding else None
    errors: Coefficient | None = 0.0 if worth <= faint else None
    for _ in range(MAX_LINES):
        if not (found is None or errors is None):
            break
        move, longer, worth_before = move / SHORTENING, level, worth
        level, slopes, worth = scatter(f, point, move, scale if errors is None else None)
        if found is None and (_are_alike(level, longer) or level <= rounding):
            found = (level + longer) / 2 if _are_alike(level, longer) else level
        if errors is None and (_are_alike(worth, worth_before) or worth <= faint):
            errors = slopes if worth > faint else 0.0
    return Noise(found or 0.0, size, 0.0 if errors is None else errors)


def _are_alike(a: float, b: float) -> bool:
    return b / SCATTER < a < b * SCATTER


def scatter(
    f: Smooth, point: Point, move: Array, scale: Array | None = None
) -> tuple[float, Coefficient, float]:
    """Return that of f on the far half of the move; and of its gradient, with the scaled norm."""
    was_level = False
    for _ in range(3 * MAX_LINES):
        move = clip(move, -f.region.radius, f.region.radius)
        values, bends = [], _Bends(scale)
        for t in NODES.tolist():
            values.append(f.probed_value(there := f.near(point.x + t * move)))
            if scale is not None and math.isfinite(values[-1]):
                bends.add(f.gradient(there))
        rises, levels = np.array(values) - values[0], np.unique(values)
        if not np.isfinite(rises).all():
            move = move / LENGTHENING[0]
        elif levels.size > FEW_LEVELS:
            noisy = NOISY_PART @ rises
            level = DEVIATIONS * math.hypot(*noisy) / math.sqrt(noisy.size)
            # Only stairs can hide on a shorter line. The foot of a wall has far smaller gaps.
            is_wall = was_level and level > CLEAR * np.diff(levels).min()
            return 0.0 if is_wall else level, *bends.noise()
        elif (stair := _stair(levels)) or f.reach(move) <= 1:
            return stair, *bends.noise()
        else:
            move, was_level = move * LENGTHENING[levels.size > 1], True
    return 0.0, 0.0, 0.0


def noise_of_rows(values: Product, x: Array, box: Separable, rounding: Array) -> Array:
    """Return the noise in each entry of a vector function, from ever longer lines."""
    move = np.maximum(np.abs(x), 1) * np.random.default_rng(0).uniform(0.5, 1, x.size)
    above, below = box.upper - x, x - box.lower
    move = np.where(above >= below, np.minimum(move, above), -np.minimum(move, below))
    noise, before, is_open = 0 * rounding, 0 * rounding, rounding >= 0
    for length in ROW_LINES:
        halt_if_late()
        table = np.array([values(x + t * length * move) for t in NODES.tolist()])
        misfit = NOISY_PART @ (table - table[0])
        level = DEVIATIONS * np.sqrt((misfit * misfit).mean(axis=0))
        is_varied = (np.diff(table, axis=0) != 0).sum(axis=0) >= FEW_LEVELS
        is_alike = is_open & is_varied & (before / SCATTER < level) & (level < before * SCATTER)
        noise, before = np.where(is_alike, (level + before) / 2, noise), level * is_varied
        if not some(is_open := is_open & ~is_alike & ~(is_varied & (level <= rounding))):
            break
    return noise


def _stair(levels: Array) -> float:
    """Return the step between values that are rounded. The edge of a plateau has none."""
    if levels.size < 3:
        return 0.0
    least = float((gaps := np.diff(levels)).min())
    sixths = 6 * gaps / least  # the least gap may be of two or three steps
    return least if largest(sixths - sixths.round()) < 0.01 else 0.0


class _Bends:
    """How far each gradient lies from the chord of its neighbours."""

    def __init__(self, scale: Array | None) -> None:
        self.scale, self.gaps = scale, pairwise(GAPS)
        self.latest: list[Array] = []
        self.norms: list[float] = []
        self.squares: Coefficient = 0.0

    def add(self, g: Array) -> None:
        if len(self.latest) == 2:
            (first, second), (a, b) = self.latest, next(self.gaps)
            bend = second - first - (g - first) * (a / (a + b))
            self.norms.append(norm(bend * self.scale))
            self.squares = self.squares + bend * bend
        self.latest = [*self.latest[-1:], g]

    def noise(self) -> tuple[Coefficient, float]:
        ranked = sorted(self.norms)
        if not (ranked and ranked[-1] < UNEVEN * ranked[1] < math.inf):
            return 0.0, 0.0
        return (self.squares / len(ranked)) ** 0.5, math.hypot(*ranked) / len(ranked) ** 0.5
