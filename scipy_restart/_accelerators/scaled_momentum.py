"""The paper's loop in a measured diagonal scaling, for terms whose prox can work in one."""

from __future__ import annotations

from collections.abc import Iterator

from .._core.problem import GREEDY, Iterate, Problem
from .._driver.lead import BACK_OFF, Accelerator, Handover
from .._iteration import accelerate, step_rule
from .scaling import Scaling


class ScaledMomentum(Accelerator):
    patience = outlay = 50  # a change of scaling drops the momentum, which takes so long to pay

    def __init__(self, problem: Problem) -> None:
        self.f, self.h = problem.smooth, problem.term
        self.scaling = Scaling(self.f, self.h)

    def iterates(self, start: Handover) -> Iterator[Iterate]:
        """Begin anew with each better scaling."""
        f, h, point, scaling = self.f, self.h, start.point, self.scaling
        scaling.measure(point)
        due = self.patience // 2
        while (candidate := scaling.candidate) is not None:
            scale = h.metric(candidate)
            shortest, steps = float(scale.min()), step_rule(f, h, point, GREEDY, 0.5, scale)
            for k, iterate in enumerate(accelerate(f, h, point, GREEDY, steps), 1):
                step, point = iterate.step, iterate.point
                yield iterate._replace(step=step * shortest**2, scale=scale * step**0.5)
                if k == due:
                    scaling.measure(point)
                    due *= BACK_OFF
                    if scaling.candidate is not candidate:
                        break
