"""The exact prox of the total variation of a signal: the slopes of the taut string.

There |cumsum(x - v)| <= pull, with equality at each jump. A primal-dual active-set method finds the
jumps from the last call's. Dynamic programming (Johnson, 2013) serves if it cycles, or n is small.
"""

from collections import deque

import numpy as np

from .._core.vectors import EPS, ROUNDINGS, Array

SHORT_SIGNAL = 150  # entries; up to here a loop in Python is faster than the passes
MOST_PASSES = 100


class TautString:
    """For `count` signals of one `length`, end to end."""

    def __init__(self, length: int, count: int = 1) -> None:
        self.length, self.starts = length, length * np.arange(count)  # of the constant pieces
        self.signs = np.zeros(count)  # of the jumps into them; 0 for a signal's first

    def denoised(self, v: Array, pull: float) -> Array:
        """Return argmin pull * sum(|diff(x)|) + |x - v|^2 / 2."""
        if v.size > SHORT_SIGNAL:
            centre = v.mean()  # the sums then keep their digits
            centred = v - centre
            slack = ROUNDINGS * EPS * float(np.abs(centred).max()) * v.size**0.5
            for _ in range(MOST_PASSES):
                x = self._merged(centred, pull)
                if not self._split(np.cumsum(x - centred)[:-1], pull * (1 + 1e-12) + slack):
                    return x + centre
        return np.concatenate(
            [_by_dynamic_programming(s, pull) for s in v.reshape(-1, self.length)]
        )

    def _merged(self, v: Array, pull: float) -> Array:
        """Return the best x with these jumps, once those that point the wrong way are gone."""
        sums = np.add.reduceat(v, self.starts)
        while True:
            lengths = np.diff(self.starts, append=v.size)
            levels = (sums + pull * np.diff(self.signs, append=0.0)) / lengths
            is_right = np.diff(levels, prepend=0) * self.signs > 0
            kept = np.flatnonzero(is_right | (self.signs == 0))
            if kept.size == self.starts.size:
                return levels.repeat(lengths)
            sums = np.add.reduceat(sums, kept)
            self.starts, self.signs = self.starts[kept], self.signs[kept]

    def _split(self, dual: Array, limit: float) -> bool:
        """Add a jump wherever the dual is furthest out, in each stretch on which it is out."""
        dual[self.starts[1:] - 1] = 0  # it is on the limit there, but for rounding
        out = np.flatnonzero(np.abs(dual) > limit)
        if not out.size:
            return False
        sides, sizes = np.sign(dual[out]), np.abs(dual[out])
        is_first = np.append(True, (np.diff(out) > 1) | (np.diff(sides) != 0))
        peaks = np.maximum.reduceat(sizes, np.flatnonzero(is_first))
        is_peak = sizes == peaks[is_first.cumsum() - 1]
        self.starts, first = np.unique(np.append(self.starts, out[is_peak] + 1), return_index=True)
        self.signs = np.append(self.signs, sides[is_peak])[first]
        return True


def _by_dynamic_programming(v: Array, pull: float) -> Array:
    """Return the exact prox, by dynamic programming in linear time.

    The derivative of the least cost so far, as a function of the latest entry, is piecewise
    linear. Passing it on clips it to [-pull, pull]; the clipping points later bound the entry.
    """
    centre = v.mean()  # the sums below then keep their digits
    sums = np.cumsum(v - centre)
    if np.abs(sums).max() <= pull:
        return np.full(v.size, centre)
    knots: deque[tuple[float, float, float]] = deque()  # place, and jumps in slope and intercept
    lows, highs, edge = [], [], 0.0
    values = (v - centre).tolist()
    for k, value in enumerate(values, 1 - len(values)):
        level = pull if k else 0.0
        slope, intercept = 1.0, -value - edge
        while knots and slope * knots[0][0] + intercept < -level:
            _, more_slope, more_intercept = knots.popleft()
            slope, intercept = slope + more_slope, intercept + more_intercept
        lows.append((-level - intercept) / slope)
        left = lows[-1], slope, intercept + level
        slope, intercept = 1.0, edge - value
        while knots and slope * knots[-1][0] + intercept > level:
            _, more_slope, more_intercept = knots.pop()
            slope, intercept = slope - more_slope, intercept - more_intercept
        highs.append((level - intercept) / slope)
        knots.appendleft(left)
        knots.append((highs[-1], -slope, level - intercept))
        edge = pull
    for k in range(len(values) - 2, -1, -1):
        lows[k] = min(max(lows[k + 1], lows[k]), highs[k])
    return np.array(lows) + centre
