"""Curvature steps and working sets: generators that use the paper's loop, and add to it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from .._core.problem import Evidence, Iterate, Problem, Settings
from .._core.smooth import Point
from .._core.term import Separable
from .._iteration import accelerate, step_rule
from .._objectives.oracles import QuadraticOracle, RegressionOracle
from .box_qp import box_qp_rounds
from .quasi_newton import QuasiNewton
from .working_set import working_set_rounds


class Iteration(Protocol):
    uses_evidence: bool

    def run(self, point: Point, evidence: Evidence | None) -> Iterator[Iterate]: ...


@dataclass
class Rounds:
    begin: Callable[[Point], Iterator[Iterate]]
    uses_evidence: bool = False

    def run(self, point: Point, evidence: Evidence | None) -> Iterator[Iterate]:
        return self.begin(point)


def choose_iteration(problem: Problem, settings: Settings) -> Iteration:
    """Return the iteration that suits the problem. It ends only when it can do no more."""
    f, h, scheme = problem.smooth, problem.term, settings.scheme
    if not settings.polish or not isinstance(h, Separable):
        return Rounds(lambda start: accelerate(f, h, start, scheme, step_rule(f, h, start, scheme)))
    if isinstance(f, QuadraticOracle) and f.hessian is not None:
        return Rounds(lambda start: box_qp_rounds(f, h, start, scheme, settings.gtol))
    if isinstance(f, RegressionOracle) and f.curvature is not None:
        return Rounds(lambda start: working_set_rounds(f, h, start, scheme, settings.gtol))
    return QuasiNewton(f, h, scheme, settings.memory, settings.is_named)
