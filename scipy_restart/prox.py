"""Terms for the option ``prox``.

Calling a term with x gives its value h(x). ``term.prox(v, step)`` gives
``argmin_x h(x) + |x - v|^2 / (2 step)`` as a new array. The value of a set is 0 inside it, up
to rounding, and infinite outside.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.checks import fit_to, number, numeric_array, weights
from ._core.smooth import Array

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "GroupL2",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "Nuclear",
    "Simplex",
]

_SLACK = 1e-9  # relative; lets a set admit its own rounded projections


class _Printable:
    def __repr__(self) -> str:
        public = {k: v for k, v in vars(self).items() if not k.startswith("_")}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in public.items())})"


class L1(_Printable):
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
        return _weighted_sum(fit_to("weight", self.weight, size.shape), size)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x sum(weight |x|) + |x - v|^2 / (2 step)``: soft thresholding."""
        v = numeric_array("v", v)
        return _soft_threshold(v, step * fit_to("weight", self.weight, v.shape))


class ElasticNet(_Printable):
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
        return _weighted_sum(l1 + l2 * size / 2, size)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x sum(l1 |x| + l2 |x|^2 / 2) + |x - v|^2 / (2 step)``."""
        v = numeric_array("v", v)
        l1, l2 = fit_to("l1", self.l1, v.shape), fit_to("l2", self.l2, v.shape)
        return _soft_threshold(v, step * l1) / (1 + step * l2)


class GroupL2(_Printable):
    """The group lasso penalty, ``sum(weight[g] * |x[g]|_2)`` over disjoint groups g.

    Parameters
    ----------
    weight : float or array_like
        Non-negative; one for all groups, or one each, in the order of the sorted labels or of
        the index lists.
    groups : int, array_like of labels, or list of index lists
        The size of consecutive groups; a label for each entry of the flattened x; or the
        indices of each group, in which case entries in no group are not penalised.
    """

    def __init__(self, weight: ArrayLike, groups: int | ArrayLike) -> None:
        self.weight = weights("weight", weight, finite=False)
        self._size = 0
        self._members: Array | None = None  # None: every entry, in order
        if isinstance(groups, int | np.integer):
            self._size = int(number("groups", groups, 1))
            return
        try:
            items: list[Any] = list(groups)  # type: ignore[arg-type]
        except TypeError:
            raise TypeError("`groups` must be a size, labels or lists of indices.") from None
        if not items or np.ndim(items[0]) == 0:
            self._labels = np.unique(items, return_inverse=True)[1]
            return
        self._members = np.array([i for group in items for i in group])
        self._labels = np.repeat(np.arange(len(items)), [len(group) for group in items])
        if self._members.dtype.kind not in "iu" or self._members.min() < 0:
            raise ValueError("Index lists in `groups` must hold non-negative integers.")
        if np.unique(self._members).size < self._members.size:
            raise ValueError("`groups` must not overlap: put each index in one group only.")

    def _split(self, x: Array) -> tuple[Array | slice, Array, Array, Array]:
        """Return the penalised entries of a flat x, their labels, and norms and weights."""
        members = slice(None) if self._members is None else self._members
        labels = np.arange(x.size) // self._size if self._size else self._labels
        if self._members is not None:
            fits = self._members.max() < x.size
        else:
            fits = x.size % self._size == 0 if self._size else labels.size == x.size
        if not fits:
            raise ValueError(f"`groups` does not fit the {x.size} entries of x.")
        norms = np.sqrt(np.bincount(labels, np.abs(x[members]) ** 2))
        if self.weight.size not in (1, norms.size):
            raise ValueError(f"`weight` must be a scalar or have one entry a group, {norms.size}.")
        return members, labels, norms, self.weight.reshape(-1)

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        _, _, norms, weight = self._split(numeric_array("x", x).reshape(-1))
        return _weighted_sum(weight, norms)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x sum(weight[g] |x[g]|) + |x - v|^2 / (2 step)``."""
        x = numeric_array("v", v).flatten()
        members, labels, norms, weight = self._split(x)
        x[members] *= _shrinkage(norms, step * weight)[labels]
        return x.reshape(np.shape(v))


class Nuclear(_Printable):
    """The nuclear norm, ``weight * sum(singular values)``, of a matrix x.

    Parameters
    ----------
    weight : float, optional
        Non-negative.
    shape : tuple of two ints, optional
        The shape of the matrix, if x is flat, as it is through `scipy.optimize.minimize`.
    """

    def __init__(self, weight: float = 1.0, shape: tuple[int, int] | None = None) -> None:
        self.weight = number("weight", weight, 0)
        self.shape = shape

    def _matrix(self, x: ArrayLike) -> Array:
        x = numeric_array("x", x)
        shape = x.shape if self.shape is None else self.shape
        if len(shape) != 2 or math.prod(shape) != x.size:
            raise ValueError(
                f"Nuclear needs a matrix, but x has shape {x.shape}. Give a 2-D `x0`, or a "
                "`shape` that matches its size."
            )
        return x.reshape(shape)

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        return self.weight * float(np.linalg.norm(self._matrix(x), "nuc"))

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x weight |x|_* + |x - v|^2 / (2 step)``."""
        left, values, right = np.linalg.svd(self._matrix(v), full_matrices=False)
        kept = np.maximum(values - step * self.weight, 0)
        return ((left * kept) @ right).reshape(np.shape(v))


class Box(_Printable):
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
        return _indicator(np.array_equal(self.prox(x, 1.0), x))

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin |x - v|`` over the box."""
        v = numeric_array("x", v, real=True)
        return np.clip(
            v, fit_to("lower", self.lower, v.shape), fit_to("upper", self.upper, v.shape)
        )


class NonNegative(Box):
    """The set ``x >= 0``."""

    def __init__(self) -> None:
        super().__init__(0.0)


class Simplex(_Printable):
    """The set ``x >= 0, sum(x) = total``.

    Parameters
    ----------
    total : float, optional
        Non-negative.
    """

    def __init__(self, total: float = 1.0) -> None:
        self.total = number("total", total, 0)

    def __call__(self, x: ArrayLike) -> float:
        """Return 0 if `x` is in the set, or else inf."""
        x = numeric_array("x", x, real=True)
        return _indicator(x.min() >= 0 and abs(x.sum() - self.total) <= _SLACK * self.total)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin |x - v|`` over the simplex."""
        return _onto_simplex(numeric_array("x", v, real=True), self.total)


class _Ball(_Printable):
    def __init__(self, radius: float = 1.0) -> None:
        self.radius = number("radius", radius, 0)

    def _admits(self, x: ArrayLike, order: int) -> float:
        norm = np.linalg.norm(numeric_array("x", x).reshape(-1), order)
        return _indicator(norm <= self.radius * (1 + _SLACK))


class L1Ball(_Ball):
    """The set ``sum(|x|) <= radius``.

    Parameters
    ----------
    radius : float, optional
        Non-negative.
    """

    def __call__(self, x: ArrayLike) -> float:
        """Return 0 if `x` is in the set, or else inf."""
        return self._admits(x, 1)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin |x - v|`` over the ball."""
        v = numeric_array("v", v)
        size = np.abs(v)
        if size.sum() <= self.radius:
            return v.copy()
        return v / np.where(size > 0, size, 1) * _onto_simplex(size, self.radius)


class L2Ball(_Ball):
    """The set ``|x|_2 <= radius``.

    Parameters
    ----------
    radius : float, optional
        Non-negative.
    """

    def __call__(self, x: ArrayLike) -> float:
        """Return 0 if `x` is in the set, or else inf."""
        return self._admits(x, 2)

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin |x - v|`` over the ball."""
        v = numeric_array("v", v)
        norm = float(np.linalg.norm(v.reshape(-1)))
        return v.copy() if norm <= self.radius else v * (self.radius / norm)


def _indicator(inside: bool | np.bool_) -> float:
    return 0.0 if inside else math.inf


def _weighted_sum(weight: Array, size: Array) -> float:
    """Return sum(weight * size), where an infinite weight on a zero costs nothing."""
    return float((np.where(size > 0, weight, 0) * size).sum())


def _shrinkage(size: Array, threshold: Array) -> Array:
    """Return the factor that shortens a vector of this size by `threshold`, down to zero."""
    return np.maximum(size - threshold, 0) / np.where(size > 0, size, 1)


def _soft_threshold(v: Array, threshold: Array) -> Array:
    if v.dtype.kind == "c":
        return v * _shrinkage(np.abs(v), threshold)
    return v - np.clip(v, -threshold, threshold)


def _onto_simplex(v: Array, total: float) -> Array:
    # Measured from the largest entry, so that a huge v does not swallow `total`.
    v = v - v.max()
    descending = np.sort(v, axis=None)[::-1]
    levels = (np.cumsum(descending) - total) / np.arange(1, v.size + 1)
    return np.maximum(v - levels.max(), 0)
