"""Outer rounds, which build on the paper's loop: hand-over, line searches and working sets."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from .._core.problem import Evidence, Iterate, Problem, Settings
from .._core.smooth import Point
from .._iteration import accelerate, step_rule
from .batched_active_set import side_by_side_rounds
from .projected_newton import quadratic_rounds
from .proximal_newton import ProximalNewton
from .quasi_newton import QuasiNewton
from .working_set import working_set_rounds

Begin = Callable[[Point], Iterator[Iterate]]


class Iteration(Protocol):
    uses_evidence: bool  # it is begun anew after each test that fails, and not only after a stall

    def run(self, point: Point, evidence: Evidence | None) -> Iterator[Iterate]:
        """Yield iterates from the point until no more can be done."""


@dataclass
class _Rounds:
    """An iteration that knows its own curvature. Where it stalls, a plain one takes over."""

    begin: Begin
    fallback: Callable[[], Iteration] | None = None
    successor: Iteration | None = None
    uses_evidence: bool = False

    def run(self, point: Point, evidence: Evidence | None) -> Iterator[Iterate]:
        if evidence is None or self.fallback is None:
            return self.begin(point)
        self.successor = self.successor or self.fallback()
        self.uses_evidence = True
        return self.successor.run(point, evidence)


def choose_iteration(problem: Problem, settings: Settings) -> Iteration:
    """Return the fastest iteration that f and h can both support."""
    f, h, scheme = problem.smooth, problem.term, settings.scheme
    if not settings.polish:
        return _Rounds(
            lambda start: accelerate(f, h, start, scheme, step_rule(f, h, start, scheme))
        )

    def plain() -> Iteration:
        if h.separable is not None:
            return QuasiNewton(f, h.separable, settings)
        return ProximalNewton(f, h, settings)

    rounds = _structured_rounds(problem, settings) if h.shows_faces else None
    return plain() if rounds is None else _Rounds(rounds, plain)


def _structured_rounds(problem: Problem, settings: Settings) -> Begin | None:
    f, h, gtol = problem.smooth, problem.term, settings.gtol
    scheme = replace(settings.scheme, step=None) if settings.scheme.step else settings.scheme
    if (quadratic := f.quadratic) is not None:
        return partial(quadratic_rounds, quadratic, h, scheme=scheme, gtol=gtol)
    if (regression := f.regression) is None:
        return None
    if regression.width > 1 and h.separable is not None and regression.can_form_gram:
        return partial(side_by_side_rounds, regression, h.separable)
    return partial(working_set_rounds, regression, h, scheme=scheme, gtol=gtol)
