"""Curvature steps and working sets: generators that use the paper's loop, and add to it."""

from __future__ import annotations

from collections.abc import Iterator

from .._core.problem import Iterate, Problem, Settings
from .._core.term import Separable
from .._iteration import accelerate, step_rule
from .._objectives.oracles import QuadraticOracle, RegressionOracle
from .box_qp import box_qp_rounds
from .handover import alternate
from .working_set import working_set_rounds


def choose_iteration(problem: Problem, settings: Settings) -> Iterator[Iterate]:
    """Return the iteration that suits the problem. It ends only when it can do no more."""
    f, h, start, scheme = problem.smooth, problem.term, problem.start, settings.scheme
    if not settings.polish or not isinstance(h, Separable):
        return accelerate(f, h, start, scheme, step_rule(f, h, start, scheme))
    if isinstance(f, QuadraticOracle) and f.hessian is not None:
        return box_qp_rounds(f, h, start, scheme, settings.gtol)
    if isinstance(f, RegressionOracle) and f.curvature is not None:
        return working_set_rounds(f, h, start, scheme, settings.gtol)
    return alternate(f, h, start, scheme, settings.memory)
