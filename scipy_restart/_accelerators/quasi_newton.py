"""The default for plain functions: momentum while it is fast, then steps on a secant model."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

from .._core.outcome import Halt, Outcome
from .._core.problem import Evidence, Iterate, Settings
from .._core.smooth import Point, Smooth
from .._core.vectors import Array, inner
from .._iteration import accelerate, step_rule
from .._model.bfgs import BFGS, MOST_VARIABLES
from .._model.lbfgs import LimitedMemoryBFGS, default_pairs
from .._terms.separable import Separable
from .line_search import search
from .scaling import Scaling

# Where curvature falls as x moves, as on x^4 or exp(x), secants always overrate it.
SHORT = 1.4  # a step is short if the best one was this many times as long
PARABOLIC = 2e-3  # values this close to the slopes' parabola: curvature is constant within 2%
STREAK = 2  # short steps in a row, after which
BOLD = 2.5  # the search starts at this multiple
MISFIT = 100  # in the curvature: a model to start from that is further off would do harm
PROBE = 1e-6  # of the objective's size: the energy of the probe that tells


class QuasiNewton:
    uses_evidence = True

    def __init__(self, f: Smooth, h: Separable, settings: Settings) -> None:
        self.f, self.h, self.scheme, self.pairs = f, h, settings.scheme, settings.memory
        self.is_named, self.prior = settings.is_named, settings.prior
        self.scaling = Scaling(f, h)
        self.model: BFGS | LimitedMemoryBFGS
        self.step = 1.0  # of the gradient, in the user's units

    def run(self, point: Point, evidence: Evidence | None) -> Iterator[Iterate]:
        """Yield ever better points until none can be found."""
        start = point
        if evidence is None and self.prior is not None and self._fits(self.prior, point):
            self.model = self.prior
            self.scaling.trust()
        elif evidence is None:
            scale = None if self.is_named else self.scaling.at_start(point)
            self.model = self._new_model(point, scale)
            point = yield from self._lead(point, scale)
        else:
            point = yield from self._resume(point, evidence)
        point = yield from self._polish(point)
        if point is start and evidence is not None:
            # The model may be wrong in any way, but a short gradient step cannot be.
            scale = self.scaling.measure(point, self.model.scale)
            self.model = self._new_model(point, scale)
            point = yield from self._lead(point, scale)
            yield from self._polish(point)

    def _fits(self, prior: BFGS | LimitedMemoryBFGS, point: Point) -> bool:
        """Tell whether one probe bears out the scale of a model that came from outside."""
        f, x, free = self.f, point.x, ~self.h.active(point.x)
        solve, signs = prior.solver(free), np.random.default_rng(0).choice([-1.0, 1.0], x.size)
        push = signs / prior.scale
        move = solve(push)
        size = abs(f.value(point)) + inner(f.gradient(point), solve(f.gradient(point)))
        probe = f.near(x + move * math.sqrt(PROBE * size / (inner(move, push) or math.inf)))
        if not f.is_finite(probe):
            return False
        change = f.gradient(probe) - f.gradient(point)
        expected, seen = inner(change, solve(change)), inner(change, probe.x - x)
        return seen / MISFIT < expected < seen * MISFIT

    def _new_model(self, point: Point, scale: Array | None) -> BFGS | LimitedMemoryBFGS:
        n = point.x.size
        if n <= MOST_VARIABLES:
            return BFGS(n, scale)
        return LimitedMemoryBFGS(n, self.pairs or default_pairs(n), scale)

    def _lead(self, point: Point, scale: Array | None) -> Generator[Iterate, None, Point]:
        """Run the paper's loop while it is fast; return the point to go on from."""
        f, h = self.f, self.h
        lead, rate = _patience(point.x.size, f.differenced)
        is_small = point.x.size <= MOST_VARIABLES
        steps = step_rule(f, h, point, self.scheme, scale)
        norms: list[float] = []
        best = first = point
        try:
            for iterate in accelerate(f, h, point, self.scheme, steps):
                if is_small:
                    self._remember(point, iterate.evaluated)
                self.step = iterate.step * (1 if scale is None else float(scale.min() ** 2))
                is_modelled = is_small or scale is not None
                yield iterate._replace(step=self.step, model=self.model if is_modelled else None)
                point = iterate.evaluated
                best = point if f.value(point) <= f.value(best) else best
                residual = iterate.residual if scale is None else iterate.residual * scale
                norms.append(min([math.sqrt(inner(residual, residual)), *norms[-1:]]))
                if len(norms) > lead and not norms[-1] < rate**lead * norms[-1 - lead]:
                    # An extrapolated point saves an evaluation, but may have left its face.
                    if not h.is_zero:
                        best = iterate.point if f.is_finite(iterate.point) else first
                    break
        except Halt as halt:
            if halt.outcome is not Outcome.NO_PROGRESS and (
                norms == [] or halt.outcome is not Outcome.NOT_FINITE
            ):
                raise
            best = best if h.is_zero else first
        self.model.start_at(steps.step)
        return min(best, first, key=self._value)

    def _resume(self, point: Point, evidence: Evidence) -> Generator[Iterate, None, Point]:
        """Take in what a test has measured, and follow its step."""
        f, h = self.f, self.h
        if not hasattr(self, "model"):  # the start was stationary
            self.model = self._new_model(point, self.scaling.measure(point, None))
        if evidence.basis is not None:
            self.model = BFGS.from_evidence(evidence, self.model.scale * np.ones(point.x.size))
        elif evidence.scale is not None and isinstance(self.model, LimitedMemoryBFGS):
            self.scaling.offer(self.model, evidence.scale)
        if evidence.step is None or evidence.end is None:
            return point
        end, orthant = Point(evidence.end), h.orthant(point.x, f.gradient(point))
        # Differenced slopes may be too rough to see what the test's values have shown.
        is_shown = f.differenced and self._value(end) < self._value(point) - evidence.left / 2
        found = end if is_shown else search(f, h, point, orthant, evidence.step)
        if found is None or found is point:
            return point
        self._remember(point, found)
        residual = h.residual(found.x, f.gradient(found))
        left = (
            None if evidence.basis is None else float(np.sum((evidence.basis @ residual) ** 2)) / 2
        )
        yield Iterate(found, found, residual, self.step, False, True, self.model, left)
        return found

    def _polish(self, point: Point) -> Generator[Iterate, None, Point]:
        """Take steps on the model until a line search fails; return the last point."""
        f, h, model, is_new = self.f, self.h, self.model, False
        short_steps = 0
        is_dense = model.is_dense
        while True:
            g = f.gradient(point)
            if isinstance(model, LimitedMemoryBFGS):
                self.scaling.refresh(model, point)
            orthant = h.orthant(point.x, g)
            direction = model.step(point.x, orthant, h.has_faces)
            if is_new:
                left = -float(orthant.slope.dot(direction)) / 2 if is_dense else None
                yield Iterate(
                    point, point, h.residual(point.x, g), self.step, False, True, model, left
                )
            found = search(f, h, point, orthant, direction, BOLD if short_steps >= STREAK else 1.0)
            if found is None:
                return point
            if is_new := found is not point:
                if is_dense:
                    ahead = found.x - point.x
                    slope = float(orthant.slope.dot(ahead))
                    # Where the slope along the model's own step would have reached zero.
                    curvature, promised = (
                        float((f.gradient(found) - g).dot(ahead)),
                        float(orthant.slope.dot(direction)),
                    )
                    is_short = slope * slope > SHORT * curvature * -promised
                    short_steps = short_steps + 1 if is_short else 0
                self._remember(point, found)
            point = found

    def _value(self, point: Point) -> float:
        return self.f.value(point) + self.h.value(point.x)

    def _remember(self, old: Point, new: Point) -> None:
        s, y = new.x - old.x, self.f.gradient(new) - self.f.gradient(old)
        if isinstance(self.model, BFGS):
            f = self.f
            discord = f.value(new) - f.value(old) - s.dot(f.gradient(old) + y / 2)
            self.model.recent.appendleft((s, y))
            if abs(discord) > PARABOLIC * s.dot(y) + f.noise(f.value(new)):
                self.model.recent.clear()
        if self.h.has_ridge:
            y += self.h.ridge * s
        self.model.add(s, y)


def _patience(n: int, differenced: bool) -> tuple[int, float]:
    """Return a number of iterations, and the rate over them at which momentum keeps the lead.

    The larger the problem, the more a curvature step costs beside a momentum step.
    """
    if n <= MOST_VARIABLES or differenced:
        return 2, 0.2
    return (5, 0.6) if n <= 50_000 else (20, 0.9)
