"""The oracle of `Quadratic`."""

import math
from typing import Any

import numpy as np

from .._core.problem import Layout
from .._core.separable import Separable
from .._core.smooth import Entries, Point
from .._core.term import Conjugable, Term
from .._core.vectors import Array, inner
from .._matrices.hessian import DenseHessian, Hessian, SparseHessian
from .._matrices.kkt import CompactHessian
from .._matrices.local import Matrix, Sparse
from .convexity import require_convex
from .structured import Certified


class QuadraticOracle(Certified):
    def __init__(self, Q: Matrix, q: Array, maxfun: float, constant: float = 0.0) -> None:
        super().__init__(Q, Layout(q.shape), maxfun)
        self.q, self.constant = q, constant
        self.slack = 0.0  # the negative curvature that rounding of the data accounts for

    def value(self, point: Point) -> float:
        if point.f is None:
            self.spend(1)
            point.f = inner(point.x, self.image(point)) / 2 + inner(point.x, self.q) + self.constant
        return point.f

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            self.value(point)
            self.njev += 1
            point.g = self.image(point) + self.q
        return point.g

    def _gap(self, point: Point, h: Term) -> float | None:
        if not isinstance(h, Conjugable):
            return None
        # A convex f lies above its tangent, whose least value with h is known.
        g, x = self.gradient(point), point.x
        parts = h.value(x), h.conjugate(-g), inner(g, x)
        rounding = self.noise(abs(self.value(point)) + sum(map(abs, parts)))
        if self.slack:
            if not isinstance(h, Separable):
                return None
            reach = np.maximum(h.upper - x, x - h.lower)
            rounding += self.slack * inner(reach, reach) / 2
        return max(sum(parts), 0) + rounding if math.isfinite(rounding) else None


class StoredQuadratic(QuadraticOracle, Entries):
    def __init__(
        self, Q: Matrix, q: Array, maxfun: float, constant: float, data_precision: float
    ) -> None:
        super().__init__(Q, q, maxfun, constant)
        self.hessian: Hessian
        if not isinstance(Q, Sparse):
            self.hessian = DenseHessian(Q.data)
        elif q.size**2 <= 4 * Q.entries + 40_000:  # nearly dense, or small
            self.hessian = DenseHessian(Q.transpose.toarray())
        else:
            self.hessian = SparseHessian(Q.transpose)
        self.slack = require_convex(Q, self.hessian, data_precision)

    def scales(self, point: Point) -> Array:
        return np.abs(self.hessian.own_diagonal) ** -0.5

    def exact_hessian(self, point: Point, index: Array) -> Array:
        if isinstance(Q := self.hessian.matrix, np.ndarray):
            return Q.take(index, axis=0).take(index, axis=1)
        return Q[index][:, index].toarray()

    def whole_hessian(self, point: Point) -> CompactHessian:
        H, diagonal = self.hessian.matrix, self.hessian.own_diagonal
        count = np.count_nonzero(H if isinstance(H, np.ndarray) else H.data)
        return CompactHessian(
            np.ones(self.q.size), diagonal if count == np.count_nonzero(diagonal) else H
        )

    def constant_hessian(self) -> Any:
        return self.hessian.matrix
