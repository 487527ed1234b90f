"""The default for plain functions: momentum while it is fast, curvature steps while they work."""

from __future__ import annotations

import math
from collections.abc import Iterator

from .._core.problem import Iterate, Scheme
from .._core.smooth import Point, Smooth
from .._core.term import Separable
from .._iteration import accelerate, step_rule
from .._model.limited import SMALL, CurvatureMemory, default_memory
from .quasi_newton import curvature_steps, remember


def alternate(
    f: Smooth, h: Separable, point: Point, scheme: Scheme, memory_size: int | None
) -> Iterator[Iterate]:
    """Yield momentum and curvature steps in turns, without end."""
    n = point.x.size
    lead, rate = _patience(n, f.differenced)
    steps = step_rule(f, h, point, scheme)
    memory = CurvatureMemory(n, memory_size or default_memory(n))
    while True:
        memory.clear()
        norms: list[float] = []
        best = point
        for iterate in accelerate(f, h, point, scheme, steps):
            yield iterate
            if memory.is_small:
                remember(f, h, point, iterate.evaluated, memory)
            point = iterate.evaluated
            best = point if f.value(point) <= f.value(best) else best
            norms.append(min([math.sqrt(iterate.residual.dot(iterate.residual)), *norms[-1:]]))
            if len(norms) > lead and not norms[-1] < rate**lead * norms[-1 - lead]:
                # An extrapolated point saves an evaluation, but may have left its face.
                if h.is_zero:
                    point = best
                    break
                if f.is_finite(iterate.point):
                    point = iterate.point
                    break

        polished = 0
        for iterate in curvature_steps(f, h, point, memory, steps.step):
            yield iterate
            point = iterate.point
            polished += 1
        if not polished:
            lead *= 2


def _patience(n: int, differenced: bool) -> tuple[int, float]:
    """Return a number of iterations, and the rate over them at which momentum keeps the lead.

    The larger the problem, the more a curvature step costs beside a momentum step.
    """
    if n <= SMALL or differenced:
        return 2, 0.2
    return (5, 0.6) if n <= 50_000 else (20, 0.9)
