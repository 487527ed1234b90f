"""Poisson regression: the loss of counts under a logarithmic link, and its public class."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import kl_div, xlog1py

from .._core.vectors import Array, inner
from .losses import Loss
from .public import Regression

LARGEST_LOG_RATE = 300.0  # beyond it the loss follows its tangent, so that squares stay finite
VANISHING = 1e-6  # of the typical rate: a row so far below it has been fitted as a sure zero


class PoissonLoss(Loss):
    """Half the deviance, target log(target / rate) - target + rate, at the rate exp(z + offset)."""

    def __init__(self, target: Array, weights: Array | None, offset: Array) -> None:
        super().__init__(target, weights)
        self.offset = offset
        self.counts, self.zeros = self.weighted(target), self.weighted(1.0 * (target == 0))
        self.exact_fit = np.log(np.where(target > 0, target, 1)) - offset  # the z of no loss
        self.spread = math.sqrt(inner(self.counts, 1 + self.exact_fit**2 + offset**2))

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.target, self.weights, self.offset

    def shifted(self, offset: Array) -> Loss:
        return PoissonLoss(self.target, self.weights, self.offset + offset)

    def rates(self, z: Array) -> Array:
        return np.exp(np.minimum(z + self.offset, LARGEST_LOG_RATE))

    def evaluate(self, z: Array) -> tuple[float, Array]:
        beyond = np.maximum(z + self.offset - LARGEST_LOG_RATE, 0)
        rates, misses = self.rates(z), z - self.exact_fit - beyond
        slopes = self.weighted(rates - self.target)
        # In this form large counts do not cancel.
        value = inner(self.counts, np.expm1(misses) - misses) + inner(self.zeros, rates)
        return value + inner(slopes, beyond), slopes

    def curvature(self, z: Array, slopes: Array) -> Array:
        return self.weighted(self.rates(z))

    def best_shift(self, z: Array, guess: Any = None) -> float:
        """Make the rates add up to the counts."""
        logs = z + self.offset
        logs = logs if self.weights is None else np.where(self.weights > 0, logs, -np.inf)
        top = logs.max()
        return float(np.log(self.counts.sum() / self.weighted(np.exp(logs - top)).sum()) - top)

    def fenchel_gap(self, z: Array, dual: Array) -> float:
        """Return half the deviance between the rates and the counts that the dual point implies."""
        rates, implied = self.weighted(self.rates(z)), self.counts + dual
        if implied.min() < 0 or rates.max() >= math.exp(LARGEST_LOG_RATE):
            return math.inf
        excess = implied - rates
        close = xlog1py(implied, excess / rates) - excess  # keeps the digits of large counts
        return float(np.where(np.abs(excess) < rates / 2, close, kl_div(implied, rates)).sum())

    def sensitivity(self, value: float) -> float:
        return 2 * self.spread * math.sqrt(2 * abs(value))

    def caveat(self, z: Array) -> str:
        is_counted = self.counts > 0
        typical = z[is_counted].min() if is_counted.any() else 0.0
        if not (z[self.zeros > 0] < typical + math.log(VANISHING)).any():
            return ""
        return (
            " Some rates have all but vanished. If a column is used only by rows whose `y` is 0, x "
            "has no finite optimum. Add a penalty, such as prox.ElasticNet(0, 1)."
        )


class Poisson(Regression):
    """The objective ``sum(sample_weight * (y * log(y / rate) - y + rate))``: half the deviance.

    The rates are ``exp(A x + offset + c)``.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Dask array, shape (m, n)
        Real. It is never changed, and not copied if its type allows.
    y : array_like, shape (m,)
        Counts: non-negative, but not necessarily whole.
    offset : array_like, shape (m,), optional
        A known part of each log rate, such as ``log(exposure)``. Default 0.
    sample_weight : array_like, shape (m,), optional
        Non-negative. Default 1.
    intercept : bool, optional
        As for `LeastSquares`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_restart import Poisson, minimize
    >>> result = minimize(Poisson([[0], [0], [1], [1]], [1, 3, 5, 7], intercept=True), [0])
    >>> np.exp([result.intercept, result.x[0]]).round(6)
    array([2., 3.])
    """

    _is_complex, _loss_type = False, PoissonLoss

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        super().__init__(A, intercept)
        y = self._read_real_target(y)
        if y.min() < 0:
            raise ValueError("`y` must hold counts, and so no negative entry.")
        self._loss = PoissonLoss(
            y.copy(), self._read_weights(sample_weight), self._read_offset(offset)
        )
        if intercept and not self._loss.mean(y):
            raise ValueError(
                "With `intercept`, `y` must hold a positive count, at positive weight."
            )
