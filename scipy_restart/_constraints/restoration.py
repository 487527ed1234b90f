"""Lessen the violation alone, by Gauss-Newton steps and then by the unconstrained solver."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from .._core.problem import GREEDY, Problem, Settings
from .._core.smooth import Point
from .._core.term import SHORTEST_STEP, Term
from .._core.vectors import Array, inner, largest
from .._driver.record import Record
from .._driver.result import final_point
from .._matrices.kkt import CompactHessian, row_norms, scaled
from .._model.quadratic_program import QuadraticProgram
from .._solver import descend
from .._terms.separable import Separable
from .lagrangian import Augmented
from .rows import Rows

ENOUGH = 1e-4  # of the squared violation
MAX_ITERATIONS, MOST_RESTORING_STEPS = 1000, 20
FIRST_DAMPING, LEAST_DAMPING = 1e-4, 1e-8  # over the squares of the rows
FARTHEST_END = 1e9  # times the violation; leaving out ends beyond cannot fake a proof
STATIONARY = 1e-8  # of the squared violation: a step that promises less has found its minimum


def quiet(settings: Settings) -> Settings:
    """Return the settings for an inner solve, which reports nothing and stops by the test."""
    return replace(
        settings, gtol=None, ftol=None, disp=False, history=False, return_all=False, callback=None
    )


def restore(
    problem: Problem, rows: Rows, settings: Settings, point: Point, scale: Array
) -> tuple[Point, float, bool]:
    """Return a point with less violation, and the share of its square that is left.

    The last part tells whether there is evidence that no point does much better: a proof for linear
    rows, or else that the point has passed the test as a minimum of the violation.
    """
    norms = row_norms(rows.jacobian(point), scale)
    norms = np.where(norms > 0, norms, np.abs(rows.excess(rows.values(point))))
    penalty = np.where(norms > 0, norms, 1.0) ** -2.0
    before, is_stationary = point, False
    if isinstance(problem.term, Separable):
        point, is_stationary = _gauss_newton(problem.term, rows, point, scale, penalty)
        left = _squares(rows, point, penalty) / (_squares(rows, before, penalty) or 1.0)
        if left <= ENOUGH:
            return point, left, False
        if (
            rows.is_linear
            and (is_empty := _is_empty(problem.term, rows, point, scale, penalty)) is not None
        ):
            return point, left, is_empty
    violation = Augmented(None, rows, problem.box, 0 * penalty, penalty)
    alone = Problem(violation, _domain(problem.term), violation.over(point), problem.layout)
    first = violation.value(violation.over(before))
    settings = replace(
        quiet(settings),
        scheme=GREEDY,
        polish=True,
        is_named=False,
        maxiter=MAX_ITERATIONS,
        maxpolish=MAX_ITERATIONS,
        callback=lambda x, value: value() <= ENOUGH * first,
    )
    record = Record(alone, settings)
    end = final_point(alone, record, outcome := descend(alone, record))
    last = violation.value(end)
    # From a stationary point the solver only looks for a way across a saddle.
    is_stationary &= last >= (1 - STATIONARY**0.5) * violation.value(alone.start)
    is_least = (outcome.status == 0 or is_stationary) and last > ENOUGH * first
    return violation.under(end), last / (first or 1.0), is_least


def _gauss_newton(
    h: Separable, rows: Rows, point: Point, scale: Array, penalty: Array
) -> tuple[Point, bool]:
    """Take Levenberg-Marquardt steps. Tell whether they end where a solved one promises nothing."""
    (m, n), damping, first = (
        rows.jacobian(point).shape,
        FIRST_DAMPING,
        _squares(rows, point, penalty),
    )
    # Each row gets a variable for its violation.
    ends = (
        np.append(np.broadcast_to(end, n), np.full(m, far))
        for end, far in ((h.lower, -np.inf), (h.upper, np.inf))
    )
    box, y = Separable(0.0, 0.0, *ends), np.zeros(m)
    for _ in range(MOST_RESTORING_STEPS):
        c, J, squares = rows.values(point), rows.jacobian(point), _squares(rows, point, penalty)
        if squares <= ENOUGH * first:
            break
        B = CompactHessian(np.append(scale / damping**0.5, penalty**-0.5), np.ones(n + m))
        J = scipy.sparse.csr_array(
            scipy.sparse.hstack([scipy.sparse.csr_array(J), -scipy.sparse.identity(m)])
        )
        x = np.append(point.x, 0 * c)
        step = QuadraticProgram(B, box, x, 0 * x, J, rows.rounding(point)).solve(
            rows.lower - c, rows.upper - c, y
        )
        trial, y, promised = (
            Point(step.end[:n]),
            step.multipliers,
            squares - inner(penalty, step.end[n:] ** 2),
        )
        if promised <= STATIONARY * squares:
            return point, step.is_optimal and damping <= FIRST_DAMPING
        gain = squares - _squares(rows, trial, penalty)
        if gain > 0 and rows.is_finite(trial):
            point = trial
        damping = max(damping / 100, LEAST_DAMPING) if gain > promised / 2 else damping * 100
    return point, False


def _is_empty(h: Separable, rows: Rows, point: Point, scale: Array, penalty: Array) -> bool | None:
    """Tell whether linear rows admit no point, by a linear program; None if that fails."""
    c, roots = rows.values(point), penalty**0.5
    size = largest(rows.excess(c) * roots) or 1.0  # its tolerance is then a share of the violation
    J = scipy.sparse.csr_array(scaled(rows.jacobian(point), roots, scale))
    ends = np.append(rows.upper - c, c - rows.lower) * np.tile(roots, 2) / size
    A = scipy.sparse.csr_array(scipy.sparse.vstack([J, -J]))[is_near := ends < FARTHEST_END]
    box = np.transpose([h.lower - point.x, h.upper - point.x]) / scale[:, None] / size
    box = np.where(np.abs(box) < FARTHEST_END, box, np.copysign(np.inf, box))
    return {0: False, 2: True}.get(linprog(0 * scale, A, ends[is_near], bounds=box).status)


def _squares(rows: Rows, point: Point, penalty: Array) -> float:
    return inner(penalty, rows.excess(rows.values(point)) ** 2)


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
