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

SAMPLES = 5  # random products, which tell the norm of each column to within a few times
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
        ones = np.ones(v.size)
        with contextlib.suppress(Halt):  # time is up, but a prox always answers
            yield from self._nearest(CompactHessian(ones, ones / step), v, step)
            if self.h.is_set:  # a point of it can be found in any units, if not the nearest
                yield from self._nearest(CompactHessian(ones, self._column_squares()), v, math.nan)

    def _column_squares(self) -> Array:
        A, rng = self.h.A, np.random.default_rng(0)
        images = (A.dot(rng.standard_normal(self.h.n)) for _ in range(SAMPLES))
        squares = sum(A.adjoint_dot(rng.standard_normal(z.size) * (z != 0)) ** 2 for z in images)
        return np.where(squares, squares, 1.0)

    def _nearest(self, H: CompactHessian, v: Array, step: float) -> Iterator[Pair]:
        if (rows := self.h.read_rows) is None:
            yield EnvelopeSolver(self.h, is_exact=True).solve(H, v, 0 * v)[:2]
            return
        for found in filter(None, self._minima(PricedProgram(rows, H, v, 0 * v), step)):
            self.latest = v, step, found
            yield found.x, self.h.dual_variable(found.multipliers)

    def _minima(self, program: PricedProgram, step: float) -> Iterator[Minimum | None]:
        if self.latest is not None:
            (old_v, old_step, last), v = self.latest, program.x
            is_alike = math.isclose(step, old_step, rel_tol=ROUNDINGS * EPS)
            if is_alike and largest(v - old_v) <= ROUNDINGS * EPS * largest(v):
                yield last  # as in denoising
            yield program.by_active_sets(last.x, last.multipliers, is_rough=True)
        yield (found := program.solve(EPS))
        yield program.by_active_sets(found.x, found.multipliers, is_rough=False)
