"""BFGS in factored form, which forgets nothing: for few variables.

A pair with s'y = 1 turns H into (I - s y') H (I - y s') + s s' (Nocedal and Wright, section 6.1).
With H = G'G, that multiplies G by I - y s' and appends the row s.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dgels, dgeqrf, dorgqr

from .._core.arrays import least, most, some
from .._core.iterate import Evidence
from .._core.smooth import Point
from .._core.term import Orthant
from .._core.vectors import EPS, TINY, Array

SPARE_ROWS = 20  # between compressions of the factor
RECENT = 6  # steps that are kept for the test of optimality
MOST_BOOST = 1e3  # one pair is not trusted further
FADING = 0.9  # of the older pairs' say in the diagonal, at each new pair
ASYMMETRY = 0.1  # between two pairs' products: with more, they speak of different Hessians
LEAST_OWN = 0.01  # of a pair's curvature; a smaller part would be mostly error
OVERSHOOT = 1 + 4 * EPS  # of the way to a face, so that a clipped step lands exactly on it
MOST_LOST = 0.9  # of a step's gain, to bounds that are activated all at once


class BFGS:
    """The inverse Hessian G'G. As a square root, it resolves twice the digits.

    The first n rows of G are what the pairs have left of the starting matrix, diag(scale^2). They
    are kept apart so that it can be fitted afresh at each step. The others hold what the pairs
    have shown.
    """

    is_dense = True

    def __init__(self, n: int, scale: Array | None = None, doubted: float = 1.0) -> None:
        """A pair that shows less than the `doubted` share of the curvature lowers all of it."""
        self.n = self.size = n
        self.doubted = doubted
        self.rows = np.zeros((2 * n + SPARE_ROWS, n))
        self.rows.reshape(-1)[: n * n : n + 1] = 1
        self.weights = np.ones(len(self.rows))
        self.scale = self.weights[:n]
        self.count = 0
        self.recent: deque[tuple[Point, Point]] = deque(maxlen=RECENT)  # newest first
        self.previous: Array | None = None  # the latest pair, with s'y = 1
        self.work = 0.0  # of the last step, in evaluations of a cheap f
        self.rescale(scale)

    def rescale(self, scale: Array | None) -> None:
        """Start from this diagonal and let the pairs refine it; with None, from a multiple of I."""
        self.is_scaled = scale is not None
        if scale is not None or self.count:
            self.scale[:] = np.sort(self.scale)[self.n // 2] if scale is None else scale
        if scale is not None:
            self.squares = np.array((scale**2, scale**-2.0)) / self.n  # fading sums, of s and of y

    @classmethod
    def from_evidence(cls, evidence: Evidence, fallback: Array, doubted: float = 1.0) -> BFGS:
        """Return the model that a test has measured; a diagonal serves the variables left out."""
        assert evidence.scale is not None and evidence.factor is not None
        n, factor = fallback.size, evidence.factor
        is_covered = factor.any(axis=0)
        scale = np.where(is_covered & np.isfinite(evidence.scale), evidence.scale, fallback)
        self = cls(n, scale, doubted)
        self.rows[:n][is_covered] *= 0
        self.size, self.count = n + len(factor), len(factor)
        self.rows[n : self.size] = factor
        return self

    def start_at(self, step: float) -> None:
        """With no pairs, let the model take this gradient step."""
        if not self.count:
            self.scale *= math.sqrt(step)

    def add(self, s: Array, y: Array) -> None:
        """Remember a move and its change in the gradient, unless they show no curvature."""
        curvature = float(s.dot(y))
        if not TINY < curvature < math.inf:
            return
        pair, n = np.array((s, y)), self.n
        pair *= curvature**-0.5
        is_conjugate = self._conjugate(pair)
        self.previous = pair
        if self.size == len(self.rows):
            self.rows[n : 2 * n] = _triangle(self.rows[n:])
            self.size = 2 * n
        rows = self.rows[: self.size]
        image = rows.dot(pair[1])
        # BFGS is slow to forget curvature that has since fallen, so all of it is lowered a bit.
        seen = None if is_conjugate else image * self.weights[: self.size]
        if seen is not None and 0 < (ratio := float(seen.dot(seen))) < self.doubted:
            boost = min(ratio**-0.5, MOST_BOOST)
            rows[n:] *= boost
            image[n:] *= boost
        self.rows[self.size] = s = pair[0]
        rows -= image[:, None].dot(pair[:1])
        self.size += 1
        self.count += 1
        self._fit_diagonal(s, pair)

    def _conjugate(self, pair: Array) -> bool:
        """Take out the pair's part along the one before, so that the two are conjugate.

        The update then keeps what that one showed, as it would after an exact line search. It is
        done only if their two products agree, as they do where the Hessian is constant.
        """
        if (previous := self.previous) is None:
            return False
        (_, a), (b, _) = pair.dot(previous.T).tolist()
        own = 1 - a * b
        if not (own > LEAST_OWN and abs(a - b) <= ASYMMETRY * own):
            return False
        pair *= (root := own**-0.5)
        s, y = previous[0], previous[1]
        s *= a * root
        y *= b * root
        pair -= previous
        return True

    def _fit_diagonal(self, s: Array, pair: Array) -> None:
        """Fit the starting matrix to a pair with s'y = 1, as Barzilai and Borwein's long step.

        BFGS soon corrects a start that is too long, and is slow to mend one that is too short.
        """
        if not self.is_scaled:
            if TINY < (length2 := s.dot(s)) < 1 / TINY:
                self.scale.fill(math.sqrt(length2))
            return
        squares = pair * pair
        before, self.squares = self.squares, self.squares * FADING + squares
        fitted = self._fitted(before if self.count == 1 else self.squares)
        if TINY < (length2 := squares[0].dot(fitted[0])) < 1 / TINY:
            np.sqrt(fitted[1] * length2, out=self.scale)

    def _fitted(self, squares: Array) -> Array:
        """Return the diagonal Hessian that suits the pairs, and below it its inverse."""
        roots = np.sqrt(squares)
        if not most(fitted := roots[::-1] / roots) < math.inf:
            is_known, old = np.maximum(*fitted) < math.inf, self.scale**2
            ratios = np.sort((fitted[1] / old)[is_known])
            typical = ratios[ratios.size // 2] if ratios.size else 1.0
            fitted[1] = np.where(is_known, fitted[1], typical * old)
            fitted[0] = 1 / fitted[1]
        return fitted

    def root(self) -> Array:
        return self.rows[: self.size] * self.weights[: self.size, None]

    def triangle(self) -> Array:
        """Return the triangular R with H = R'R."""
        return _triangle(self.root())

    def solver(self, free: Array) -> Callable[[Array], Array]:
        G = self.root()
        if some(~free):
            Q = _orthonormal(G[:, ~free])
            G = (G - Q @ (Q.T @ G)) * free
        return lambda r: G.dot(r).dot(G)

    def factor(self, free: Array) -> Array:
        if not (active := free.size - np.count_nonzero(free)):
            return _triangle(self.root())[::-1]
        order = free.argsort(kind="stable")
        rows = np.empty((free.size - active, free.size))
        rows[:, order] = _triangle(self.root()[:, order])[active:]
        return rows[::-1]

    def history(self, free: Array) -> None:
        return None

    def step(self, x: Array, orthant: Orthant, residual: Array | None) -> Array:
        """Return a move towards the model's minimum that stays in the orthant.

        The residual is needed only if the orthant has faces.
        """
        slope, lower, upper = orthant
        self.work = 0.0
        if residual is None:
            rows, weights = self.rows[: self.size], self.weights[: self.size]
            return (rows.dot(slope) * weights * -weights).dot(rows)
        down, up = (lower - x) * OVERSHOOT, (upper - x) * OVERSHOOT
        if not (self.count and some(residual)):  # the model is diagonal, or does not matter
            return np.minimum(np.maximum(-(self.scale**2) * residual, down), up)
        G, free = self.root(), np.logical_or(residual, np.logical_and(down, up))
        w = G.dot(-residual)
        move = _by_projections(G, w, down, up, ~free)
        return self._walk(G, w, down, up, free) if move is None else move

    def _walk(self, G: Array, w: Array, down: Array, up: Array, free: Array) -> Array:
        """Follow Newton's step w G; activate each variable that meets a face, and turn."""
        move, newly = np.zeros(self.n), (~free).nonzero()[0]
        Q, k = np.empty((self.n, len(G))), 0
        while k + newly.size < self.n:
            if newly.size:
                columns = G.take(newly, axis=1)
                for _ in range(2 * bool(k)):  # twice is enough for orthogonality
                    columns = columns - Q[:k].T.dot(Q[:k].dot(columns))
                fresh = Q[k : k + newly.size] = _orthonormal(columns).T
                w, k = w - fresh.dot(w).dot(fresh), k + newly.size
                self.work += 0.1
            d = w.dot(G) * free
            ends = np.where(d > 0, up, down)
            reach = np.where(d, (ends - move) / d, np.inf)
            if not (share := least(reach)) < 1:
                return move + d
            newly = (reach <= share).nonzero()[0]
            move, w = move + share * d, (1 - share) * w
            move[newly], free[newly] = ends[newly], False
        return move


def _by_projections(G: Array, w: Array, down: Array, up: Array, is_active: Array) -> Array | None:
    """Activate all the variables that Newton's step w G takes across a face, and solve again.

    Return None if that loses much of the gain, as it does where they are strongly coupled.
    """
    whole, ends, first = w.dot(G), np.zeros(down.size), None
    while True:
        move, turned, index = whole, w, is_active.nonzero()[0]
        if index.size:  # the least change of w that puts them on their faces
            excess = np.zeros(w.size)
            excess[: index.size] = (whole - ends)[index]
            turned = w - dgels(G.take(index, axis=1), excess, "T")[1]
            move = np.where(is_active, ends, turned.dot(G))
        if first is None:
            first = turned
        elif not (loss := turned - first).dot(loss) <= MOST_LOST * first.dot(first):
            return None
        ends = np.minimum(np.maximum(move, down), up)
        if not some(crosses := (ends != move) > is_active):
            return move
        is_active = is_active | crosses


def _triangle(A: Array) -> Array:
    R = dgeqrf(A)[0][: A.shape[1]]
    return np.where(_below_diagonal(*R.shape), 0.0, R)


@lru_cache(maxsize=4)
def _below_diagonal(rows: int, columns: int) -> Array:
    return np.tri(rows, columns, -1, bool)


def _orthonormal(A: Array) -> Array:
    return dorgqr(*dgeqrf(A, lwork=32 * A.shape[1])[:2], lwork=32 * A.shape[1])[0]
