"""The prox of an l1 term or a box of A x, as a quadratic program.

The paper's loop crawls on the dual of high differences, as in trend filtering.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._core.outcome import Halt
from .._core.vectors import EPS, ROUNDINGS, Array, Coefficient
from .._matrices.hessian import SparseHessian
from .._matrices.kkt import CompactHessian
from .._matrices.local import CALL_COST, LARGEST_GRAM, Sparse, Stored
from .._model.quadratic_program import QuadraticProgram
from .._terms.separable import Separable

FACTORS = 8  # that a first solve is taken to need; later ones need fewer
STEP_CALLS, STEP_PASSES = 30, 40  # in a step of the loop, beside its products


class Polyhedral:
    def __init__(self, g: Separable, A: Stored, b: Coefficient, box: Separable) -> None:
        self.g, self.A, self.b, self.box = g, A, b, box

    @cached_property
    def J(self) -> Any:
        return self.A.by_rows if isinstance(self.A, Sparse) else self.A.data

    @cached_property
    def price(self) -> float:
        """Of a solve, in steps of the loop."""
        (m, n), J = self.A.shape, self.J
        if isinstance(J, np.ndarray):
            cost = (m + n) ** 3 / 10 if m + n <= LARGEST_GRAM else math.inf
        else:
            whole = scipy.sparse.bmat([[scipy.sparse.identity(n), J.T], [J, None]])
            cost = SparseHessian(whole).factor_cost(m + n)
        step = 2 * self.A.product_cost + STEP_CALLS * CALL_COST + STEP_PASSES * (m + n)
        return FACTORS * cost / step

    def solve(self, v: Array, step: float, p: Array) -> tuple[Array, Array] | None:
        """Return the prox and its dual variable, from a guess at that; or None."""
        g, J, x = self.g, self.J, self.box.clip(v.copy())
        B, z = CompactHessian(np.full(v.size, step**0.5), np.ones(v.size)), J @ x - self.b
        rounding = ROUNDINGS * EPS * (abs(J) @ np.abs(x) + np.abs(self.b))
        is_soft = np.isinf(g.lower + 0 * z) & np.isinf(g.upper)
        low, high = (np.where(is_soft, 0.0, end) - z for end in (g.lower, g.upper))
        program = QuadraticProgram(B, self.box, x, (x - v) / step, J, rounding)
        try:
            found = program.solve(low, high, p, np.where(is_soft, g.weight, np.inf))
        except Halt:  # time is up, but a prox always answers
            return None
        return (found.end, found.multipliers) if found.is_consistent else None
