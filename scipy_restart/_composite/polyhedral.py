"""The prox of an l1 term or a box of A x, by Mehrotra's interior-point method.

The paper's loop crawls on the dual of high differences, as in trend filtering. Their rows are
so nearly dependent that regularisation would stall this method too. The Hessian is the identity,
so only equations get any, unless the rows prove to be degenerate.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._core.deadline import is_late
from .._core.outcome import Halt
from .._core.vectors import EPS, ROUNDINGS, Array, Coefficient, Product, inner, largest
from .._matrices.hessian import SparseHessian
from .._matrices.jacobians import row_norms, scaled
from .._matrices.kkt import KKT, CompactHessian
from .._matrices.local import CALL_COST, LARGEST_GRAM, SPARSE_ENTRY_COST
from .._model.mehrotra import MAX_STEPS, predictor_corrector
from .._model.primal_dual import Hinges, PrimalDual, Sizes
from .._model.quadratic_program import LARGER_PULLS
from .._terms.separable import Separable
from .transform import Linear

FACTORS = 12  # that a solve is taken to need
STEP_CALLS, STEP_PASSES = 30, 40  # in a step of the loop, beside its products
TIGHT_GAP, SOLVED_GAP = 1e-12, 1e-6  # above them, a solve is tried again, and given up
SOFTNESS = 1e-10  # the regularisation of hinges that no slack keeps apart
SPARSE_COLUMN = 30  # entries in the mean; an operator with more is not worth reading


class _Solution(NamedTuple):
    x: Array
    multipliers: Array  # of the bounds, and then of the rows
    prices: Array  # of missing each
    gap: float  # over the value, and without rounding
    error: float  # in the value, with it


class Polyhedral:
    """`entries` are those of A as an array or a CSR array. Else they are read when that pays."""

    def __init__(
        self, g: Separable, A: Linear, entries: Any, b: Coefficient, box: Separable
    ) -> None:
        self.g, self.A, self.entries, self.b, self.box = g, A, entries, b, box
        self.price = A.n / 2 if entries is None else 0.0  # until more is known
        self.latest: tuple[Array, Array] | None = None  # the answer for `v` and `step`
        self.is_degenerate = False  # rows repeat each other or pinch x, and so all need softness
        self.v, self.step = np.empty(0), 0.0

    def is_worth(self, steps: float) -> bool:
        if steps >= self.price:
            self.price = self._price_of_a_solve
        return steps >= self.price

    @cached_property
    def _price_of_a_solve(self) -> float:
        if self.entries is None and (found := _read_columns(self.A)) is not None:
            self.entries = found
        if (J := self.entries) is None:
            return math.inf
        m, n = J.shape
        if isinstance(J, np.ndarray):
            product, cost = J.size, (m + n) ** 3 / 10 if m + n <= LARGEST_GRAM else math.inf
        else:
            whole = scipy.sparse.bmat([[scipy.sparse.identity(n), J.T], [J, None]])
            product, cost = SPARSE_ENTRY_COST * J.nnz, SparseHessian(whole).factor_cost(m + n)
        return float(
            FACTORS * cost / (2 * product + STEP_CALLS * CALL_COST + STEP_PASSES * (m + n))
        )

    @cached_property
    def _system(self) -> tuple[Array, Any, KKT]:
        """The norms of the rows, the rows with norm 1, and their KKT matrices."""
        ones = np.ones(self.A.n)
        norms = row_norms(self.entries, ones)
        norms += norms == 0
        J = scaled(self.entries, 1 / norms, ones)
        return norms, J, KKT(CompactHessian(ones, ones), J)

    def solve(self, v: Array, step: float) -> tuple[Array, Array] | None:
        """Return the prox and its dual variable, or None if the method has failed."""
        is_alike = math.isclose(step, self.step, rel_tol=ROUNDINGS * EPS)
        if is_alike and largest(v - self.v) <= ROUNDINGS * EPS * largest(v):  # as in denoising
            return self.latest
        best = self._best(v, step)
        if not best.gap <= TIGHT_GAP and not self.is_degenerate:
            self.is_degenerate = True
            self.is_degenerate = (other := self._best(v, step)).gap < best.gap
            best = other if self.is_degenerate else best
        if not best.gap <= SOLVED_GAP:
            return None
        (norms, J, _), box, n = self._system, self.box, v.size
        x = box.clip(best.x.copy())
        # A bound that pushes harder than x is away from it holds x exactly.
        pushed = box.clip(x + best.multipliers[:n])
        end = np.where((pushed == box.lower) | (pushed == box.upper), pushed, x)
        x = end if inner(best.prices[n:], np.abs(J @ (end - x))) <= best.error else x
        self.v, self.step, self.latest = v, step, (x, best.multipliers[n:] / (step * norms))
        return self.latest

    def _best(self, v: Array, step: float) -> _Solution:
        path = self._path(v, step)
        best = next(path)
        with contextlib.suppress(np.linalg.LinAlgError, Halt):  # a prox answers, however late
            for found in path:
                best = found if found.gap < best.gap else best
        return best

    def _path(self, v: Array, step: float) -> Iterator[_Solution]:
        """Yield solutions until nothing but rounding is left of their gap."""
        (_, J, kkt), n, hinges = self._system, v.size, self._hinges(step)
        ends = np.append(hinges.lower, hinges.upper)
        size = max(largest(v), largest(ends[np.isfinite(ends)])) or 1.0
        caps = np.where(hinges.cap < math.inf, hinges.cap, 0.0)
        pull = max(LARGER_PULLS * size, largest(caps) / LARGER_PULLS)
        path = PrimalDual(n, hinges, Sizes(np.full(caps.size, size), size * pull))

        def factor(stiffness: Array, used: Array, regularisation: Array) -> Product:
            return kkt.factor(np.arange(n), stiffness, used, regularisation)

        is_soft = (hinges.lower == hinges.upper) & (caps == 0) | self.is_degenerate
        softness = SOFTNESS * is_soft[path.which]
        x, left = v, 1.0  # the share of the first misses that is left
        for _ in range(MAX_STEPS):
            multipliers, entries = path.summed(path.multiplier), np.append(x, J @ x)
            misses = path.misses(entries, path.slack)
            residual = x - v + multipliers[:n] + J.T @ multipliers[n:]
            prices = np.maximum(caps, np.abs(multipliers))
            rounding = ROUNDINGS * EPS * largest(x)
            gap = path.gap + inner(residual, residual)
            gap += inner(prices[path.which], np.maximum(np.abs(misses) - rounding, 0))
            value = inner(x - v, x - v) / 2 + EPS * n * size**2
            value += inner(caps[path.which], np.abs(entries[path.which] - path.at))
            yield _Solution(x, multipliers, prices, gap / value, gap + rounding * prices[n:].sum())
            if path.gap <= EPS * value and left <= EPS:
                return
            path.factor(factor, J, 0.0, softness)
            if (taken := predictor_corrector(path, residual, misses)) is None:
                return
            x, left = x + taken[1] * taken[0], left * (1 - taken[1])

    def _hinges(self, step: float) -> Hinges:
        """An l1 row is an equation that may be missed at the price of its weight."""
        g, norms, free = self.g, self._system[0], np.zeros(self.A.n)
        is_soft = np.isinf(g.lower + 0 * norms) & np.isinf(g.upper)
        lower, upper = (
            np.append(free + own, (np.where(is_soft, 0.0, end) + self.b) / norms)
            for own, end in ((self.box.lower, g.lower), (self.box.upper, g.upper))
        )
        caps = np.append(free + math.inf, np.where(is_soft, step * g.weight * norms, math.inf))
        return Hinges(lower, upper, caps, none := np.zeros(caps.size), none)


def _read_columns(A: Linear) -> Any:
    """Return the entries of an operator as a CSR array, unless they prove too many."""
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
    return scipy.sparse.csc_array(parts, (column.size, A.n)).tocsr()
