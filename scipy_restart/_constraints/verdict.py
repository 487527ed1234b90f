"""The evidence for the one test of convergence, at a point that meets the constraints."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core.problem import Evidence, Layout, Problem
from .._core.smooth import Point
from .._core.vectors import Array
from .._driver.examination import ABOVE_LIMIT, probe_curvature
from .._driver.limit import Convergence
from .._driver.schedule import Trail
from .._model.bfgs import BFGS
from .._probes.conjugate_directions import survey
from .._probes.krylov import pl_bound
from .._probes.line import BAND
from .._probes.noise import measure_noise_near
from .._terms.separable import Separable
from .kkt import CompactHessian
from .null_space import NullSpace, TangentSurroundings
from .state import SQPState

FLATTEST = 1e-14  # of the model's curvatures: what its entries can resolve
BOLDEST = 100  # times the objective's size: the most that one direction may promise


class Finding(NamedTuple):
    left: float  # the decrease that is left along the constraints
    limit: float
    basis: Array | None = None  # conjugate moves of unit curvature, along the constraints
    lower: Point | None = None  # a probe's end that is clearly lower, and nearly feasible


def survey_tangent(state: SQPState, h: Separable, B: CompactHessian, is_rough: bool) -> Finding:
    """Probe in every direction that the constraints leave free."""
    whole, test, point = state.problem.smooth, state.test(), state.point
    value = state.problem.objective(point)
    # Noise that was measured far off, or along long lines, may have been shape.
    if is_rough or whole.noise_level:
        curvature = probe_curvature(whole, test, point, value) / ABOVE_LIMIT
        measure_noise_near(whole, point, B.scale, curvature, h.active(point.x))
    L, reach = state.lagrangian(), math.sqrt(BAND * probe_curvature(whole, test, point, value))
    f = NullSpace(L, h, B.scale, reach)
    origin, box = f.origin, Separable(lower=f.lower, upper=f.upper)
    if not origin.x.size:
        return Finding(0.0, state.default_limit())
    Z = f.Z / B.scale[:, None]
    H = Z.T @ B.core @ Z
    scale = np.maximum(H.diagonal(), FLATTEST * (Z * Z).sum(axis=0)) ** -0.5
    curvatures, V = np.linalg.eigh(H * scale * scale[:, None])
    basis = (V / np.sqrt(np.maximum(curvatures, FLATTEST * curvatures[-1]))).T * scale
    model = BFGS.from_evidence(Evidence(math.inf, scale, basis=basis), scale)

    along = Convergence(Problem(f, box, origin, Layout(origin.x.shape)))
    along.start_value = test.start_value
    seen: list[Point] = []
    f.witness = seen.append
    near = TangentSurroundings(
        f, probe_curvature(f, along, origin, value), along.limit(origin, value, None)
    )
    evidence = survey(near, box.residual(origin.x, f.gradient(origin)), scale, model)
    # The Lagrangian's noise grows with the prices, so it sizes the probes but not the limit.
    limit = state.default_limit(
        0.0 if evidence.scale is None else along.resolution(origin, evidence.scale)
    )
    lower = L.under(f.lifted(min(seen, key=f.value))) if near.best_gain > limit else None
    moves = None
    if evidence.basis is not None:
        # Where f is straight, a step on the measured curvature would have no end.
        most = math.sqrt(BOLDEST * max(abs(value), test.descent(value), near.curvature))
        slopes = np.abs(evidence.basis @ near.orthant.slope)
        moves = evidence.basis / np.maximum(slopes / most, 1)[:, None] @ f.Z.T
    return Finding(evidence.left, limit, moves, lower)


class ResidualBound:
    """Among many variables: the most that the residual of the Lagrangian can hide."""

    def __init__(self, state: SQPState, h: Separable) -> None:
        self.state, self.h, self.trail = state, h, Trail(state.problem, state.test())

    def at(self, scale: Array, is_diagonal: bool) -> float:
        state, h, x = self.state, self.h, self.state.point.x
        residual = h.residual(x, state.gradient())
        self.trail.extend(x, residual, scale, state.record.nit)
        if is_diagonal:  # then a move that seems flat only shows that the units have changed since
            self.trail.window = None
        room = np.where(residual > 0, x - h.lower, h.upper - x)
        return pl_bound(residual, scale, self.trail.flattest(scale), room)
