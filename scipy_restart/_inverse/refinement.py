"""Measure the inverse Hessian at the solution, well enough for standard errors."""

import math
from collections.abc import Callable

import numpy as np

from .._core.problem import Problem
from .._core.smooth import Differenced, Entries, Point, Smooth
from .._core.vectors import EPS, TINY, Array, largest
from .._matrices.gram import inverse_root, normalised
from .._probes.equilibration import measure_scales
from .public import InverseHessian

MOST_REFINED = 5000  # variables; the matrix is dense, and its decomposition cubic
# With a gradient, and by values: a probe's s'Hs is the noise in f, and its length the rounding in
# x, over these powers of the relative error. That balances them against higher derivatives.
NOISE_POWER, ROUNDING_POWER = (0.2, 0.47), (0.38, 0.45)
OTHER_LENGTHS = 1.0, 0.1, 10.0, 0.01, 100.0, 1e-3  # that are tried, while the check fails
CHECK_LENGTH = 2.7  # of a probe that checks another; not a power of 2, which rounding would echo
AGREED = 0.02  # in the curvature, so 1% in a standard error
SINGULAR = 1e-13  # curvature, over that of the variables that make up the direction
RESOLVED = 1e-6  # of the strongest curvature: what one pass of probes can tell from none
EVEN = 1e3  # the spread of curvatures at which a pass has measured them all well
MAX_PASSES = 6
INVOLVED = 1e-4  # a variable's share in a singular direction, beyond the error in it


def refined(
    problem: Problem, point: Point, hessian: Callable[[Array], Array] | None
) -> tuple[InverseHessian, bool]:
    """Invert the free variables' block, and tell whether a second measurement bears it out.

    Active variables get 0, and undetermined ones inf.
    """
    f, index = problem.smooth, np.flatnonzero(~problem.term.active(point.x))
    variances, is_sure = np.zeros(point.x.size), True
    if not index.size:
        return InverseHessian(variances), is_sure
    H = None if hessian is None else hessian(point.x)[np.ix_(index, index)]
    if H is None and isinstance(f, Entries):
        H = f.exact_hessian(point, index)
    if H is None:
        factor, scale, is_sure = _Probes(f, point, index).checked_factor()
    elif np.isfinite(H).all():
        cosines, norms = normalised((H + H.T) / 2)
        factor, scale = inverse_root(cosines, SINGULAR / 100) / norms, 1 / norms
    else:
        factor = H
    if not np.isfinite(factor).all():
        return InverseHessian(variances + np.nan), False
    directions, lengths, _ = np.linalg.svd((factor / scale).T)
    is_flat = lengths**-2.0 < SINGULAR
    variances[index[np.linalg.norm(directions[:, is_flat], axis=1) > INVOLVED]] = np.inf
    root = (directions * lengths * ~is_flat).T * scale
    return InverseHessian._on_columns(variances, root, index), is_sure


class _Probes:
    """Central differences along the rows of a factor of the inverse Hessian."""

    def __init__(self, f: Smooth, point: Point, index: Array) -> None:
        self.f, self.point, self.index = f, point, index
        scale = measure_scales(f, point, samples=2)[index]
        self.scale = np.where(scale < np.inf, scale, 1.0)
        self.factor, self.is_scaled = np.diag(self.scale), False

    def checked_factor(self) -> tuple[Array, Array, bool]:
        """Return the factor that a check agrees with best, its scaling, and whether it agrees."""
        best = math.inf, self.factor * np.nan, self.scale
        for stretch in OTHER_LENGTHS:
            if not self._conjugate(stretch):
                continue
            if (error := self._disagreement(stretch)) < best[0]:
                best = error, self.factor, self.scale
            if error <= AGREED:
                break
        return *best[1:], best[0] <= AGREED

    def _length(self, stretch: float) -> float:
        f, point = self.f, self.point
        noise = f.noise(value := f.value(point))
        power = NOISE_POWER[isinstance(f, Differenced)]
        curvature = noise * (abs(value) / noise) ** power if noise else 0.0
        rounding = f.precision ** (1 - ROUNDING_POWER[isinstance(f, Differenced)])
        length = max(math.sqrt(curvature), rounding * largest(point.x[self.index] / self.scale))
        return stretch * (length or math.sqrt(EPS))

    def _conjugate(self, stretch: float) -> bool:
        """Make the rows more conjugate with each pass, so that collinearity costs no digits."""
        for _ in range(MAX_PASSES):
            C = self._curvatures(self.factor, self._length(stretch))
            if not np.isfinite(C).all():
                return False
            if not self.is_scaled:
                factors = np.where(C.diagonal() > 0, C.diagonal(), 1) ** -0.5
                self.scale, C = self.scale * factors, C * factors * factors[:, None]
                self.factor = np.diag(self.scale)
                self.is_scaled = largest(np.log(factors)) < math.log(EVEN) / 2
                if not self.is_scaled:
                    continue
            factor = inverse_root(C, RESOLVED) @ self.factor
            directions, lengths, _ = np.linalg.svd((factor / self.scale).T)
            longest = (SINGULAR / 100) ** -0.5
            self.factor = (directions * np.minimum(lengths, longest)).T * self.scale
            unresolved = np.count_nonzero(np.linalg.eigvalsh(C) < 1 / EVEN)
            if unresolved <= np.count_nonzero(lengths >= longest):
                break
        return True

    def _disagreement(self, stretch: float) -> float:
        """Measure each row again: at another length, and a Newton step nearer to the minimum.

        In a curved valley, the curvature along its floor changes fast with the distance from it.
        """
        f, point, rows = self.f, self.point, self.factor
        rows = rows[((rows / self.scale) ** 2).sum(axis=1) < 1 / SINGULAR]
        x, length = point.x.copy(), CHECK_LENGTH * self._length(stretch)
        stiff = rows[((rows / self.scale) ** 2).sum(axis=1) < 1 / RESOLVED]
        slopes = stiff @ f.gradient(point)[self.index]
        if largest(slopes) < length / stretch / math.sqrt(RESOLVED):  # x is about a minimum
            x[self.index] -= slopes @ stiff
            self.point = f.near(x)
        again = [self._curvatures(row[None], length).item() for row in rows]
        error = largest(np.array(again) - 1)
        return error if error < math.inf else 1 / TINY

    def _curvatures(self, factor: Array, length: float) -> Array:
        """Return the Hessian on these rows, by central differences inside the bounds."""
        f, x = self.f, self.point.x
        moves = np.zeros((len(factor), x.size))
        moves[:, self.index] = factor * length
        # Beside a bound, the probes keep their length and their centre gives way.
        shrinkage = ((f.upper - f.lower) / 4 / np.abs(moves)).min(
            axis=1, where=moves != 0, initial=1
        )
        moves *= shrinkage[:, None]
        margin = 2 * np.abs(moves).max(axis=0)
        centre = np.minimum(np.maximum(x, f.lower + margin), f.upper - margin)

        def at(move: Array) -> Point:
            return f.near(centre + move)

        if isinstance(f, Differenced):
            base = f.value(at(0 * x))
            own = np.array([f.value(at(a)) + f.value(at(-a)) - 2 * base for a in moves])
            C = np.diag(own / 2)
            for i, j in zip(*np.tril_indices(len(moves), -1), strict=True):
                both = moves[i] + moves[j]
                C[i, j] = (f.value(at(both)) + f.value(at(-both)) - 2 * base - own[i] - own[j]) / 2
        else:
            C = np.array([f.gradient(at(a)) - f.gradient(at(-a)) for a in moves]) @ moves.T / 4
        return (C + C.T) / (length**2 * shrinkage * shrinkage[:, None])
