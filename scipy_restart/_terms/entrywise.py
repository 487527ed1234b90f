"""The public terms that act on each entry alone."""

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import fit_to, flat, numeric_array, weights
from .._core.problem import Layout
from .._core.separable import Separable, pinning, separable
from .._core.term import Sparsifying, Term
from .._core.vectors import Array, Coefficient
from .blocks import Rows
from .groups import Groups
from .public import PublicTerm, indicator, require_real, shrinkage, weighted_sum


class L1(PublicTerm):
    """The weighted l1 norm, ``sum(weight * |x|)``, of a real or complex x.

    Parameters
    ----------
    weight : float or array_like, optional
        Non-negative; one for all variables, or one each. 0 leaves a variable unpenalised, and
        inf holds it at zero.
    """

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = weights("weight", weight, finite=False)

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        size = np.abs(numeric_array("x", x))
        return weighted_sum(fit_to("weight", self.weight, size.shape), size)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x sum(weight |x|) + |x - v|^2 / (2 step)``: soft thresholding."""
        v = numeric_array("v", v)
        return _soft_threshold(v, step * fit_to("weight", self.weight, v.shape))

    def _bind(self, layout: Layout, box: Separable) -> Term:
        return elastic_net(flat("weight", self.weight, layout.shape), 0.0, layout, box)


class ElasticNet(PublicTerm):
    """The elastic net, ``sum(l1 * |x| + l2 * |x|^2 / 2)``.

    Parameters
    ----------
    l1, l2 : float or array_like
        Non-negative; one for all variables, or one each. `l1` may be inf, as for `L1`.
    """

    def __init__(self, l1: ArrayLike, l2: ArrayLike) -> None:
        self.l1 = weights("l1", l1, finite=False)
        self.l2 = weights("l2", l2)

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        size = np.abs(numeric_array("x", x))
        l1, l2 = fit_to("l1", self.l1, size.shape), fit_to("l2", self.l2, size.shape)
        return weighted_sum(l1 + l2 * size / 2, size)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x sum(l1 |x| + l2 |x|^2 / 2) + |x - v|^2 / (2 step)``."""
        v = numeric_array("v", v)
        l1, l2 = fit_to("l1", self.l1, v.shape), fit_to("l2", self.l2, v.shape)
        return _soft_threshold(v, step * l1) / (1 + step * l2)

    def _bind(self, layout: Layout, box: Separable) -> Term:
        l1, l2 = flat("l1", self.l1, layout.shape), flat("l2", self.l2, layout.shape)
        return elastic_net(l1, l2, layout, box)


class Box(PublicTerm):
    """The set ``lower <= x <= upper``. Unlike `bounds`, it limits only the iterates.

    Parameters
    ----------
    lower, upper : float or array_like, optional
        One for all variables, or one each. The default is no limit.
    """

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower = numeric_array("lower", lower, real=True).copy()
        self.upper = numeric_array("upper", upper, real=True).copy()
        try:
            valid = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        except ValueError:
            raise ValueError("`lower` and `upper` must have the same shape.") from None
        if not valid.all():
            raise ValueError("`lower` must be at most `upper`, with a finite value between them.")

    def __call__(self, x: ArrayLike) -> float:
        """Return 0 if `x` is in the set, or else inf."""
        return indicator(np.array_equal(self.prox(x, 1.0), x))

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin |x - v|`` over the box."""
        v = numeric_array("x", v, real=True)
        return v.clip(fit_to("lower", self.lower, v.shape), fit_to("upper", self.upper, v.shape))

    def _bind(self, layout: Layout, box: Separable) -> Term:
        require_real(self, layout)
        ends = flat("lower", self.lower, layout.shape), flat("upper", self.upper, layout.shape)
        return separable(0.0, 0.0, *ends).within(box)


class NonNegative(Box):
    """The set ``x >= 0``."""

    def __init__(self) -> None:
        super().__init__(0.0)


def elastic_net(
    weight: Coefficient, ridge: Coefficient, layout: Layout, box: Separable
) -> Sparsifying:
    if layout.is_complex:  # a modulus is the norm of a pair
        entries = separable(0.0, np.repeat(ridge, 2) if np.ndim(ridge) else ridge)
        return Groups(Rows(2, layout.size), weight, entries)
    return pinning(weight, ridge).within(box)


def _soft_threshold(v: Array, threshold: Array) -> Array:
    if v.dtype.kind == "c":
        return v * shrinkage(np.abs(v), threshold)
    return v - np.clip(v, -threshold, threshold)
