"""The prox of a term of a transform as the minimum of a model, where the dual steps crawl.

They do on high differences, and on variables in mixed units. A polyhedral term is one QP. Any other
set goes to the method of multipliers, as a rough prox would lie outside it.
"""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._core.outcome import Halt
from .._core.term import Minimum
from .._core.vectors import EPS, ROUNDINGS, Array, Pair, largest
from .._matrices.kkt import CompactHessian
from .._qp.priced import PricedProgram, price_in_steps
from .._terms.transformed import Transformed
from .envelope import EnvelopeSolver

ENVELOPE_STEPS = 1000  # of the loop, that the method of multipliers is taken to cost


class DirectProx:
    """An operator's entries are read only once that pays."""

    def __init__(self, h: Transformed) -> None:
        self.h, self.price = h, 0.0 if h.A.is_stored else h.n / 2  # until more is known
        self.latest: tuple[Array, float, Minimum] | None = None  # with its argument and step

    def is_worth(self, steps: float) -> bool:
        if steps >= self.price:
            self.price = self._price_of_a_solve
        return steps >= self.price

    @cached_property
    def _price_of_a_solve(self) -> float:
        rows, ones = self.h.read_rows, np.ones(self.h.n)
        if rows is None:
            return ENVELOPE_STEPS if self.h.is_set and self.h.plan.is_small else math.inf
        return price_in_steps(rows, CompactHessian(ones, ones))

    def solutions(self, v: Array, step: float) -> Iterator[Pair]:
        """Yield guesses at the prox and its dual variable, the cheapest first."""
        if self.h.read_rows is None:
            H = CompactHessian(np.ones(v.size), np.full(v.size, 1 / step))
            yield EnvelopeSolver(self.h, is_exact=True).solve(H, v, 0 * v)[:2]
            return
        for found in filter(None, self._minima(v, step)):
            self.latest = v, step, found
            yield found.x, self.h.dual_variable(found.multipliers)

    def _minima(self, v: Array, step: float) -> Iterator[Minimum | None]:
        rows, ones = self.h.read_rows, np.ones(v.size)
        assert rows is not None
        program = PricedProgram(rows, CompactHessian(ones, ones / step), v, 0 * v)
        with contextlib.suppress(Halt):  # time is up, but a prox always answers
            if self.latest is not None:
                old_v, old_step, last = self.latest
                is_alike = math.isclose(step, old_step, rel_tol=ROUNDINGS * EPS)
                if is_alike and largest(v - old_v) <= ROUNDINGS * EPS * largest(v):
                    yield last  # as in denoising
                yield program.by_active_sets(last.x, last.multipliers, is_rough=True)
            yield (found := program.solve(EPS))
            yield program.by_active_sets(found.x, found.multipliers, is_rough=False)
            if self.h.is_set:  # a point of it can be found in any units, if not the nearest
                squares = np.ones(rows.prices.size) @ (rows.J * rows.J)
                H = CompactHessian(ones, np.where(squares > 0, squares, 1))
                yield PricedProgram(rows, H, v, 0 * v).solve(EPS)
