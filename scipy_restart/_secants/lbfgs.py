"""Limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994).

The Hessian is I / gamma - W' inv(M) W for the latest pairs W, and Woodbury's formula inverts its
block on the free variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._core.arrays import masked, some
from .._core.plan import Memory, Plan
from .._core.term import Orthant
from .._core.vectors import TINY, Array, Coefficient, inner
from .stores import DeviceVectors, SingleVectors, StoredVectors

MOST_PAIRS = 100  # beyond this the small system of each step costs more than further pairs gain


def limited(plan: Plan, diagonal: Array | None, more_pairs: int = 0) -> LimitedMemoryBFGS:
    store = SingleVectors if plan.memory is Memory.SINGLE else StoredVectors
    store = DeviceVectors if plan.is_native else store
    return LimitedMemoryBFGS(plan.size, plan.pairs + more_pairs, diagonal, store)


def inverse_correction(S: Array, Y: Array, images: Array) -> tuple[Array, Array]:
    """Return A and B such that the pairs add A'B + B'A to an inverse Hessian.

    `images` are the changes Y times that matrix.
    """
    products = S @ Y.T
    A = scipy.linalg.solve_triangular(products, S, check_finite=False)
    return A, (np.diag(products.diagonal()) + Y @ images.T) @ A / 2 - images


class LimitedMemoryBFGS:
    """The latest secant pairs, scaled by `diagonal` so that the model starts from gamma I."""

    is_dense = False
    recent = ()
    work = 0.5  # of a step, in evaluations of a cheap f

    def __init__(
        self, n: int, size: int, diagonal: Array | None, store: type[StoredVectors]
    ) -> None:
        self.size = size = min(size, MOST_PAIRS)
        self.diagonal = diagonal
        # y in even rows, s in odd ones; s . y = 1
        self.pairs = store(2 * size, n)
        # Inner products of the rows over the free variables and over the active ones.
        self.grams = np.zeros((2, 2 * size, 2 * size))
        self.free_gram, self.active_gram = self.grams
        # Which of the two each entry of the middle matrix takes; it depends on the pairs' ages.
        self.takes_active = np.zeros((2 * size, 2 * size), bool)
        self.takes_active[1::2, 1::2] = True
        self.free: Array | None = None  # None: all
        self.count = 0
        self.gamma = 1.0  # s . y / y . y of the newest pair

    @property
    def scale(self) -> Coefficient:
        return math.sqrt(self.gamma) * (1.0 if self.diagonal is None else self.diagonal)

    @property
    def rows(self) -> int:
        return 2 * min(self.count, self.size)

    def clear(self) -> None:
        self.count = 0

    def start_at(self, step: float) -> None:
        """With no pairs, let the model take this gradient step."""
        if not self.count:
            self.gamma = step

    def rescale(self, diagonal: Array | None) -> None:
        """Change the scaling, and keep the pairs."""
        new, old = (1.0 if d is None else d for d in (diagonal, self.diagonal))
        W, ratio = self.pairs, new / old
        for j in range(self.rows):
            W.put(j, W.get(j) / ratio if j % 2 else W.get(j) * ratio, 1.0)
            products = W.products_of_row(j + 1, j, None)
            self.free_gram[j, : j + 1] = self.free_gram[: j + 1, j] = products
        self.diagonal, self.free, self.gamma, self.active_gram[:] = diagonal, None, 1.0, 0

    def add(self, s: Array, y: Array) -> None:
        """Remember a move and its change in the gradient, unless they show no curvature."""
        curvature = inner(s, y)
        if not TINY < curvature < math.inf:
            return
        j = 2 * (self.count % self.size)
        self.count += 1
        self.pairs.put(j, y if self.diagonal is None else y * self.diagonal, curvature**-0.5)
        self.pairs.put(j + 1, s if self.diagonal is None else s / self.diagonal, curvature**-0.5)
        self.takes_active[j + 1, ::2] = self.takes_active[::2, j + 1] = True
        self.takes_active[j, 1::2] = self.takes_active[1::2, j] = False
        self._extend_grams(j, s)
        if TINY < self.free_gram[j, j] < math.inf:
            self.gamma = 1 / float(self.free_gram[j, j])

    def _extend_grams(self, j: int, s: Array) -> None:
        """Fill in the products of a new pair that the middle matrix can use."""
        k, W = self.rows, self.pairs
        # The new s is the youngest, so over the free variables it meets only its own y.
        self.free_gram[j, :k] = self.free_gram[:k, j] = W.products_of_row(k, j, self.free)
        products = 0.0 if self.free is None else W.few_products(k, j + 1, (s != 0) & ~self.free)
        self.active_gram[j + 1, :k] = self.active_gram[:k, j + 1] = products

    def solver(self, free: Array) -> Callable[[Array], Array]:
        self._fix(free)
        return lambda r: -self._newton_direction(r)

    def factor(self, free: Array) -> Array:
        return np.diag(self.scale * free)[free]

    def history(self, free: Array) -> tuple[Array, Array] | None:
        ages, diagonal = self._ages(), 1.0 if self.diagonal is None else self.diagonal
        # A pair that moved a variable which is now active speaks of another problem.
        ages = ages[~self.pairs.get(ages + 1)[:, ~free].any(axis=1)]
        moves, changes = self.pairs.get(ages + 1), self.pairs.get(ages)
        moves *= diagonal
        changes *= free / diagonal
        return (moves, changes) if ages.size else None

    def compact_hessian(self) -> tuple[Coefficient, Array, Array]:
        """Return a scaling in which the Hessian is I - W' inv(M) W, and W and M."""
        ages, k = self._ages(), self.rows // 2
        newest = self.pairs.get(ages[-1])
        root = inner(newest, newest) ** -0.5
        W = np.concatenate([self.pairs.get(ages + 1) / root, self.pairs.get(ages) * root])
        products = W[:k] @ W.T
        lower = np.tril(products[:, k:], -1)
        middle = np.block([[products[:, :k], lower], [lower.T, -np.eye(k)]])
        return root * (1.0 if self.diagonal is None else self.diagonal), W, middle

    def _ages(self) -> Array:
        """Return the rows of the changes, oldest first."""
        return 2 * (np.arange(self.count - self.rows // 2, self.count) % self.size)

    def step(self, x: Array, orthant: Orthant, residual: Array | None) -> Array:
        """Send to its face each variable that a gradient step would; solve for the rest."""
        if residual is None:
            return self._newton_direction(orthant.slope)
        target = x - self.scale**2 * orthant.slope
        free = (target > orthant.lower) & (target < orthant.upper)
        at_lower, at_upper = x <= orthant.lower, x >= orthant.upper
        # The whole gradient step, so that they arrive even if the search shortens it.
        to_face = target
        to_face -= x
        to_face = masked(
            to_face, ~(free | (at_lower & (to_face < 0)) | (at_upper & (to_face > 0))), True
        )
        self._fix(free)
        d = self._newton_direction(orthant.slope)
        d = masked(d, ~((at_lower & (d < 0)) | (at_upper & (d > 0))), True)
        d += to_face
        return d

    def _fix(self, free: Array) -> None:
        is_changed = ~free if self.free is None else free != self.free
        if some(is_changed):
            self.pairs.regroup(self.grams[:, : self.rows, : self.rows], free, is_changed)
            self.free = free

    def _newton_direction(self, g: Array) -> Array:
        """Return the step to the model's minimum over the free variables; zero on the others."""
        k, gamma, free = self.rows, self.gamma, self.free
        g = g if free is None else masked(g, free)
        g = g if self.diagonal is None else g * self.diagonal
        if not k:
            return g * (-gamma if self.diagonal is None else -gamma * self.diagonal)
        balance = np.empty(k)
        balance[::2], balance[1::2] = gamma**0.5, gamma**-0.5
        used = np.s_[:k, :k]
        middle = np.where(self.takes_active[used], self.active_gram[used], -self.free_gram[used])
        middle *= balance
        middle *= balance[:, None]
        middle.reshape(-1)[:: 2 * k + 2] -= 1
        try:
            weights = balance * np.linalg.solve(middle, balance * self.pairs.products(k, g))
        except np.linalg.LinAlgError:
            weights = np.zeros(k)
        direction = self.pairs.combination(weights)
        direction += g
        direction *= -gamma if self.diagonal is None else -gamma * self.diagonal
        return direction if free is None else masked(direction, free, True)
