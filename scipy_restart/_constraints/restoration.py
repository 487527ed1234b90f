"""Lessen the violation alone, by the unconstrained solver; where that ends, nothing is feasible."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.problem import GREEDY, Problem, Settings
from .._core.smooth import Point
from .._core.term import SHORTEST_STEP, Term
from .._core.vectors import Array
from .._driver.record import Record
from .._driver.result import final_point
from .._matrices.kkt import row_norms
from .._solver import descend
from .._terms.separable import Separable
from .lagrangian import Augmented
from .rows import Rows

ENOUGH = 1e-4  # of the squared violation
MAX_ITERATIONS = 1000


def quiet(settings: Settings) -> Settings:
    """Return the settings for an inner solve, which reports nothing and stops by the test."""
    return replace(
        settings, gtol=None, ftol=None, disp=False, history=False, return_all=False, callback=None
    )


def restore(
    problem: Problem, rows: Rows, settings: Settings, point: Point, scale: Array
) -> tuple[Point, float, bool]:
    """Return a point with less violation, and the share of its square that is left.

    The last part tells whether that point has passed the test, as a minimum of the violation.
    """
    norms = row_norms(rows.jacobian(point), scale)
    norms = np.where(norms > 0, norms, np.abs(rows.excess(rows.values(point))))
    penalty = np.where(norms > 0, norms, 1.0) ** -2.0
    violation = Augmented(None, rows, problem.box, 0 * penalty, penalty)
    inner = Problem(violation, _domain(problem.term), violation.over(point), problem.layout)
    first = violation.value(inner.start)
    settings = replace(
        quiet(settings),
        scheme=GREEDY,
        polish=True,
        is_named=False,
        maxiter=MAX_ITERATIONS,
        maxpolish=MAX_ITERATIONS,
        callback=lambda x, value: value() <= ENOUGH * first,
    )
    record = Record(inner, settings)
    end = final_point(inner, record, outcome := descend(inner, record))
    return violation.under(end), violation.value(end) / (first or 1.0), outcome.status == 0


def _domain(h: Term) -> Term:
    if isinstance(h, Separable):
        return Separable(lower=h.lower, upper=h.upper)
    return h if h.is_set else _Domain(h)


class _Domain(Term):
    is_set = True

    def __init__(self, h: Term) -> None:
        self.h = h

    def prox(self, v: Array, step: Any) -> Array:
        return self.h.prox(v, SHORTEST_STEP)
