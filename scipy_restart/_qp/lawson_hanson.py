"""Lawson and Hanson's active-set method (1974), on many problems that share a Gram matrix G.

It frees variables whose slope points inwards, solves G_FF d = -g_F, and fixes those that cross.
"""

from functools import reduce

import numpy as np
from scipy.linalg.lapack import dpstrf

from .._core.deadline import is_late
from .._core.separable import Separable, separable
from .._core.term import Orthant
from .._core.vectors import EPS, Array

ALL_AT_ONCE = 40  # variables; up to here the first guess frees every one that wants to move
FIRST_QUOTA = 4
STACKED_ENTRIES = 500_000  # entries of the stacked systems that are held at once
GUESSING_STEPS = 40  # of ADMM at most; together they cost about one round
RELAXATION = 1.7
LEAST_PENALISED = 1e-5  # scaled curvature, that ADMM's penalty allows for
NULL = 1e-9  # scaled curvature, that it takes for 0
REDUCTION = 1e-13  # of each problem's first gradient: what rounding in the Gram matrix leaves
MAX_ROUNDS = 10  # for each variable; far more than an active-set method needs


class Batch:
    """An active-set method on arrays that have a row for each problem.

    A round frees some variables, then fixes those that cross a face until Newton's step fits.
    A bold round fixes them all at once. If that fails to descend, a careful one follows, which
    is Lawson and Hanson's: it frees one, and stops at each face on the way.
    """

    def __init__(self, gram: Array, h: Separable) -> None:
        self.gram, self.h = gram, h
        diagonal = gram.diagonal()
        self.scale = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0) ** -0.5
        self.cosines = gram * self.scale * self.scale[:, None]
        self.cosines.reshape(-1)[:: len(gram) + 1] += 4 * EPS * (len(gram) + 10)

    def guess(self, X: Array, G: Array) -> Array:
        """Return starts near the right faces, by ADMM: one inverse serves all the problems."""
        curvatures, V = _spectrum(self.cosines)
        n, rho = len(V), 2 * np.exp(np.log(np.maximum(curvatures, LEAST_PENALISED)).mean())
        # The inverse of the cosines plus rho is (I - V diag(c / (c + rho)) V') / rho.
        steps = self.scale**2 / rho
        parts = [V / self.scale[:, None], (V * (curvatures / (curvatures + rho))).T * self.scale]
        parts = parts if 2 * len(curvatures) < n else [np.matmul(*parts)]
        base, v = reduce(np.matmul, parts, X + steps * G) - steps * G, X.copy()
        for _ in range(min(n, GUESSING_STEPS)):
            if is_late():
                break
            Z = self.h.prox(v.copy(), steps)
            v += RELAXATION * (base + Z - v - reduce(np.matmul, parts, 2 * Z - v))
        return self.h.prox(v, steps)

    def solve(self, X: Array, G: Array) -> Array:
        """Return the minimisers, from the starts X where the smooth parts have gradients G."""
        k, n = X.shape
        solved, todo, h = X.copy(), np.arange(k), self.h
        quota = np.full(k, n if n <= ALL_AT_ONCE else FIRST_QUOTA)  # 0: a careful round is due
        sizes = np.abs(G * self.scale) + np.abs(X / self.scale)
        goal = REDUCTION * sizes.max(axis=1, keepdims=True)
        is_settled = np.zeros(k, bool)  # at the minimum of its face
        for _ in range(MAX_ROUNDS * n):
            if is_late():
                break
            pull = np.abs(h.residual(X, G)) * self.scale
            active = h.active(X)
            pull *= active & (pull > goal)
            is_open = ~is_settled | pull.any(axis=1)
            if not is_open.all():
                solved[todo] = X
                keep = is_open.nonzero()[0]
                todo, X, G, pull, active = todo[keep], X[keep], G[keep], pull[keep], active[keep]
                quota, goal, is_settled = quota[keep], goal[keep], is_settled[keep]
                h = h.subset(keep)
                if not keep.size:
                    break
            is_careful = quota == 0
            if quota.min() < n:
                ranked = np.sort(pull, axis=1)[np.arange(len(X)), n - quota.clip(1, n)]
                pull *= (pull >= ranked[:, None]) & (is_settled | ~is_careful)[:, None]
            newcomers, orthant = pull > 0, h.orthant(X, G)
            Y = self._fit(h, X, orthant, ~active | newcomers, is_careful)
            move = Y - X
            change = move @ self.gram
            mean_slope = orthant.slope + (change + h.ridge * move) / 2
            is_lower = np.einsum("ij,ij->i", move, mean_slope) < 0
            X, G = np.where(is_lower[:, None], Y, X), G + change * is_lower[:, None]
            survivors = np.count_nonzero(newcomers & (move != 0), axis=1)
            quota = np.where(is_lower, n if n <= ALL_AT_ONCE else 2 * survivors + 1, 0)
            # Only rounding can defeat a careful round.
            goal[is_careful & is_settled & ~is_lower] = np.inf
            is_settled |= is_lower | is_careful
        solved[todo] = X
        return solved

    def _fit(
        self, h: Separable, X: Array, orthant: Orthant, free: Array, is_careful: Array
    ) -> Array:
        """Return the minimisers on faces that lie within the given ones."""
        result, rows, slope = X.copy(), np.arange(len(X)), orthant.slope
        ends = separable(0.0, h.ridge, orthant.lower, orthant.upper)
        while True:
            D = self._newton(free, slope, ends.ridge)
            Y = X + D
            crosses = (ends.lower > Y) | (ends.upper < Y)
            if is_careful.any():
                side = np.where(D > 0, ends.upper, ends.lower)
                reach = np.where(crosses & is_careful[:, None], (side - X) / D, 1.0)
                share = reach.min(axis=1, keepdims=True)
                crosses &= reach == share
                Y = np.where(crosses, side, X + share * D)
            result[rows] = ends.clip(Y)
            again = np.flatnonzero(crosses.any(axis=1))
            if not again.size:
                return result
            Y, ends = Y[again], ends.subset(again)
            move = Y - X[again]
            slope = slope[again] + move @ self.gram + ends.ridge * move
            X, rows, free, is_careful = Y, rows[again], (free & ~crosses)[again], is_careful[again]

    def _newton(self, free: Array, slope: Array, ridge: Array | float) -> Array:
        """Return the Newton steps. Problems with equally many free variables are stacked."""
        n, sizes = free.shape[1], np.count_nonzero(free, axis=1)
        pulls, steps = slope * -self.scale, np.zeros(free.shape)
        extra = ridge * self.scale**2
        for size in np.unique(sizes[sizes > 0]):
            alike = (sizes == size).nonzero()[0]
            if size == n and extra.ndim == 1:
                steps[alike] = np.linalg.solve(self.cosines + np.diag(extra), pulls[alike].T).T
                continue
            stacks = 1 + alike.size * size**2 // STACKED_ENTRIES
            for rows in np.array_split(alike, stacks) if alike.size > 1 else [alike]:
                index = free[rows].nonzero()[1].reshape(-1, size)
                places = rows[:, None] * n + index
                systems = self.cosines.take(index[:, :, None] * n + index[:, None, :])
                if extra.any():
                    diagonals = systems.reshape(len(rows), size * size)[:, :: size + 1]
                    diagonals += extra.take(places, mode="wrap")
                steps.put(places, np.linalg.solve(systems, pulls.take(places)[..., None]))
        return steps * self.scale


def _spectrum(cosines: Array) -> tuple[Array, Array]:
    """Return the eigenvalues that are not 0, and their vectors. A low rank makes that cheap."""
    upper, order, rank, _ = dpstrf(cosines, tol=NULL)
    if 2 * rank >= len(cosines) or not rank:
        return np.linalg.eigh(cosines)
    root = np.triu(upper[:rank])[:, np.argsort(order)]
    curvatures, U = np.linalg.eigh(root @ root.T)
    return curvatures, root.T @ (U / np.sqrt(np.maximum(curvatures, NULL)))
