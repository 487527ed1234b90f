"""Losses of the predictions z = A x + intercept, summed over the rows with weights."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, xlogy

from .._core.smooth import EPS, Array

FAR_BEND = 1e-2  # of the curvature of the tightest parabola above the log loss


class Loss:
    """`target` has a row for each sample. `weights` is None if all are 1."""

    is_quadratic = False

    def __init__(self, target: Array, weights: Array | None) -> None:
        self.target = target
        self.weights = weights

    def on_rows(self, rows: slice) -> Loss:
        return type(self)(self.target[rows], None if self.weights is None else self.weights[rows])

    def weighted(self, v: Array) -> Array:
        return v if self.weights is None else (v.T * self.weights).T

    def unweighted(self, v: Array) -> Array:
        if self.weights is None:
            return v
        return (v.T / np.where(self.weights > 0, self.weights, np.inf)).T

    def mean(self, v: Array) -> Any:
        total = len(v) if self.weights is None else self.weights.sum()
        return self.weighted(v).sum(axis=0) / total

    def evaluate(self, z: Array) -> tuple[float, Array]:
        """Return the loss and its gradient."""
        raise NotImplementedError

    def curvature(self, z: Array) -> Array | None:
        """Return the diagonal of the Hessian; None for all ones."""
        raise NotImplementedError

    def best_shift(self, z: Array) -> Any:
        """Return the constant that, added to `z`, makes the loss least."""
        raise NotImplementedError

    def fenchel_gap(self, z: Array, dual: Array) -> float:
        """Return loss(z) + conjugate(dual) - z . dual, which is 0 at the gradient."""
        raise NotImplementedError

    def sensitivity(self, value: float) -> float:
        """Return the error in a loss of this size, for each relative error in z."""
        return 0.0

    def caveat(self, z: Array) -> str:
        """Return a warning about a fit that nothing keeps from being scaled up."""
        return ""


class SquaredLoss(Loss):
    """|z - target|^2 / 2."""

    is_quadratic = True

    def __init__(self, target: Array, weights: Array | None) -> None:
        super().__init__(target, weights)
        self.target_norm = math.sqrt(np.vdot(target, self.weighted(target)).real)

    def evaluate(self, z: Array) -> tuple[float, Array]:
        residual = z - self.target
        slopes = self.weighted(residual)
        return float(np.vdot(residual, slopes).real) / 2, slopes

    def curvature(self, z: Array) -> Array | None:
        return self.weights

    def best_shift(self, z: Array) -> Any:
        return self.mean(self.target - z)

    def fenchel_gap(self, z: Array, dual: Array) -> float:
        return self.evaluate(z - self.unweighted(dual))[0]

    def sensitivity(self, value: float) -> float:
        return 2 * self.target_norm * math.sqrt(2 * abs(value))


class LogLoss(Loss):
    """log(1 + exp(-target z)), for targets of -1 and 1."""

    def evaluate(self, z: Array) -> tuple[float, Array]:
        margin = self.target * z
        small = np.exp(-np.abs(margin))
        losses = np.log1p(small) - np.minimum(margin, 0)
        wrong = np.maximum(small, margin < 0) / (1 + small)  # the other label's probability
        return float(self.weighted(losses).sum()), self.weighted(-self.target * wrong)

    def curvature(self, z: Array) -> Array:
        small = np.exp(-np.abs(z))
        # A row far on the wrong side is straight here, but bends on the way back.
        floor = (self.target * z < 0) * (FAR_BEND / (1 + np.abs(z)))
        return self.weighted(np.maximum(small / (1 + small) ** 2, floor))

    def caveat(self, z: Array) -> str:
        if self.weighted(self.target * z <= 0).any():
            return ""
        return (
            " The labels are separable, so x has no finite optimum and its size means nothing. "
            "Add a penalty, such as prox.ElasticNet(0, 1)."
        )

    def best_shift(self, z: Array) -> float:
        share = self.mean(self.target > 0)
        odds = math.log(share / (1 - share))
        low, high = odds - z.max() - 1, odds - z.min() + 1
        if not high - low < 1e15:
            return math.nan

        def slope(shift: float) -> float:
            return float(self.mean(self.target * expit(-self.target * (z + shift))))

        return float(brentq(slope, low, high, xtol=EPS, maxiter=200, disp=False))

    def fenchel_gap(self, z: Array, dual: Array) -> float:
        p, margin = -self.target * self.unweighted(dual), self.target * z
        if p.min() < 0 or p.max() > 1:
            return math.inf
        conjugate = xlogy(p, p) + (1 - p) * np.log1p(-np.minimum(p, 1 - EPS))
        return float(self.weighted(np.logaddexp(0, -margin) + conjugate + p * margin).sum())
