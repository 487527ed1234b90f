"""Iterators that often beat the paper's loop. The plan says which of them a problem gets."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._core.iterate import Iterates
from .._core.plan import Method, Plan
from .._core.problem import Problem
from .._core.smooth import Point
from .._solve.lead import Accelerator, Handover
from .batched_active_set import batched_rounds
from .projected_newton import quadratic_rounds
from .proximal_newton import ProximalNewton
from .quasi_newton import QuasiNewton
from .row_space import row_space_rounds
from .scaled_momentum import ScaledMomentum
from .transform_newton import transform_newton
from .working_set import working_set_rounds

ROUNDS: dict[Method, Callable[..., Iterates]] = {
    Method.PROJECTED_NEWTON: quadratic_rounds,
    Method.WORKING_SETS: working_set_rounds,
    Method.ROW_SPACE: row_space_rounds,
    Method.LAWSON_HANSON: batched_rounds,
}
ON_GRADIENTS: dict[Method, Callable[[Problem, Plan, Any], Accelerator]] = {
    Method.SCALED_MOMENTUM: ScaledMomentum,
    Method.QUASI_NEWTON: QuasiNewton,
    Method.PROXIMAL_NEWTON: ProximalNewton,
}


@dataclass
class _KnownCurvature(Accelerator):
    """Needs no probes, and so leads from the start."""

    rounds: Callable[[Point], Iterates]

    def iterates(self, start: Handover) -> Iterates:
        return self.rounds(start.point)


def accelerators(problem: Problem, plan: Plan, prior: Any = None) -> Iterator[Accelerator]:
    """Yield the plan's, each made only when its turn comes."""
    for method in plan.methods:
        if method in ROUNDS:
            yield _KnownCurvature(partial(ROUNDS[method], problem.smooth, problem.term, plan))
        elif method in ON_GRADIENTS:
            yield ON_GRADIENTS[method](problem, plan, prior)
        elif newton := transform_newton(method, problem, plan):
            yield newton
