"""The prox of an l1 term or a box of A x, as a quadratic program.

The paper's loop crawls on the dual of high differences, as in trend filtering.
"""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._core.deadline import is_late
from .._core.outcome import Halt
from .._core.separable import Separable
from .._core.vectors import EPS, ROUNDINGS, Array, Coefficient, Pair, largest
from .._matrices.hessian import SparseHessian
from .._matrices.kkt import CompactHessian
from .._matrices.local import CALL_COST, LARGEST_GRAM, Sparse, Stored
from .._qp.quadratic_program import QuadraticProgram
from .interior import InteriorProx
from .transform import Linear

FACTORS = 12  # that a solve is taken to need
STEP_CALLS, STEP_PASSES = 30, 40  # in a step of the loop, beside its products
SPARSE_COLUMN = 30  # entries in the mean; an operator with more is not worth reading


class Polyhedral:
    """`stored` holds the entries of A. If it is None, they are read once that pays."""

    def __init__(
        self, g: Separable, A: Linear, stored: Stored | None, b: Coefficient, box: Separable
    ) -> None:
        self.g, self.A, self.stored, self.b, self.box = g, A, stored, b, box
        self.price = A.n / 2 if stored is None else 0.0  # until more is known
        self.argument = np.empty(0), 0.0  # of the latest solve

    def is_worth(self, steps: float) -> bool:
        if steps >= self.price:
            self.price = self._price_of_a_solve
        return steps >= self.price

    @cached_property
    def _price_of_a_solve(self) -> float:
        if (stored := self.stored or _read_columns(self.A)) is None:
            return math.inf
        J: Any = stored.by_rows if isinstance(stored, Sparse) else stored.data
        self.J = J
        m, n = J.shape
        if isinstance(J, np.ndarray):
            cost = (m + n) ** 3 / 10 if m + n <= LARGEST_GRAM else math.inf
        else:
            whole = scipy.sparse.bmat([[scipy.sparse.identity(n), J.T], [J, None]])
            cost = SparseHessian(whole).factor_cost(m + n)
        step = 2 * stored.product_cost + STEP_CALLS * CALL_COST + STEP_PASSES * (m + n)
        return float(FACTORS * cost / step)

    def solutions(self, v: Array, step: float, last: Pair | None) -> Iterator[Pair]:
        """Yield guesses at the prox and its dual variable, the cheapest first."""
        (old_v, old_step), self.argument = self.argument, (v, step)
        if last is not None:
            is_alike = math.isclose(step, old_step, rel_tol=ROUNDINGS * EPS)
            if is_alike and largest(v - old_v) <= ROUNDINGS * EPS * largest(v):  # as in denoising
                yield last
            yield from self._by_the_qp_solver(v, step, *last, is_rough=True)
        yield (found := self._interior.solve(v, step))
        # Rows that repeat each other or pinch x need its regularisation.
        yield from self._by_the_qp_solver(v, step, *found, is_rough=False)

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        """Their ends, and the prices of passing those. An l1 row is an equation with a price."""
        g, zeros = self.g, np.zeros(self.J.shape[0])
        is_soft = np.isinf(g.lower + zeros) & np.isinf(g.upper)
        lower, upper = (np.where(is_soft, 0.0, end) + self.b for end in (g.lower, g.upper))
        return lower, upper, np.where(is_soft, g.weight, math.inf)

    @cached_property
    def _interior(self) -> InteriorProx:
        return InteriorProx(self.J, *self._rows, self.box)

    def _by_the_qp_solver(
        self, v: Array, step: float, x: Array, p: Array, is_rough: bool
    ) -> Iterator[Pair]:
        J, (lower, upper, caps), z = self.J, self._rows, self.J @ x
        B = CompactHessian(np.full(v.size, step**0.5), np.ones(v.size))
        rounding = ROUNDINGS * EPS * (abs(J) @ np.abs(x) + np.abs(self.b))
        program = QuadraticProgram(B, self.box, x, (x - v) / step, J, rounding)
        prices = caps if caps.min() < math.inf else None
        with contextlib.suppress(Halt):  # time is up, but a prox always answers
            found = program.solve(lower - z, upper - z, p, prices, is_rough)
            if found.is_optimal or (found.is_consistent and not is_rough):
                yield found.end, found.multipliers


def _read_columns(A: Linear) -> Sparse | None:
    """Return the entries of an operator, unless they prove too many."""
    rows, values, count = [], [], 0
    for k in range(A.n):
        column = A.dot(np.eye(1, A.n, k)[0])
        rows.append(column.nonzero()[0])
        values.append(column[rows[-1]])
        count += rows[-1].size
        if count > SPARSE_COLUMN * (k + SPARSE_COLUMN) or is_late():
            return None
    starts = np.cumsum([0, *map(len, rows)])
    parts = np.concatenate(values), np.concatenate(rows), starts
    return Sparse(scipy.sparse.csc_array(parts, (column.size, A.n)))
