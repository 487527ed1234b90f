"""Iterators that often beat the paper's loop, and which of them a problem gets."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from .._core.problem import Iterate, Problem, Settings
from .._core.separable import Separable
from .._core.smooth import Entries, Point
from .._core.term import Faced, Scalable
from .._core.vectors import PIECE
from .._objectives.quadratic import StoredQuadratic
from .._objectives.regression import RegressionOracle
from .._objectives.stored_regression import StoredRegression
from .._secants.bfgs import DENSE_LIMIT
from .._solve.lead import Accelerator, Handover
from .batched_active_set import batched_rounds
from .projected_newton import quadratic_rounds
from .proximal_newton import ProximalNewton
from .quasi_newton import QuasiNewton
from .scaled_momentum import ScaledMomentum
from .working_set import working_set_rounds

Rounds = Callable[[Point], Iterator[Iterate]]


@dataclass
class _KnownCurvature(Accelerator):
    """Needs no probes, and so leads from the start."""

    rounds: Rounds

    def iterates(self, start: Handover) -> Iterator[Iterate]:
        return self.rounds(start.point)


def choose_accelerators(problem: Problem, settings: Settings) -> Iterator[Accelerator]:
    """Yield those that f and h can both support, the most promising first."""
    h = problem.term
    if not settings.polish:
        return
    if problem.layout.native is not None:  # the others hold NumPy's matrices
        if isinstance(h, Scalable) and not settings.is_named:
            yield ScaledMomentum(problem)
        return
    if isinstance(h, Faced) and (rounds := _structured_rounds(problem, settings)) is not None:
        yield _KnownCurvature(rounds)
    if _suits_momentum(problem) and not settings.is_named:
        yield ScaledMomentum(problem)
    if isinstance(h, Separable):
        yield QuasiNewton(problem, h, settings)
    elif problem.start.x.size <= DENSE_LIMIT:
        yield ProximalNewton(problem, settings)
    elif isinstance(h, Scalable) and not settings.is_named:
        yield ScaledMomentum(problem)


def _suits_momentum(problem: Problem) -> bool:
    """On a long quadratic with faces, secant pairs save fewer steps than their passes cost."""
    f, h = problem.smooth, problem.term
    is_quadratic = isinstance(f, RegressionOracle) and f.is_quadratic and not isinstance(f, Entries)
    return is_quadratic and isinstance(h, Separable) and h.has_faces and problem.size > PIECE


def _structured_rounds(problem: Problem, settings: Settings) -> Rounds | None:
    f, h, gtol = problem.smooth, problem.term, settings.gtol
    assert isinstance(h, Faced)
    scheme = replace(settings.scheme, step=None) if settings.scheme.step else settings.scheme
    if isinstance(f, StoredQuadratic):
        return partial(quadratic_rounds, f, h, scheme=scheme, gtol=gtol)
    if not isinstance(f, StoredRegression):
        return None
    if f.width > 1 and isinstance(h, Separable) and f.can_form_gram:
        return partial(batched_rounds, f, h)
    return partial(working_set_rounds, f, h, scheme=scheme, gtol=gtol)
