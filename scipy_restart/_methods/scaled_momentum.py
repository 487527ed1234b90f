"""The paper's loop in a measured diagonal scaling, for terms whose prox can work in one."""

from __future__ import annotations

from collections.abc import Iterator

from .._core.arrays import Array, least
from .._core.problem import GREEDY, Iterate, Problem
from .._core.term import InexactProx
from .._core.vectors import PIECE
from .._momentum import accelerate, step_rule
from .._probes.equilibration import pooled_scales
from .._solve.lead import BACK_OFF, Accelerator, Handover, tuned
from .scaling import LONG_RUN, Scaling

MOMENTUM_PAYS = 50  # steps; a change of scaling drops the momentum, which takes so long to pay
POOLED_AFTER = 6  # steps; that scaling costs two probes, so it is tried before momentum builds up


class ScaledMomentum(Accelerator):
    patience = outlay = MOMENTUM_PAYS

    def __init__(self, problem: Problem) -> None:
        self.f, self.h = problem.smooth, problem.term
        self.scaling, self.scheme = Scaling(self.f, self.h), tuned(GREEDY, problem)
        self.pooled: Array | None = None
        self.pools_first = problem.size > PIECE and not isinstance(self.h, InexactProx)
        if isinstance(self.h, InexactProx):  # its steps are dear, so a lesser gain is worth having
            self.scaling.steps = LONG_RUN
        if self.pools_first:
            self.patience = self.outlay = POOLED_AFTER

    def iterates(self, start: Handover) -> Iterator[Iterate]:
        """Begin anew with each better scaling."""
        f, h, point, scaling, due = self.f, self.h, start.point, self.scaling, MOMENTUM_PAYS // 2
        del start  # vectors may be long
        if self.pools_first:
            self.pools_first = False
            self.patience = self.outlay = due = MOMENTUM_PAYS
            self.pooled = pooled_scales(f, point)
        else:
            scaling.measure(point)
            scaling.steps = LONG_RUN  # if it comes to another, a lesser gain is worth having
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
