"""A limited-memory BFGS model of the Hessian, solved on the free variables."""

from __future__ import annotations

import math

import numpy as np

from .._core.smooth import Array

SMALL = 300  # up to this many variables, the Gram matrices are cheap to rebuild at every step


def default_memory(n: int) -> int:
    return 30 if n <= SMALL else 10 if n <= 50_000 else 6


class CurvatureMemory:
    """The latest secant pairs (s, y), in the compact form of Byrd, Nocedal and Schnabel.

    The model starts from a diagonal matrix. On small problems the diagonal is fitted to the
    pairs, which undoes bad scaling of the variables; on large ones it is a multiple of I.
    """

    def __init__(self, n: int, size: int) -> None:
        self.size = size
        self.is_small = n <= SMALL
        self.pairs = np.empty((2 * size, n))  # y in even rows, s in odd ones; s . y = 1
        # Inner products of the rows over the free variables and over the held ones.
        self.free_gram = np.zeros((2 * size, 2 * size))
        self.held_gram = np.zeros((2 * size, 2 * size))
        # Which of the two each entry of the middle matrix takes; it depends on the pairs' ages.
        self.takes_held = np.zeros((2 * size, 2 * size), bool)
        self.takes_held[1::2, 1::2] = True
        self.free: Array | None = None  # None: all
        self.count = 0
        self.gamma = 1.0  # s . y / y . y of the newest pair
        self.unit: Array | float = 1.0  # the model starts from the inverse Hessian gamma unit^2

    def clear(self) -> None:
        self.count = 0
        self.unit = 1.0

    @property
    def rows(self) -> int:
        return 2 * min(self.count, self.size)

    def add(self, s: Array, y: Array) -> None:
        """Remember a pair, unless it shows no positive curvature."""
        bend = float(s.dot(y))
        if not 1e-300 < bend < math.inf:
            return
        j = 2 * (self.count % self.size)
        self.count += 1
        np.multiply(y, bend**-0.5, out=self.pairs[j])
        np.multiply(s, bend**-0.5, out=self.pairs[j + 1])
        self.takes_held[j + 1, ::2] = self.takes_held[::2, j + 1] = True
        self.takes_held[j, 1::2] = self.takes_held[1::2, j] = False

        W = self.pairs[: self.rows]
        y = W[j] if self.free is None else W[j] * self.free
        if self.is_small:
            self._fit_diagonal()
            y = y * self.unit
        else:
            self._extend_grams(j, y)
        change2 = float(y.dot(y))
        if 1e-300 < change2 < math.inf:
            self.gamma = 1 / change2

    def _fit_diagonal(self) -> None:
        if self.count < 2:
            return
        W = self.pairs[: self.rows]
        squares = (W * W).reshape(-1, 2, W.shape[1]).sum(axis=0)
        unit = (squares[1] / squares[0]) ** 0.25
        known = (unit > 0) & (unit < np.inf)
        if known.any():
            self.unit = unit if known.all() else np.where(known, unit, np.median(unit[known]))

    def _extend_grams(self, j: int, free_y: Array) -> None:
        """Fill in the products of a new pair that the middle matrix can use."""
        k = self.rows
        W = self.pairs[:k]
        # The new s is the youngest, so over the free variables it meets only its own y.
        self.free_gram[j, :k] = self.free_gram[:k, j] = W @ free_y
        products = np.zeros(k)
        if self.free is not None:
            moved = np.flatnonzero((W[j + 1] != 0) & ~self.free)
            products = W[:, moved] @ W[j + 1, moved]
        self.held_gram[j + 1, :k] = self.held_gram[:k, j + 1] = products

    def hold(self, free: Array | None) -> None:
        """Set the mask of free variables."""
        if free is not None and not self.is_small:
            changed = np.flatnonzero(~free if self.free is None else free != self.free)
            k = self.rows
            for first in range(0, changed.size, 16384):
                index = changed[first : first + 16384]
                W = self.pairs[:k, index]
                freed = (W * np.where(free[index], 1.0, -1.0)) @ W.T
                self.free_gram[:k, :k] += freed
                self.held_gram[:k, :k] -= freed
        self.free = free

    def newton_direction(self, g: Array) -> Array:
        """Return the step to the model's minimum over the free variables; zero on the held."""
        k, gamma, free, unit = self.rows, self.gamma, self.free, self.unit
        W = self.pairs[:k]
        if free is not None:
            g = g * free
        if self.is_small:
            W, g = W.copy(), g * unit
            W[::2] *= unit
            W[1::2] /= unit
            free_part = W if free is None else W * free
            held_part = W - free_part
            free_gram, held_gram = free_part @ free_part.T, held_part @ held_part.T
        else:
            free_gram, held_gram = self.free_gram[:k, :k], self.held_gram[:k, :k]

        scale = np.empty(k)
        scale[::2], scale[1::2] = gamma**0.5, gamma**-0.5
        middle = np.where(self.takes_held[:k, :k], held_gram, -free_gram)
        middle *= scale
        middle *= scale[:, None]
        middle.reshape(-1)[:: 2 * k + 2] -= 1
        try:
            weights = scale * np.linalg.solve(middle, scale * (W @ g))
        except np.linalg.LinAlgError:
            weights = np.zeros(k)
        direction: Array = weights @ W
        direction += g
        direction *= -gamma * unit
        if free is not None:
            direction *= free
        return direction
