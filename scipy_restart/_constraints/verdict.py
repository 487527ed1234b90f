"""The evidence for the one test of convergence, at a point that meets the constraints."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core.problem import Evidence, Layout, Problem
from .._core.smooth import Point
from .._core.vectors import FLAT, Array, inner, largest
from .._differences.noise import measure_noise_near
from .._driver.limit import Limit
from .._driver.polyak_lojasiewicz import LeastCurvature, pl_bound
from .._driver.schedule import ESCAPE
from .._matrices.gram import inverse_root
from .._matrices.kkt import CompactHessian
from .._model.bfgs import BFGS
from .._probes.conjugate_directions import newton_decrement
from .._probes.neighbourhood import BAND
from .._probes.second_order import ABOVE_LIMIT, probe_stakes
from .._terms.separable import Separable
from .null_space import DEPENDENT, NullSpace, NullSpaceNeighbourhood
from .state import SQPState

FAR_OUT = 1e4  # times the start: a move so long may be along a ray
ON_THE_RAY = 1e-11  # of a row's size: the violation that errors in the ray explain
BOLDEST = 100  # times the objective's size: the most that one direction may promise


class Finding(NamedTuple):
    left: float  # the decrease that is left along the constraints
    limit: float
    factor: Array | None = None  # conjugate moves of unit curvature, along the constraints
    lower: Point | None = None  # a probe's end that is clearly lower, and nearly feasible


def measure_null_space(state: SQPState, h: Separable, B: CompactHessian, is_rough: bool) -> Finding:
    """Probe in every direction that the constraints leave free."""
    whole, test, point = state.problem.smooth, state.test(), state.point
    value = state.problem.objective(point)
    # Noise that was measured far off, or along long lines, may have been shape.
    if is_rough or whole.noise_level:
        curvature = probe_stakes(whole, test, point, value).target / ABOVE_LIMIT
        measure_noise_near(whole, point, B.scale, curvature, h.active(point.x))
    L, reach = state.lagrangian(), math.sqrt(BAND * probe_stakes(whole, test, point, value).target)
    f = NullSpace(L, h, B.scale, reach)
    origin, box = f.origin, Separable(lower=f.lower, upper=f.upper)
    if not origin.x.size:
        return Finding(0.0, state.default_limit())
    Z = f.Z / B.scale[:, None]
    H = Z.T @ B.core @ Z
    scale = np.maximum(H.diagonal(), FLAT * (Z * Z).sum(axis=0)) ** -0.5
    factor = inverse_root(H * scale * scale[:, None], FLAT) * scale
    model = BFGS.from_evidence(Evidence(math.inf, scale, factor=factor), scale)

    along = Limit(Problem(f, box, origin, Layout(origin.x.shape)))
    along.start_value = test.start_value
    seen: list[Point] = []
    f.witness = seen.append
    near = NullSpaceNeighbourhood(f, probe_stakes(f, along, origin, value))
    evidence = newton_decrement(near, box.residual(origin.x, f.gradient(origin)), scale, model)
    # The Lagrangian's noise grows with the multipliers, so it sizes the probes but not the limit.
    limit = state.default_limit(
        0.0 if evidence.scale is None else along.resolution(origin, evidence.scale)
    )
    lower = L.under(f.lifted(min(seen, key=f.value))) if near.best_gain > limit else None
    moves = None
    if evidence.factor is not None:
        # Where f is straight, a step on the measured curvature would have no end.
        most = math.sqrt(BOLDEST * max(abs(value), test.descent(value), near.target))
        slopes = np.abs(evidence.factor @ near.orthant.slope)
        moves = evidence.factor / np.maximum(slopes / most, 1)[:, None] @ f.Z.T
    return Finding(evidence.left, limit, moves, lower)


def falls_without_end(state: SQPState, move: Array, least_share: float) -> bool:
    """Tell whether f keeps falling at its pace, at feasible points ever further along a move."""
    problem, rows, size = state.problem, state.rows, max(largest(state.problem.start.x), 1.0)
    if largest(move) < FAR_OUT * size or (point := state.feasible_point()) is None:
        return False
    x, h = point.x, problem.term
    # What is left of the variables that settle would grow with the ray.
    ray = h.unblocked(move) * (np.abs(move) > least_share * largest(move))
    slope, t = h.rise(x, x + ray, problem.smooth.gradient(point))[0], 1.0
    if not slope < -DEPENDENT[0] * inner(np.abs(ray), np.abs(problem.smooth.gradient(point))):
        return False
    while t * largest(ray) < ESCAPE * size:
        t *= FAR_OUT
        there = Point(x + t * ray)
        if not (
            rows.violation(there) <= ON_THE_RAY * rows.size(there) + rows.tolerance(point)
        ).all():
            return False
        if not problem.objective(there) < problem.objective(point) + t * slope / 2:
            return False
    return True


class ResidualBound:
    """Among many variables: the most that the residual of the Lagrangian can hide."""

    def __init__(self, state: SQPState, h: Separable) -> None:
        self.state, self.h, self.least = state, h, LeastCurvature(state.point.x.size, h)

    def at(self, scale: Array, is_diagonal: bool) -> float:
        state, h, x = self.state, self.h, self.state.point.x
        residual = h.residual(x, state.gradient())
        self.least.note(x, residual, scale)
        if is_diagonal:  # then a move that seems flat only shows that the scales have changed
            self.least.flattest = None
        room = np.where(residual > 0, x - h.lower, h.upper - x)
        return pl_bound(residual, scale, self.least.mu(scale), room)
