"""Least angle regression (Efron and others, 2004): the lasso from knot to knot.

On a support S with signs s, x_S = inv(G_SS) (pull_S - weight s) is linear in the weight. A knot is
where an entry reaches 0, or the slope of another reaches the weight.
"""

from collections.abc import Iterator

import numpy as np

from .._core.vectors import Array
from .._matrices.hessian import cholesky, cholesky_solve

BATCH = 48  # rank-one changes that are put off, and then made by one matrix product
LEAST_PIVOT = 1e-10  # of a unit column: the rest of it is in the span of the others
MOST_ROWS = 500  # and so about as many variables in the support; beyond, knots are too many


class _Swept:
    """A Gram matrix G after the sweep operator has been applied on a set S.

    Its block on S is -inv(G_SS), and the rest of those columns is G_NS inv(G_SS).
    """

    def __init__(self, gram: Array) -> None:
        self.matrix = gram
        self.pending, self.pivots, self.count = np.empty((BATCH, len(gram))), np.empty(BATCH), 0

    def toggle(self, j: int, side: float) -> tuple[Array, float]:
        """Add j to S (side 1) or remove it (side -1); return its old column and the pivot."""
        if self.count == BATCH:
            self.matrix -= (self.pending.T / self.pivots) @ self.pending
            self.count = 0
        pending, pivots = self.pending[: self.count], self.pivots[: self.count]
        column = self.matrix[j] - (pending[:, j] / pivots) @ pending
        self.pending[self.count], self.pivots[self.count] = column, column[j]
        self.pending[self.count, j] -= side
        self.matrix[j, j] -= 2 * side
        self.count += 1
        return column, float(column[j])


def follow_knots(gram: Array, ridge: float, pull: Array, weights: Array) -> Iterator[Array]:
    """Yield argmin x' (gram + ridge I) x / 2 - pull' x + weight |x|_1 for the falling weights.

    Ends early at collinear columns or a cycle. Rounding is left for the solver to correct.
    """
    n, diagonal = pull.size, gram.diagonal() + ridge
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    swept = _Swept((gram + ridge * np.eye(n)) * scale * scale[:, None])
    # `state` holds the scaled x on the support, and the scaled downhill slope off it.
    state, rate, signs = pull * scale, np.zeros(n), np.zeros(n)
    level, knots = max(weights[0], np.abs(pull).max()), 0
    for weight in weights:
        while True:
            j, fall = _next_knot(state, rate, signs, level * scale, scale)
            if not level - fall > weight:
                break
            state, level, knots = state - fall * rate, level - fall, knots + 1
            side = -1.0 if signs[j] else 1.0
            sign = signs[j] or np.sign(state[j])
            column, pivot = swept.toggle(j, side)
            if not side * pivot > LEAST_PIVOT or knots > 10 * n:
                return
            # The rate is the swept matrix times the signed weights.
            shift = ((0.0 if signs[j] else sign * scale[j]) - rate[j]) / pivot
            rate += shift * column
            rate[j] = -shift if side > 0 else sign * scale[j] + shift
            signs[j], state[j] = (sign, 0.0) if side > 0 else (0.0, sign * level * scale[j])
        yield np.where(signs == 0, 0.0, (state - (level - weight) * rate) * scale)


def _next_knot(
    state: Array, rate: Array, signs: Array, limit: Array, scale: Array
) -> tuple[int, float]:
    """Return the next variable to join or leave the support, and the fall in weight until then."""
    off = signs == 0
    room = np.array([np.where(off, limit - state, signs * state), limit + state])
    speed = np.array([np.where(off, scale - rate, signs * rate), (scale + rate) * off])
    falls = np.where(speed > 0, room / speed, np.inf)
    first = int(falls.argmin())
    return first % state.size, max(float(falls.flat[first]), 0.0)


def follow_wide(B: Array, ridge: float, pull: Array, weights: Array) -> Iterator[Array]:
    """Yield the solutions without a Gram matrix of all columns: each knot costs one product."""
    m, n = B.shape
    room = min(n, MOST_ROWS if ridge else m)
    columns, gram = np.empty((room, m)), np.empty((room, room))
    support: list[int] = []
    x, signs, upper = np.zeros(room), np.zeros(room), np.zeros((0, 0), order="F")
    pull, j = pull.copy(), int(np.abs(pull).argmax())
    level, waiting, leaver = abs(pull.item(j)), list(weights[::-1]), -1
    for _ in range(10 * room):
        s = len(support)
        if leaver < 0:
            if s == room:
                return
            columns[s] = B[:, j]
            gram[s, : s + 1] = gram[: s + 1, s] = columns[: s + 1] @ columns[s]
            gram[s, s] += ridge
            x[s], signs[s] = 0.0, np.sign(pull[j])
            support.append(j)
        else:
            j, support[leaver] = support[leaver], support[-1]
            support.pop()
            for part in (columns, x, signs, gram, gram.T):
                part[leaver] = part[s - 1]
        s = len(support)
        try:
            upper = cholesky(gram[:s, :s].copy())
        except np.linalg.LinAlgError:
            return
        if not s or upper[-1, -1] ** 2 < LEAST_PIVOT * gram[s - 1, s - 1]:
            return
        d = cholesky_solve(upper, signs[:s])
        rate = d @ columns[:s] @ B
        # The inverse of the fall in weight at which each variable would join, or leave.
        haste = np.maximum((1 - rate) / (level - pull), (1 + rate) / (level + pull))
        haste[support] = 0
        if leaver >= 0:  # it is still level with the weight, but can only return on the other side
            side = np.sign(pull[j])
            haste[j] = (1 + side * rate[j]) / (2 * level)
        j, leaving = int(haste.argmax()), -d / x[:s]
        leaving[x[:s] == 0] = 0
        leaver = int(leaving.argmax())
        most = max(haste.item(j), leaving.item(leaver))
        if not most < np.inf:  # a tie, as between equal columns
            return
        leaver = leaver if leaving.item(leaver) == most else -1
        fall = 1 / most if most > 0 else level
        while waiting and waiting[-1] >= level - fall:
            solution = np.zeros(n)
            solution[support] = x[:s] + max(level - waiting.pop(), 0) * d
            yield solution
        if not waiting:
            return
        x[:s] += fall * d
        pull -= fall * rate
        level -= fall
