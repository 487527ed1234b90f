"""The prox of an l1 term or a box of A x, by Mehrotra's method without regularisation.

The rows of high differences are so nearly dependent that any would stall it. The Hessian is the
identity, so only equations need some.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.outcome import Halt
from .._core.separable import Separable
from .._core.vectors import EPS, ROUNDINGS, Array, Product, inner, largest
from .._matrices.jacobians import row_norms, scaled
from .._matrices.kkt import KKT, CompactHessian
from .._qp.mehrotra import MAX_STEPS, predictor_corrector
from .._qp.primal_dual import Hinges, PrimalDual, Sizes
from .._qp.quadratic_program import LARGER_PULLS

EQUATION_SOFTNESS = 1e-10  # they have no slacks that would keep repeated ones apart
END_GAP, IDLE_AT_THE_END = 1e-9, 4  # steps that do not halve so small a gap have met rounding


class _Solution(NamedTuple):
    x: Array
    multipliers: Array  # of the bounds, and then of the rows
    prices: Array  # of missing each
    gap: float  # over the value, and without rounding
    error: float  # in the value, with it


class InteriorProx:
    """Each row of A x has two ends, and a price for passing them."""

    def __init__(self, A: Any, lower: Array, upper: Array, caps: Array, box: Separable) -> None:
        ones = np.ones(A.shape[1])
        self.norms = row_norms(A, ones)
        self.norms += self.norms == 0
        self.J, self.box = scaled(A, 1 / self.norms, ones), box
        self.kkt = KKT(CompactHessian(ones, ones), self.J)
        self.lower = np.append(box.lower * ones, lower / self.norms)
        self.upper = np.append(box.upper * ones, upper / self.norms)
        self.caps = np.append(math.inf * ones, caps * self.norms)

    def solve(self, v: Array, step: float) -> tuple[Array, Array]:
        """Return the best x that was found, and its dual variable."""
        path, n, box = self._path(v, step), v.size, self.box
        best, idle = next(path), 0
        with contextlib.suppress(np.linalg.LinAlgError, Halt):  # a prox answers, however late
            for found in path:
                idle = 0 if found.gap < best.gap / 2 else idle + 1
                best = found if found.gap < best.gap else best
                if best.gap <= EPS or (best.gap <= END_GAP and idle > IDLE_AT_THE_END):
                    break
        x = box.clip(best.x.copy())
        # A bound that pushes harder than x is away from it holds x exactly.
        pushed = box.clip(x + best.multipliers[:n])
        end = np.where((pushed == box.lower) | (pushed == box.upper), pushed, x)
        x = end if inner(best.prices[n:], np.abs(self.J @ (end - x))) <= best.error else x
        return x, best.multipliers[n:] / (step * self.norms)

    def _path(self, v: Array, step: float) -> Iterator[_Solution]:
        J, n, ends = self.J, v.size, np.append(self.lower, self.upper)
        size = max(largest(v), largest(ends[np.isfinite(ends)])) or 1.0
        is_hard, none = self.caps == math.inf, np.zeros(self.caps.size)
        caps = np.where(is_hard, 0.0, step * self.caps)
        pull = max(LARGER_PULLS * size, largest(caps) / LARGER_PULLS)
        hinges = Hinges(self.lower, self.upper, step * self.caps, none, none)
        path = PrimalDual(n, hinges, Sizes(none + size, size * pull))
        which = path.which
        softness = EQUATION_SOFTNESS * (is_hard & (self.lower == self.upper))[which]

        def factor(stiffness: Array, used: Array, regularisation: Array) -> Product:
            return self.kkt.factor(np.arange(n), stiffness, used, regularisation)

        x = v
        for _ in range(MAX_STEPS):
            multipliers, entries = path.summed(path.multiplier), np.append(x, J @ x)
            misses = path.misses(entries, path.slack)
            residual = x - v + multipliers[:n] + J.T @ multipliers[n:]
            prices, rounding = np.maximum(caps, np.abs(multipliers)), ROUNDINGS * EPS * largest(x)
            gap = path.gap + inner(residual, residual)
            gap += inner(prices[which], np.maximum(np.abs(misses) - rounding, 0))
            value = inner(x - v, x - v) / 2 + inner(caps[which], np.abs(entries[which] - path.at))
            value += EPS * n * size**2
            yield _Solution(x, multipliers, prices, gap / value, gap + rounding * prices[n:].sum())
            path.factor(factor, J, 0.0, softness)
            if (move := predictor_corrector(path, residual, misses)) is None:
                return
            x = x + move
