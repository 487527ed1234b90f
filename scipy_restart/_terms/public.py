"""What the public terms share."""

import math
from typing import Any

import numpy as np

from .._core.arrays import Coefficient, eps, maximum, namespace
from .._core.checks import numeric_array
from .._core.problem import Layout
from .._core.separable import Separable
from .._core.term import Term
from .._core.vectors import Array

SLACK = 1e-9  # relative; lets a set admit its own rounded projections


class PublicTerm:
    """A term of `scipy_restart.prox`."""

    _sum: type  # the class of sums. It is built on the terms, so `prox` names it

    def __repr__(self) -> str:
        public = {k: v for k, v in vars(self).items() if not k.startswith("_")}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in public.items())})"

    def __add__(self, other: Any) -> Any:
        """Return the sum with another of our terms."""
        return self._sum(self, other) if isinstance(other, PublicTerm) else NotImplemented

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and not other else NotImplemented  # as `sum` starts

    def _bind(self, layout: Layout, box: Separable) -> Term | None:
        """Return the term plus the box for one solve, or None if their prox is not known."""
        raise NotImplementedError


def read_flat(name: str, x: Any) -> tuple[Layout, Array]:
    x = numeric_array(name, x)
    layout = Layout(x.shape, x.dtype.kind == "c")
    return layout, layout.pack(x)


def inside(v: Array) -> float:
    """Return the factor that keeps rounding from pushing a scaled dual point back outside."""
    return 1 - 4 * eps(v)


def indicator(is_inside: bool | np.bool_) -> float:
    return 0.0 if is_inside else math.inf


def weighted_sum(weight: Array, size: Array) -> float:
    """Return sum(weight * size), where an infinite weight on a zero costs nothing."""
    return float((np.where(size > 0, weight, 0) * size).sum())


def shrinkage(size: Array, threshold: Coefficient) -> Array:
    """Return the factor that shortens a vector of this size by `threshold`, down to zero."""
    factor = maximum(size - threshold, 0.0)
    factor /= size + float(namespace(size).finfo(size.dtype).smallest_normal)
    return factor


def require_real(term: PublicTerm, layout: Layout) -> None:
    if layout.is_complex:
        raise TypeError(f"`x` must be real, not complex, for prox.{type(term).__name__}.")
