"""The paper's loop in a measured diagonal scaling, for terms whose prox can work in one."""

from __future__ import annotations

from collections.abc import Iterator

from .._core.problem import GREEDY, Iterate, Problem
from .._driver.lead import Accelerator, Handover
from .._iteration import accelerate, step_rule
from .scaling import Scaling


class ScaledMomentum(Accelerator):
    patience = 50  # a change of scaling drops the momentum, which takes about so long to pay

    def __init__(self, problem: Problem) -> None:
        self.f, self.h = problem.smooth, problem.term

    def iterates(self, start: Handover) -> Iterator[Iterate]:
        f, h, point, scaling = self.f, self.h, start.point, Scaling(self.f, self.h)
        scaling.measure(point)
        if scaling.candidate is None:
            return
        scale = h.metric(scaling.candidate)
        shortest = float(scale.min())
        for iterate in accelerate(f, h, point, GREEDY, step_rule(f, h, point, GREEDY, 0.5, scale)):
            step = iterate.step
            yield iterate._replace(step=step * shortest**2, scale=scale * step**0.5)
