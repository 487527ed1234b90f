"""The nuclear norm."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import number, numeric_array
from .._core.problem import Layout
from .._core.term import Term
from .._core.vectors import Array
from .foreign import Foreign
from .public import INSIDE, PublicTerm
from .separable import Separable


class Nuclear(PublicTerm):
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

    def _bind(self, layout: Layout, box: Separable) -> Term | None:
        return None if box.has_box else _NuclearTerm(self, layout)


class _NuclearTerm(Foreign):
    has_conjugate = True

    def __init__(self, term: Nuclear, layout: Layout) -> None:
        super().__init__(term, layout)
        shape = term._matrix(np.zeros(layout.shape)).shape
        self.prox_cost = 2 + layout.size * min(shape) / 4000  # of a singular value decomposition

    def feasible_scale(self, v: Array) -> tuple[float, float]:
        norm = float(np.linalg.norm(self.term._matrix(self.layout.unpack(v)), 2))
        return INSIDE * (self.term.weight / norm if norm > self.term.weight else 1.0), 0.0
