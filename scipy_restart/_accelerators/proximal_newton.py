"""The default for plain functions with any other term: momentum, then steps on a model plus h."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

from .._core.problem import Evidence, Iterate, Settings
from .._core.smooth import Point, Smooth
from .._core.term import Term
from .._core.vectors import Array, inner
from .._iteration import accelerate, step_rule
from .._model.admm import ModelSolver
from .._model.bfgs import BFGS, MOST_VARIABLES
from .._probes.conjugate_directions import measure_curvature
from .line_search import SUFFICIENT_DECREASE
from .scaling import Scaling

WINDOW = 20  # momentum steps over which their rate is judged, at least
DIGITS = 10  # of the residual, that momentum would have to gain
AFFORDABLE = 500  # momentum steps: about the time of a whole run on the model
DEAR_PROX = 20  # the same, for each step on the model, in prox calls
MAX_REJECTIONS = 12
WILD = 100  # times the model's curvature: a trial that met more says nothing of the way there


class ProximalNewton:
    uses_evidence = True

    def __init__(self, f: Smooth, h: Term, settings: Settings) -> None:
        self.f, self.h, self.scheme, self.is_named = f, h, settings.scheme, settings.is_named
        self.scaling, self.solver = Scaling(f, h), ModelSolver(h)
        self.model: BFGS | None = settings.prior
        self.scale: Array | None = None  # of the momentum
        self.step = 1.0

    def run(self, point: Point, evidence: Evidence | None) -> Iterator[Iterate]:
        """Yield ever better points until none can be found."""
        start = point
        if evidence is None and self.h.is_exact and not self.is_named:
            self.scale = self.scaling.at_start(point)
        if evidence is not None and evidence.basis is not None:
            self.model = BFGS.from_evidence(evidence, np.full(point.x.size, self.step**0.5))
        if self.model is not None:
            point = yield from self._polish(point)
        if point is start:
            point = yield from self._lead(point)
            scale = self.scaling.measure(point, self.scale)
            found = measure_curvature(self.f, point, scale)
            self.model = (
                BFGS(scale.size, scale) if found.basis is None else BFGS.from_evidence(found, scale)
            )
            yield from self._polish(point)

    def _lead(self, point: Point) -> Generator[Iterate, None, Point]:
        """Run the paper's loop while it is on course to finish sooner than the model would."""
        f, h = self.f, self.h
        has_model = point.x.size <= MOST_VARIABLES
        affordable = max(AFFORDABLE / (1 + 3 * f.differenced), DEAR_PROX * h.prox_cost)
        while True:
            scale = None if self.scale is None else h.metric(self.scale)
            norms: list[float] = []
            for iterate in accelerate(
                f, h, point, self.scheme, step_rule(f, h, point, self.scheme, scale)
            ):
                self.step = iterate.step * (1 if scale is None else float(scale.min() ** 2))
                yield iterate._replace(
                    step=self.step, scale=None if scale is None else scale * iterate.step**0.5
                )
                residual = iterate.residual if self.scale is None else iterate.residual * self.scale
                norms.append(min([math.sqrt(inner(residual, residual)), *norms[-1:]]))
                if (
                    len(norms) % WINDOW
                    or _steps_needed(norms) <= affordable
                    or not f.is_finite(iterate.point)
                ):
                    continue
                if has_model:
                    return iterate.point
                if self.scale is None and h.is_exact and not self.is_named and len(norms) == WINDOW:
                    self.scale = self.scaling.if_uneven(iterate.point, self.step**0.5)
                    if self.scale is not None:
                        point = iterate.point
                        break

    def _polish(self, point: Point) -> Generator[Iterate, None, Point]:
        """Step to the model's minimum while f bears it out; stiffen the model when it does not."""
        f, h, model = self.f, self.h, self.model
        assert model is not None
        stiffness, rejections, is_new = 1.0, 0, False
        while rejections < MAX_REJECTIONS:
            g, value, term = f.gradient(point), f.value(point), h.value(point.x)
            R = model.triangle() / math.sqrt(stiffness)
            if not (np.isfinite(R).all() and R.diagonal().all()):
                break
            noise = f.noise(abs(value) + abs(term))
            x, curvature, excess = self.solver.solve(R, point.x, g, 0.0)
            d = x - point.x
            # The prox's own optimality promises this much, where h cannot be told.
            promised = term - h.value(x) - inner(g, d) if h.has_value else curvature
            if is_new:
                left = stiffness * (max(promised - curvature / 2 - noise, curvature / 2) + excess)
                yield Iterate(
                    point,
                    point,
                    h.residual(point.x, g, self.step),
                    self.step,
                    False,
                    True,
                    model,
                    left,
                )
            if not (curvature > 0 and promised > -noise):
                break
            trial, rise = Point(x), math.inf
            if f.is_finite(trial):
                change, rise = f.gradient(trial) - g, f.value(trial) - value - inner(g, d)
                rise = inner(d, change) / 2 if abs(rise) < noise else rise
                if rise < WILD * curvature:
                    model.add(d, change)
            if is_new := rise <= (1 - SUFFICIENT_DECREASE) * max(
                promised - noise, curvature * (promised < noise or not h.has_value)
            ):
                point, rejections, stiffness = trial, 0, max(stiffness / 10, 1.0)
            else:
                stiffness *= 1 if rise < WILD * curvature and not rejections else 10
                rejections += 1
        return point


def _steps_needed(norms: list[float]) -> float:
    """Return the steps that momentum still needs, at its rate over the latter half of its run."""
    half = len(norms) // 2
    if not 0 < norms[-1] < norms[half]:
        return math.inf
    return half * (DIGITS - math.log10(norms[0] / norms[-1])) / math.log10(norms[half] / norms[-1])
