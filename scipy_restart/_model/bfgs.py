"""BFGS in factored form, which forgets nothing: for few variables."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr

from .._core.problem import Evidence
from .._core.term import Orthant
from .._core.vectors import Array, Pair, scaled_norm2

DENSE_LIMIT = 300  # variables; a step takes n^2 operations, up to here little beside Python's own
SPARE_ROWS = 20  # between compressions of the factor
RECENT = 6  # pairs that are kept as they came, for the test of optimality
MOST_BOOST = 1e3  # one pair is not trusted further
FADING = 0.9  # of the older pairs' say in the diagonal, at each new pair
UNEVEN = 10  # the spread of fitted scales that chance does not explain
NEARLY_DIAGONAL = 0.3  # log(|s|^2 |y|^2 / (s'y)^2) in the fitted scaling; 0 for a diagonal Hessian


class BFGS:
    """The inverse Hessian G'G. As a square root, it resolves twice the digits.

    The first n rows of G are what the pairs have left of the starting matrix, diag(scale^2). They
    are kept apart so that it can be fitted afresh at each step. The others hold what the pairs
    have shown.
    """

    is_dense = True
    doubted = 1.0  # a pair that shows less than this share of the curvature lowers all of it

    def __init__(self, n: int, scale: Array | None = None) -> None:
        self.n = self.size = n
        self.rows = np.zeros((2 * n + SPARE_ROWS, n))
        self.rows[:n] = np.eye(n)
        self.weights = np.ones(len(self.rows))
        self.scale = self.weights[:n]
        self.count = 0
        self.recent: deque[Pair] = deque(maxlen=RECENT)  # newest first
        self.work = 0.0  # of the last step, in evaluations of a cheap f
        self.rescale(scale)

    def rescale(self, scale: Array | None) -> None:
        """Start from this diagonal and let the pairs refine it; with None, from a multiple of I."""
        self.is_scaled = scale is not None
        self.scale[:] = np.sort(self.scale)[self.n // 2] if scale is None else scale
        self.fitted, self.misfit, say = self.scale.copy(), math.inf, self.is_scaled / self.n
        self.moves2, self.changes2 = say * self.scale**2, say * self.scale**-2.0

    @classmethod
    def from_evidence(cls, evidence: Evidence, fallback: Array) -> BFGS:
        """Return the model that a test has measured; a diagonal serves the variables left out."""
        assert evidence.scale is not None and evidence.factor is not None
        n, factor = fallback.size, evidence.factor
        is_covered = factor.any(axis=0)
        model = cls(n, np.where(is_covered & np.isfinite(evidence.scale), evidence.scale, fallback))
        model.rows[:n][is_covered] *= 0
        model.size, model.count = n + len(factor), len(factor)
        model.rows[n : model.size] = factor
        return model

    def start_at(self, step: float) -> None:
        """With no pairs, let the model take this gradient step."""
        if not self.count:
            self.scale *= math.sqrt(step)

    def add(self, s: Array, y: Array) -> None:
        """Remember a move and its change in the gradient, unless they show no curvature."""
        curvature = float(s.dot(y))
        if not 1e-300 < curvature < math.inf:
            return
        s, y, n = s * curvature**-0.5, y * curvature**-0.5, self.n
        if self.size == len(self.rows):
            self.rows[n : 2 * n] = _triangle(self.rows[n:])
            self.size = 2 * n
        rows = self.rows[: self.size]
        image = rows @ y
        # BFGS is slow to forget curvature that has since fallen, so all of it is lowered a bit.
        seen = image * self.weights[: self.size]
        if 0 < (ratio := float(seen.dot(seen))) < self.doubted:
            boost = min(ratio**-0.5, MOST_BOOST)
            rows[n:] *= boost
            image[n:] *= boost
        rows -= image[:, None] * s
        self.rows[self.size] = s
        self.size += 1
        self.count += 1
        self._fit_diagonal(s, y)

    def _fit_diagonal(self, s: Array, y: Array) -> None:
        """Fit the starting matrix to a pair with s'y = 1, as Barzilai and Borwein's long step.

        BFGS soon corrects a start that is too long, and is slow to mend one that is too short.
        """
        misfit = math.log(scaled_norm2(s, self.fitted) * scaled_norm2(y, 1 / self.fitted) or 1.0)
        self.misfit = misfit if self.count <= 3 else (self.misfit + misfit) / 2
        # A scaling lets x drift along flat directions, so a nearly even one is not worth having.
        if self.count > 3 and self.misfit < NEARLY_DIAGONAL:
            self.is_scaled |= self.fitted.max() > UNEVEN * self.fitted.min()
        self.moves2 = FADING * self.moves2 + s * s
        self.changes2 = FADING * self.changes2 + y * y
        if self.count > 1:
            self.fitted = shape = np.sqrt(np.sqrt(self.moves2) / np.sqrt(self.changes2))
            if not (is_known := (shape > 0) & (shape < math.inf)).all():
                typical = np.median((shape / self.scale)[is_known]) if is_known.any() else 1.0
                self.fitted = np.where(is_known, shape, typical * self.scale)
        shape = self.fitted if self.is_scaled else self.scale
        length = math.sqrt(scaled_norm2(s, shape))
        if 1e-150 < length < 1e150:
            self.scale[:] = shape * length

    def root(self) -> Array:
        return self.rows[: self.size] * self.weights[: self.size, None]

    def triangle(self) -> Array:
        """Return the triangular R with H = R'R."""
        return _triangle(self.root())

    def solver(self, free: Array) -> Callable[[Array], Array]:
        G = self.root()
        if not free.all():
            Q = _orthonormal(G[:, ~free])
            G = (G - Q @ (Q.T @ G)) * free
        return lambda r: G @ r @ G

    def factor(self, free: Array) -> Array:
        order = np.argsort(free, kind="stable")
        active = free.size - np.count_nonzero(free)
        rows = np.empty((free.size - active, free.size))
        rows[:, order] = _triangle(self.root()[:, order])[active:]
        return rows[::-1]

    def history(self, free: Array) -> None:
        return None

    def step(self, x: Array, orthant: Orthant, has_faces: bool) -> Array:
        """Return a move towards the model's minimum that stays in the orthant."""
        slope, lower, upper = orthant
        self.work = 0.0
        if not has_faces:
            rows, weights = self.rows[: self.size], self.weights[: self.size]
            return (rows @ slope * weights * -weights) @ rows
        G, down, up = self.root(), lower - x, upper - x
        active = ((down >= 0) & (slope >= 0)) | ((up <= 0) & (slope <= 0))
        w, move = G @ (slope * ~active), np.zeros(x.size)
        Q, k, newly = np.empty((x.size, len(G))), 0, active.copy()
        # Follow Newton's step; activate each variable that meets a face, and turn.
        while not active.all():
            if count := int(np.count_nonzero(newly)):
                columns = G[:, newly]
                for _ in range(2 * bool(k)):  # twice is enough for orthogonality
                    columns = columns - Q[:k].T @ (Q[:k] @ columns)
                fresh = Q[k : k + count] = _orthonormal(columns).T
                w, k = w - fresh @ w @ fresh, k + count
                self.work += 0.1
            d = w @ G * (active - 1.0)
            ends = np.where(d > 0, up, down)
            reach = np.where(d == 0, np.inf, (ends - move) / d)
            share = float(reach.min())
            if not share < 1:
                return move + d
            newly = reach <= share
            move, w = np.where(newly, ends, move + share * d), (1 - share) * w
            active |= newly
        return move


def _triangle(A: Array) -> Array:
    return np.triu(dgeqrf(A)[0][: A.shape[1]])


def _orthonormal(A: Array) -> Array:
    return dorgqr(*dgeqrf(A, lwork=32 * A.shape[1])[:2], lwork=32 * A.shape[1])[0]
