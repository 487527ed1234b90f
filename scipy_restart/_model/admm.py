"""Minimise a small dense quadratic plus any term that has a prox."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core.problem import GREEDY
from .._core.term import Term
from .._core.vectors import EPS, Array
from .._matrices.hessian import DenseHessian
from .active_set import ActiveSetNewton

ROUNDS = 15  # of momentum and Newton, before splitting gets its turn
INEXACT = 1e-2  # the share of a step's gain that may be left in the model
MAX_STEPS = 600
LOOK_EVERY = 5
BALANCE = 5.0  # the ratio of ADMM's residuals at which its penalty changes


class Solution(NamedTuple):
    x: Array  # a prox output
    curvature: float  # d'Bd, for the move d to it
    excess: float  # a bound on how far the model's minimum is below it


class ModelSolver:
    """For models g . d + d'Bd / 2 + h(x + d), where inv(B) = R'R. Keeps its warm start."""

    def __init__(self, h: Term) -> None:
        self.h = h
        self.penalty: float | None = None
        self.subgradient: Array | None = None

    def solve(self, R: Array, x: Array, g: Array, goal: float) -> Solution:
        """Work until the excess is below `goal`, or a small share of the gain."""
        found = None
        if self.h.shows_faces:
            found = self._on_faces(R, x, g, goal)
            if _is_enough(found, goal):
                return found
        other = self._by_splitting(R, x, g, goal)
        return other if found is None or other.excess < found.excess else found

    def _on_faces(self, R: Array, x: Array, g: Array, goal: float) -> Solution:
        root = np.linalg.inv(R)
        descent = ActiveSetNewton(DenseHessian(root @ root.T), self.h, x, g, GREEDY)
        for _ in range(ROUNDS):
            before = descent.x
            descent.advance(0.0)
            move = (descent.x - x) @ root
            slopes = R @ descent.h.residual(descent.x, descent.g, descent.metric)
            found = Solution(descent.x, float(move.dot(move)), float(slopes.dot(slopes)) / 2)
            if descent.x is before or _is_enough(found, goal):
                break
        return found

    def _by_splitting(self, R: Array, x: Array, g: Array, goal: float) -> Solution:
        """ADMM. On B's eigenvectors a change of its penalty costs nothing."""
        scale = self.h.metric(np.linalg.norm(R, axis=0)) if self.h.shows_faces else np.ones(x.size)
        inverses, V = np.linalg.eigh((R / scale).T @ (R / scale))
        curvatures = 1 / np.maximum(inverses, EPS * inverses[-1])
        rho = self.penalty or math.sqrt(curvatures[0] * curvatures[-1])
        slope, d = g * scale, np.zeros(x.size)
        xi = -slope if self.subgradient is None else self.subgradient * scale
        best = Solution(x, 0.0, math.inf)
        for k in range(MAX_STEPS):
            w = V @ ((rho * d - slope - xi) @ V / (curvatures + rho))
            z = self.h.prox(x + scale * (w + xi / rho), scale**2 / rho)
            d, previous = (z - x) / scale, d
            xi = xi + rho * (w - d)
            if k % LOOK_EVERY:
                continue
            # xi is a subgradient at z, so the model's slope there bounds what is left.
            move, pull = d @ V, (slope + xi) @ V
            left = pull + curvatures * move
            blur = EPS * rho * np.abs(z / scale) @ np.abs(V)
            excess = float((left**2 + blur**2) @ (1 / curvatures)) / 2 + self.h.prox_error
            if excess < best.excess:
                best, self.subgradient = (
                    Solution(z, float(move**2 @ curvatures), excess),
                    xi / scale,
                )
                self.penalty = rho
            if _is_enough(best, goal):
                break
            primal = math.sqrt(((w - d) @ V) ** 2 @ curvatures)
            dual = rho * math.sqrt(((d - previous) @ V) ** 2 @ (1 / curvatures))
            if not dual / BALANCE <= primal <= dual * BALANCE:
                rho = min(
                    max(rho * (2 if primal > dual else 0.5), curvatures[-1] / 10),
                    curvatures[0] * 10,
                )
        return best


def _is_enough(found: Solution, goal: float) -> bool:
    return found.excess <= max(goal, INEXACT * found.curvature / 2)
