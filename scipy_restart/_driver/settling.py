"""The default test of convergence: have x and the objective stopped changing?"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from .._core.problem import Iterate, Problem
from .._core.smooth import Array, inner, largest

X_TOLERANCE = 1e-7
F_TOLERANCE = 1e-12
# L-BFGS-B's absolute tests, tightened. They are necessary here, never sufficient.
ABSOLUTE_GTOL = 1e-6
ABSOLUTE_FTOL = 1e-11


class Trend(Enum):
    MOVING = auto()
    SETTLED = auto()
    STUCK = auto()  # progress is lost in rounding or noise
    ESCAPED = auto()


class Settling:
    """Compare iterates about a tenth of the run apart.

    Under linear convergence the move over such a window exceeds the error that is left, whatever
    the conditioning, and move times residual exceeds the decrease that is left. Neither depends
    on the scale of f or x or on a constant added to f. Looks grow rare, so they cost little.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        f, start = problem.smooth, problem.start
        self.start_value = problem.objective(start)
        self.x = start.x
        self.peak_x = np.abs(start.x)
        self.peak_slope = np.abs(f.gradient(start))
        self.escape_radius = 1e30 * max(1.0, largest(start.x))
        self.first_norm = self.norm = largest(self.peak_slope)
        self.best_norm, self.best_nit = np.inf, 0
        self.next_look = 1
        self.seems_settled = False

    def size_of_x(self, x: Array) -> float:
        """Return the size of x, or a trace of its past size where it tends to zero."""
        return max(largest(x), 1e-3 * largest(self.peak_x))

    def look(self, iterate: Iterate, nit: int) -> Trend:
        f, x = self.problem.smooth, iterate.point.x
        # On long vectors a look costs as much as a momentum step.
        least = 4 if x.size > 20_000 else 0
        self.next_look = nit + 1 + (nit // 16 if iterate.polished else max(nit // 10, least))
        value = f.value(iterate.evaluated) + self.problem.term.value(x)
        size_x, slope, move = np.abs(x), np.abs(iterate.residual), x - self.x
        np.abs(move, out=move)
        np.maximum(self.peak_x, size_x, out=self.peak_x)
        np.maximum(self.peak_slope, slope, out=self.peak_slope)
        norm, gain, farthest = largest(slope), inner(slope, move), largest(move)
        # A residual that has just dropped says that the error has, too.
        shrink = min(max(3 * norm / self.norm, 1e-2), 1.0) if self.norm else 1.0
        is_falling = norm < 0.99 * self.norm
        self.x, self.norm = x, norm
        if norm < 0.9 * self.best_norm:
            self.best_norm, self.best_nit = norm, nit

        scale = max(largest(size_x), 1e-5 * largest(self.peak_x))
        if scale > self.escape_radius or value < -1e250:
            return Trend.ESCAPED
        if norm == 0:
            return Trend.SETTLED if nit <= self.best_nit + 10 else Trend.STUCK

        descent = self.start_value - value
        flat = norm <= ABSOLUTE_GTOL
        f_settled = flat and gain <= max(F_TOLERANCE * min(abs(value), descent), 1e-22 * descent)
        x_settled = (
            shrink * farthest <= X_TOLERANCE * scale
            and (flat or gain <= ABSOLUTE_FTOL * max(abs(value), 1))
            # Weighted by the residual, so that small variables that matter are not overlooked.
            and shrink * gain <= X_TOLERANCE * inner(slope, np.maximum(size_x, 1e-5 * self.peak_x))
        )
        seemed_settled, self.seems_settled = self.seems_settled, False
        if f_settled or x_settled:
            if self._never_left(x, nit):
                return Trend.SETTLED
            is_informative = is_falling or (seemed_settled and iterate.polished)
            self.seems_settled = is_informative and self._has_explored(size_x, slope)
            # One look may see only the end of a stiff mode, with slower ones still to come.
            if self.seems_settled and (seemed_settled or (flat and nit > 4)):
                return Trend.SETTLED
        lost = gain <= f.noise(value) or farthest <= 100 * f.precision * scale
        if lost and nit > self.best_nit + 8 + self.best_nit // 3:
            self.best_nit = nit
            return Trend.STUCK
        return Trend.MOVING

    def _has_explored(self, size_x: Array, slope: Array) -> bool:
        """Tell whether small moves mean convergence, and not steps too short for some variable."""
        return bool(
            self.norm <= 1e-4 * self.first_norm
            and (slope <= 1e-2 * self.peak_slope).all()
            and inner(slope, size_x) <= 1e-5 * inner(self.peak_slope, size_x)
        )

    def _never_left(self, x: Array, nit: int) -> bool:
        """From a start at the optimum the gradient cannot fall much, but then nothing moves."""
        start, slope = self.problem.start.x, self.peak_slope
        travelled = np.abs(x - start)
        return (
            nit > min(x.size, 10)
            and largest(travelled) <= 10 * X_TOLERANCE * largest(start)
            and inner(slope, travelled) <= 10 * X_TOLERANCE * inner(slope, np.abs(start))
        )
