"""The paper's loop with a step t s_i^2 for each variable, where s is a measured scaling.

It is the variable-metric forward-backward method (Combettes and Vu, 2014), with a diagonal metric.
"""

from dataclasses import replace
from typing import Any

from .._core.arrays import Array, least
from .._core.iterate import Iterates
from .._core.plan import Plan
from .._core.problem import Problem
from .._core.settings import GREEDY
from .._core.term import InexactProx
from .._momentum.loop import accelerate
from .._momentum.steps import step_rule
from .._probes.equilibration import pooled_scales
from .._solve.lead import BACK_OFF, Accelerator, Handover
from .scaling import Scaling

MOMENTUM_PAYS = 50  # steps; a change of scaling drops the momentum, which takes so long to pay
POOLED_AFTER = 6  # steps; that scaling costs two probes, so it is tried before momentum builds up


class ScaledMomentum(Accelerator):
    patience = outlay = MOMENTUM_PAYS

    def __init__(self, problem: Problem, plan: Plan, prior: Any) -> None:
        self.f, self.h = problem.smooth, problem.term
        self.scaling = Scaling(self.f, self.h)
        self.scheme = replace(GREEDY, relaxation=plan.relaxation)
        self.pooled: Array | None = None
        self.pools_first = plan.pools_scales
        if isinstance(self.h, InexactProx):  # its steps are dear
            self.scaling.want_lesser_gains()
        if self.pools_first:
            self.patience = self.outlay = POOLED_AFTER

    def iterates(self, start: Handover) -> Iterates:
        """Begin anew with each better scaling."""
        f, h, point, scaling, due = self.f, self.h, start.point, self.scaling, MOMENTUM_PAYS // 2
        del start  # vectors may be long
        if self.pools_first:
            self.pools_first = False
            self.patience = self.outlay = due = MOMENTUM_PAYS
            self.pooled = pooled_scales(f, point)
        else:
            scaling.measure(point)
            scaling.want_lesser_gains()  # if it comes to another
        while (candidate := scaling.candidate) is not None or self.pooled is not None:
            scale = h.metric(self.pooled if candidate is None else candidate)  # type: ignore[arg-type]
            shortest = least(scale)
            self.pooled = scale = scale / shortest
            steps = step_rule(f, h, point, self.scheme, shortest**2 / 2, scale)
            for k, iterate in enumerate(accelerate(f, h, point, self.scheme, steps), 1):
                point = iterate.point
                yield iterate._replace(scale=scale)
                if k == due:
                    scaling.measure(point)
                    due *= BACK_OFF
                    if scaling.candidate is not candidate:
                        break
