"""ADMM (Boyd and others, 2011) for a small dense quadratic q plus any term that has a prox.

It repeats w = argmin q(w) + xi'w + rho |w - d|^2 / 2, d = prox(w + xi / rho), xi += rho (w - d).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.deadline import halt_if_late
from .._core.term import Faced, Minorant, Term
from .._core.vectors import EPS, Array

ADMM_STEPS = 5  # between looks at the error
IMBALANCE = 5.0  # the ratio of the two residuals at which the penalty changes


class Solution(NamedTuple):
    x: Array  # a prox output
    curvature: float  # d'Bd, for the move d to it
    excess: float  # a bound on how far the model's minimum is below it
    plane: Minorant | None = None  # below the term there, if the solver gives one


class ADMM:
    """For g . d + d'Bd / 2 + h(x + d), where inv(B) = R'R. Keeps its warm start."""

    def __init__(self, h: Term) -> None:
        self.h = h
        self.penalty: float | None = None
        self.subgradient: Array | None = None

    def solutions(self, R: Array, x: Array, g: Array) -> Iterator[Solution]:
        """Yield the best so far. On B's eigenvectors, a change of the penalty costs nothing."""
        is_faced = isinstance(self.h, Faced)
        scale = self.h.metric(np.linalg.norm(R, axis=0)) if is_faced else np.ones(x.size)
        _, lengths, directions = np.linalg.svd(R / scale)
        curvatures = np.maximum(lengths[::-1], EPS * lengths[0]) ** -2.0
        V = directions[::-1].T.copy()
        rho = self.penalty or math.sqrt(curvatures[0] * curvatures[-1])
        slope, d = g * scale, np.zeros(x.size)
        xi = -slope if self.subgradient is None else self.subgradient * scale
        best, steps = Solution(x, 0.0, math.inf), 1
        while True:
            halt_if_late()
            for _ in range(steps):
                w = V @ ((rho * d - slope - xi) @ V / (curvatures + rho))
                z = self.h.prox(x + scale * (w + xi / rho), scale**2 / rho)
                d, previous = (z - x) / scale, d
                xi = xi + rho * (w - d)
            # xi is a subgradient at z, so the model's slope there bounds what is left.
            move, steps = d @ V, ADMM_STEPS
            left = (slope + xi) @ V + curvatures * move
            rounding = EPS * rho * np.abs(z / scale) @ np.abs(V)
            excess = float((left**2 + rounding**2) @ (1 / curvatures)) / 2
            if excess < best.excess:
                best = Solution(z, float(move**2 @ curvatures), excess)
                self.subgradient, self.penalty = xi / scale, rho
            yield best
            primal = math.sqrt(((w - d) @ V) ** 2 @ curvatures)
            dual = rho * math.sqrt(((d - previous) @ V) ** 2 @ (1 / curvatures))
            if not dual / IMBALANCE <= primal <= dual * IMBALANCE:
                rho *= 2 if primal > dual else 0.5
                rho = min(max(rho, curvatures[-1] / 10), curvatures[0] * 10)
