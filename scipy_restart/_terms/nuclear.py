"""The nuclear norm."""

import math
from collections import deque
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._core.checks import number, numeric_array
from .._core.problem import Layout
from .._core.separable import Separable
from .._core.term import Conjugable, Term
from .._core.vectors import EPS, Array, norm
from .foreign import Wrapped
from .public import PublicTerm, inside

GRAM_SIDE = 40  # from this shorter side, the eigenvectors of V'V are the cheaper way
GRAM_PULL = 1e-4  # of |V|: the least threshold at which they lose no more than four digits
LOW_RANK = 0.1  # of the side: so few eigenvectors cost less than all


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
        return _thresholded(self._matrix(v), step * self.weight)[0].reshape(np.shape(v))

    def _bind(self, layout: Layout, box: Separable) -> Term | None:
        return None if box.has_box else _NuclearTerm(self, layout)


class _NuclearTerm(Wrapped, Conjugable):
    """Remembers the value of its latest output, which would cost another decomposition."""

    def __init__(self, term: Nuclear, layout: Layout) -> None:
        super().__init__(term, layout)
        shape = term._matrix(np.zeros(layout.shape)).shape
        self.prox_cost = 2 + layout.size * min(shape) / 4000  # of a singular value decomposition
        self.latest: deque[tuple[Array, float]] = deque(maxlen=2)
        self.rank = min(shape)

    def prox(self, v: Array, step: Any) -> Array:
        V, pull = self.term._matrix(self.layout.unpack(v)), self.term.weight * float(np.min(step))
        size = norm(v)
        if pull <= EPS**2 * size or not size < math.inf:
            return v
        # The Gram matrix loses small singular values, so they must be among those that go.
        is_safe = min(V.shape) >= GRAM_SIDE and pull > GRAM_PULL * size
        X, values = self._by_gram(V, pull) if is_safe else _thresholded(V, pull)
        x, self.rank = self.layout.pack(X, is_ours=True), np.count_nonzero(values)
        self.latest.append((x, self.term.weight * float(values.sum())))
        return x

    def _by_gram(self, V: Array, pull: float) -> tuple[Array, Array]:
        if is_wide := V.shape[0] < V.shape[1]:
            V = V.T
        gram = V.conj().T @ V
        if self.rank < LOW_RANK * len(gram):
            squares, right = scipy.linalg.eigh(gram, subset_by_value=(pull**2, np.inf))
        else:
            squares, right = np.linalg.eigh(gram)
            squares, right = squares[squares > pull**2], right[:, squares > pull**2]
        values = np.sqrt(squares)
        X = (V @ right * (1 - pull / values)) @ right.conj().T
        return X.T if is_wide else X, values - pull

    def value(self, x: Array) -> float:
        for output, value in self.latest:
            if x is output:
                return value
        return super().value(x) if x.any() else 0.0

    def feasible_scale(self, v: Array) -> tuple[float, float]:
        size = float(np.linalg.norm(self.term._matrix(self.layout.unpack(v)), 2))
        return inside(v) * (self.term.weight / size if size > self.term.weight else 1.0), 0.0


def _thresholded(V: Array, pull: float) -> tuple[Array, Array]:
    """Return the matrix with its singular values lowered by `pull`, and those values."""
    left, values, right = np.linalg.svd(V, full_matrices=False)
    kept = np.maximum(values - pull, 0)
    return (left * kept) @ right, kept
