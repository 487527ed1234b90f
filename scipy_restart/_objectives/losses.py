"""Losses of the predictions z = A x + intercept, summed over the rows with weights."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._core.arrays import namespace, total, where
from .._core.vectors import EPS, PIECE, TINY, Array, inner, real_inner

MAX_SHIFTS = 200
LAST_STEP = 1e-8  # Newton's method squares it
REACH, LARGEST_EXPONENT = 30.0, 600.0  # together they keep the odds from overflowing
FOLDS = 4  # each halves the number of logarithms in the log loss
FAR_BEND = 1e-2  # of the curvature of the tightest parabola above the log loss


def _by_row(weights: Array, v: Array) -> Array:
    return weights if v.ndim == 1 else weights[:, None]


class Loss:
    """`target` has a row for each sample. `weights` is None if all are 1."""

    is_quadratic = False

    def __init__(self, target: Array, weights: Array | None) -> None:
        self.target = target
        self.weights = weights
        self.total = target.shape[0] if weights is None else total(weights)

    @property
    def parts(self) -> tuple[Any, ...]:
        """The arguments that make it; each has a row for each sample, or is None."""
        return self.target, self.weights

    def on_rows(self, rows: slice) -> Loss:
        parts: list[Any] = [None if part is None else part[rows] for part in self.parts]
        return type(self)(*parts)

    def shifted(self, offset: Array) -> Loss:
        """Return the loss of z + offset."""
        raise NotImplementedError

    def weighted(self, v: Array) -> Array:
        return v if self.weights is None else v * _by_row(self.weights, v)

    def unweighted(self, v: Array) -> Array:
        if self.weights is None:
            return v
        return v / _by_row(where(self.weights > 0, self.weights, math.inf), v)

    def mean(self, v: Array) -> Any:
        return namespace(v).sum(self.weighted(v), axis=0) / self.total

    def evaluate(self, z: Array) -> tuple[float, Array]:
        """Return the loss and its gradient."""
        raise NotImplementedError

    def curvature(self, z: Array, slopes: Array) -> Array | None:
        """Return the diagonal of the Hessian, given the gradient; None for all ones."""
        raise NotImplementedError

    def best_shift(self, z: Array, guess: Any = None) -> Any:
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
        self.target_norm = math.sqrt(real_inner(target, self.weighted(target)))

    def shifted(self, offset: Array) -> Loss:
        return SquaredLoss(self.target - offset, self.weights)

    def evaluate(self, z: Array) -> tuple[float, Array]:
        residual = z - self.target
        slopes = self.weighted(residual)
        return real_inner(residual, slopes) / 2, slopes

    def curvature(self, z: Array, slopes: Array) -> Array | None:
        return self.weights

    def best_shift(self, z: Array, guess: Any = None) -> Any:
        return self.mean(self.target - z)

    def fenchel_gap(self, z: Array, dual: Array) -> float:
        return self.evaluate(z - self.unweighted(dual))[0]

    def sensitivity(self, value: float) -> float:
        return 2 * self.target_norm * math.sqrt(2 * abs(value))


class LogLoss(Loss):
    """log(1 + exp(-margin)) + minority margin, for the margin target (z + offset).

    The target, -1 or 1, is a row's commoner label. `minority` is the share of the other, if any.
    """

    offset: Array | None = None  # for losses that were pickled without them
    minority: Array | None = None

    def __init__(
        self,
        target: Array,
        weights: Array | None,
        offset: Array | None = None,
        minority: Array | None = None,
    ) -> None:
        super().__init__(target, weights)
        self.offset, self.minority = offset, minority

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.target, self.weights, self.offset, self.minority

    def shifted(self, offset: Array) -> Loss:
        return LogLoss(self.target, self.weights, self._logits(offset), self.minority)

    def _wrong(self, slopes: Array) -> Array:
        """Return the probabilities of the other label at which the loss has these slopes."""
        excess = -self.target * self.unweighted(slopes)
        return excess if self.minority is None else excess + self.minority

    def _logits(self, z: Array) -> Array:
        return z if self.offset is None else z + self.offset

    def evaluate(self, z: Array) -> tuple[float, Array]:
        margin = self.target * self._logits(z)
        small = np.exp(-np.abs(margin))
        wrong = np.maximum(small, margin < 0) / (1 + small)  # the other label's probability
        value = self._total(margin, small)
        if self.minority is not None:
            value, wrong = (
                value + inner(self.weighted(self.minority), margin),
                wrong - self.minority,
            )
        return value, self.weighted(-self.target * wrong)

    def _total(self, margin: Array, small: Array) -> float:
        # Logarithms are dear, and log1p(a) + log1p(b) = log1p(a + b + ab) keeps all digits.
        straight, rest = -float(self.weighted(np.minimum(margin, 0)).sum()), 0.0
        for _ in range(FOLDS * (self.weights is None and small.size > PIECE)):
            a, b, odd = np.split(small, [small.size // 2, small.size // 2 * 2])
            small, rest = a + b + a * b, rest + np.log1p(odd).sum()
        return straight + float(self.weighted(np.log1p(small)).sum() + rest)

    def curvature(self, z: Array, slopes: Array) -> Array:
        wrong, z = self._wrong(slopes), self._logits(z)
        # A row far on the wrong side is straight here, but bends on the way back.
        opposed = self.target * z < 0
        if self.minority is not None:  # so is the minority of a row far on the right side
            opposed = np.maximum(opposed, np.abs(wrong - self.minority))
        floor = opposed * (FAR_BEND / (1 + np.abs(z)))
        return self.weighted(np.maximum(wrong * (1 - wrong), floor))

    def caveat(self, z: Array) -> str:
        is_mixed = self.minority is not None and self.weighted(self.minority).any()
        if is_mixed or self.weighted(self.target * z <= 0).any():
            return ""
        return (
            " The labels are separable, so x has no finite optimum and its size means nothing. "
            "Add a penalty, such as prox.ElasticNet(0, 1)."
        )

    def best_shift(self, z: Array, guess: Any = None) -> float:
        """Newton's method within a bracket. A step needs no exponential but a scalar's."""
        z = self._logits(z)
        share, top, bottom = self.share, float(z.max()), float(z.min())
        odds = math.log(share / (1 - share))
        low, high = odds - top, odds - bottom
        if not high - low < 1e15:
            return math.nan
        shift = min(max(odds - float(self.mean(z)) if guess is None else guess, low), high)
        centre = math.inf
        for _ in range(MAX_SHIFTS):
            if abs(shift - centre) > REACH:
                centre = shift
                odds_right = np.exp(np.minimum(self.target * (z + shift), LARGEST_EXPONENT))
            factors = np.exp([centre - shift, shift - centre])
            wrong = odds_right * factors.take(self.sides)
            wrong += 1
            np.reciprocal(wrong, out=wrong)  # the other label's probability
            weighted = self.weighted(wrong)
            slope = self.minority_slope - inner(weighted, self.target)
            curvature = float(weighted.sum()) - inner(weighted, wrong)
            low, high = (low, shift) if slope > 0 else (shift, high)
            step = -slope / curvature if curvature > 0 else math.inf
            if abs(step) < LAST_STEP or not slope:
                return shift + step if slope else shift
            shift = shift + step if low < shift + step < high else (low + high) / 2
            if high - low <= EPS * abs(shift):
                break
        return shift

    @cached_property
    def sides(self) -> Array:
        return (self.target > 0).astype(np.intp)

    @cached_property
    def share(self) -> float:
        """Of the positive labels."""
        return float(self.mean(self.target > 0)) - self.minority_slope / self.total

    @cached_property
    def minority_slope(self) -> float:
        """In the intercept."""
        return 0.0 if self.minority is None else inner(self.weighted(self.minority), self.target)

    def fenchel_gap(self, z: Array, dual: Array) -> float:
        p, margin = self._wrong(dual), self.target * self._logits(z)
        if p.min() < 0 or p.max() > 1:
            return math.inf
        conjugate = p * np.log(np.maximum(p, TINY)) + (1 - p) * np.log1p(-np.minimum(p, 1 - EPS))
        losses = np.log1p(np.exp(-np.abs(margin))) - np.minimum(margin, 0)
        return float(self.weighted(losses + conjugate + p * margin).sum())
