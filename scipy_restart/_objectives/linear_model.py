"""A linear model under a loss of the user's: its public class, and what its oracles add."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.region import TrustRegion
from .._core.separable import ZERO, Separable
from .._core.smooth import Fit, Point
from .._core.term import Term
from .._core.vectors import Array
from .public import Regression
from .regression import RegressionOracle
from .stored_regression import StoredRegression
from .users_loss import RowLoss, UsersLoss


class UsersRegression(RegressionOracle):
    """Its loss is called only for an x within the bounds and the trust region."""

    loss: UsersLoss
    box: Separable = ZERO
    is_in_run = is_checked = False

    def keep_within(self, box: Separable) -> None:
        self.box, self.lower, self.upper = box, box.lower, box.upper

    def begin(self, x: Array, region: TrustRegion) -> None:
        super().begin(x, region)
        self.is_in_run = True

    def near(self, x: Array) -> Point:
        return Point(self.box.clip(x))

    def extrapolate(self, new: Point, old: Point, beta: float, move: Array) -> Point:
        point = super().extrapolate(new, old, beta, move)
        return point if self.box.admits(point.x) else self.near(point.x)

    def _fit(self, point: Point) -> Fit:
        if self.is_in_run and self.region.excludes(point.x):
            point.f, unknown = math.inf, np.full(self.shape[0], math.nan)
            return Fit(math.nan, unknown, unknown)
        fit = super()._fit(point)
        self.precision = max(self.precision, self.loss.precision)
        if self.is_in_run and not self.is_checked:
            self.is_checked = True
            z = fit.predictions if math.isfinite(fit.intercept) else self.image(point)
            self.loss.check_derivatives(z)
        return fit

    def curves_upwards(self, point: Point) -> bool:
        return self.loss.is_convex_at(self.fit(point).predictions)

    def report(self, point: Point, h: Term) -> dict[str, Any]:
        """The start may not have shown the branch of the loss on which the rows have ended."""
        self.loss.check_derivatives(self.fit(point).predictions)
        return super().report(point, h)


class StoredUsersRegression(UsersRegression, StoredRegression):
    def exact_hessian(self, point: Point, index: Array) -> Array | None:
        return super().exact_hessian(point, index) if self.curves_upwards(point) else None


class LinearModel(Regression):
    """The objective ``sum(sample_weight * loss(A x + offset + c, y))``, for any smooth loss.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Dask array, shape (m, n)
        Real. It is never changed, and not copied if its type allows.
    y : array_like, shape (m,) or (m, k)
        What the loss needs to know of each row.
    loss : callable
        ``loss(z, y)`` returns three arrays like z: each row's value, and its first and second
        derivative in z. It may be called on any subset of the rows, and gives inf outside its
        domain. It need not be convex; the minimum is then a local one.
    offset : array_like, shape (m,), optional
        A known part of each prediction. Default 0.
    sample_weight : array_like, shape (m,), optional
        Non-negative. Default 1.
    intercept : bool, optional
        As for `LeastSquares`.

    Notes
    -----
    The derivatives are checked against the values at the start and the end of each solve, and a
    `ValueError` names one that disagrees. The result has no ``gap``.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_restart import LinearModel, minimize
    >>> def gamma(z, y):
    ...     ratio = y * np.exp(-z)
    ...     return z + ratio, 1 - ratio, ratio
    >>> f = LinearModel([[0], [0], [1], [1]], [1, 3, 5, 7], gamma, intercept=True)
    >>> result = minimize(f, [0])
    >>> np.exp([result.intercept, result.x[0]]).round(6)
    array([2., 3.])
    """

    _is_complex, _loss_type = False, UsersLoss
    _on_products, _on_entries = UsersRegression, StoredUsersRegression

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        loss: RowLoss,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        super().__init__(A, intercept)
        if not callable(loss):
            raise TypeError(f"`loss` must be a function of (z, y), not {type(loss).__name__}.")
        y, weights = self._read_real_target(y, ndim=2), self._read_weights(sample_weight)
        self._loss = UsersLoss(y.copy(), weights, self._read_offset(offset), loss)
