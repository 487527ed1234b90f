"""The evidence for the one test of convergence, at a point that meets the constraints."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core.problem import Evidence, Layout, Problem
from .._core.smooth import Array, Point
from .._driver.convergence import Convergence
from .._driver.examination import ABOVE_LIMIT, probe_energy
from .._driver.trail import Trail
from .._model.dense import DenseSecants
from .._probes.krylov import hidden_decrease
from .._probes.line import BAND
from .._probes.noise import measure_noise_near
from .._probes.survey import survey
from .._terms.separable import Separable
from .course import Course
from .kkt import Quadric
from .tangent import Tangent, TangentSurroundings

FLATTEST = 1e-14  # of the model's curvatures: what its entries can resolve
BOLDEST = 100  # times the objective's size: the most that one direction may promise


class Finding(NamedTuple):
    left: float  # the decrease that is left along the constraints
    limit: float
    basis: Array | None = None  # conjugate moves of unit curvature, along the constraints
    lower: Point | None = None  # a probe's end that is clearly lower, and nearly feasible


def survey_tangent(course: Course, h: Separable, B: Quadric, is_rough: bool) -> Finding:
    """Probe in every direction that the constraints leave free."""
    whole, test, point = course.problem.smooth, course.test(), course.point
    value = course.problem.objective(point)
    # Noise that was measured far off, or along long lines, may have been shape.
    if is_rough or whole.roughness:
        energy = probe_energy(whole, test, point, value) / ABOVE_LIMIT
        measure_noise_near(whole, point, B.unit, energy, h.held(point.x))
    L, reach = course.lagrangian(), math.sqrt(BAND * probe_energy(whole, test, point, value))
    f = Tangent(L, h, B.unit, reach)
    origin, box = f.origin, Separable(lower=f.lower, upper=f.upper)
    if not origin.x.size:
        return Finding(0.0, course.default_limit())
    Z = f.Z / B.unit[:, None]
    H = Z.T @ B.core @ Z
    unit = np.maximum(H.diagonal(), FLATTEST * (Z * Z).sum(axis=0)) ** -0.5
    curvatures, V = np.linalg.eigh(H * unit * unit[:, None])
    basis = (V / np.sqrt(np.maximum(curvatures, FLATTEST * curvatures[-1]))).T * unit
    model = DenseSecants.from_evidence(Evidence(math.inf, unit, basis=basis), unit)

    along = Convergence(Problem(f, box, origin, Layout(origin.x.shape)))
    along.start_value = test.start_value
    seen: list[Point] = []
    f.witness = seen.append
    near = TangentSurroundings(
        f, probe_energy(f, along, origin, value), along.limit(origin, value, None)
    )
    evidence = survey(near, box.residual(origin.x, f.gradient(origin)), unit, model)
    # The Lagrangian's noise grows with the prices, so it sizes the probes but not the limit.
    limit = course.default_limit(
        0.0 if evidence.unit is None else along.resolution(origin, evidence.unit)
    )
    lower = L.under(f.lifted(min(seen, key=f.value))) if near.best_gain > limit else None
    moves = None
    if evidence.basis is not None:
        # Where f is straight, a step on the measured curvature would have no end.
        most = math.sqrt(BOLDEST * max(abs(value), test.descent(value), near.energy))
        slopes = np.abs(evidence.basis @ near.cell.slope)
        moves = evidence.basis / np.maximum(slopes / most, 1)[:, None] @ f.Z.T
    return Finding(evidence.left, limit, moves, lower)


class ResidualBound:
    """Among many variables: the most that the residual of the Lagrangian can hide."""

    def __init__(self, course: Course, h: Separable) -> None:
        self.course, self.h, self.trail = course, h, Trail(course.problem, course.test())

    def at(self, unit: Array, is_diagonal: bool) -> float:
        course, h, x = self.course, self.h, self.course.point.x
        residual = h.residual(x, course.gradient())
        self.trail.extend(x, residual, unit, course.record.nit)
        if is_diagonal:  # then a move that seems flat only shows that the units have changed since
            self.trail.window = None
        room = np.where(residual > 0, x - h.lower, h.upper - x)
        return hidden_decrease(residual, unit, self.trail.flattest(unit), room)
