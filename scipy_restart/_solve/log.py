"""What is kept of a run, and who is told: counts, history, progress and the callback."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.arrays import copy
from .._core.outcome import Halt, Outcome
from .._core.problem import Evidence, Iterate, Problem, Secants, Settings
from .._core.smooth import Convex, Point
from .._core.term import Valueless
from .._core.vectors import Array, kept_pairs, largest
from .._stopping.limit import NOISES
from .progress import Progress

COLUMNS = {
    "nit": int,
    "fun": float,
    "optimality": float,
    "step": float,
    "restart": bool,
    "polish": bool,
    "nfev": int,
}


class Record:
    """Takes in each iterate. Nothing here feeds back into the iteration."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.nit = self.nrestart = self.npolish = 0
        self.step = settings.scheme.step or 1.0
        self.last = self.best = problem.start
        self.least = math.inf
        # What the run has learnt of the curvature: a model, the latest test, or just some points.
        self.model: Secants | None = None
        self.measured = 0, Evidence(math.inf)  # with its iteration
        self.trace = deque([problem.start], kept_pairs(problem.size) * problem.has_inverse)
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=self.trace.maxlen)  # from tests
        self.table: list[tuple[Any, ...]] = []
        self.allvecs = [problem.layout.unpack(copy(problem.start.x))] * settings.return_all
        self.progress = Progress() if settings.disp else None

    def watch(self) -> None:
        """Keep the best point from now on: of all that are evaluated, unless a scheme is named."""
        self.least = self.problem.objective(self.problem.start)
        self.problem.smooth.show_to(self._witness)

    def _witness(self, point: Point) -> None:
        h = self.problem.term
        assert point.f is not None
        # The terms that admit such points are never negative.
        if not -math.inf < point.f < self.least:
            return
        if h is self.problem.box:  # f is called nowhere else, and is the whole objective
            self.best, self.least = point, point.f
        elif h.admits(point.x):
            self.offer(point)

    def settle_on(self, point: Point) -> None:
        self.last = self.best = point
        self.least = self.problem.objective(point)

    @property
    def is_spent(self) -> bool:
        """Whether the limits allow no further iteration."""
        return self.nit + 1 > self.settings.maxiter or self.npolish + 1 > self.settings.maxpolish

    def at_best_if_last(self, iterate: Iterate) -> Iterate:
        """Let the last iteration that the limit allows end on the best point of the run."""
        if self.nit + 2 <= self.settings.maxiter or self.problem.rows is not None:
            return iterate
        if not self.is_beaten(self.problem.objective(iterate.point)):
            return iterate
        return iterate._replace(point=self.best)

    def offer(self, point: Point) -> None:
        """Keep a point of the term's domain, if it is the best so far."""
        if -math.inf < (value := self.problem.feasible_objective(point)) < self.least:
            # A plain function's budget may not allow for its gradient again.
            self.best = (
                self.problem.keepsake(point) if isinstance(self.problem.smooth, Convex) else point
            )
            self.least = value

    def has_lower(self, value: float) -> bool:
        """Tell whether a point below this value has been seen, and may be moved to."""
        return (
            self.least < value
            and not isinstance(self.problem.term, Valueless)
            and not self.settings.is_named
        )

    def final_point(self, outcome: Outcome) -> Point:
        """Return the last iterate, unless the start or a point that was seen is better."""
        problem = self.problem
        try:
            value = problem.objective(self.last)
        except Halt:
            return self.best
        if isinstance(problem.term, Valueless) and outcome is not Outcome.DIVERGED:
            return self.last if math.isfinite(value) else self.best
        if outcome in (Outcome.GTOL, Outcome.FTOL):  # they speak of that very point
            return self.last
        if not -math.inf < value <= problem.objective(problem.start):
            return self.best
        if outcome.status == 0 or outcome in (Outcome.MAXITER, Outcome.CALLBACK):
            return self.last  # the one that the callback has seen
        return self.best if self.is_beaten(value) else self.last

    def is_beaten(self, value: float) -> bool:
        return self.has_lower(value - NOISES * self.problem.smooth.noise(value))

    def add(self, iterate: Iterate) -> Outcome | None:
        """Count and report an iterate; return an outcome if the callback ends the run."""
        problem, settings, point = self.problem, self.settings, iterate.point
        shown = self.progress is not None and self.progress.is_due(self.nit + 1)
        # Evaluated first: if that exhausts the budget, the iterate is not half recorded.
        value = problem.objective(point) if shown or settings.history else np.nan
        self.nit += 1
        self.nrestart += iterate.restarted
        self.npolish += iterate.polished
        self.last, self.step, self.model = point, iterate.step, iterate.model
        if not (isinstance(problem.smooth, Convex) or (iterate.model and iterate.model.is_dense)):
            self.trace.append(iterate.evaluated)
        if point is iterate.evaluated and point is not self.best:
            self.offer(point)

        if settings.history:
            news = largest(iterate.residual), iterate.step, iterate.restarted, iterate.polished
            self.table.append((self.nit, value, *news, problem.smooth.nfev))
        if shown and self.progress is not None:
            self.progress.show(self.nit, value, iterate, self.nrestart, self.npolish)
        if settings.return_all:
            self.allvecs.append(problem.layout.unpack(copy(point.x)))
        if settings.callback is not None:
            x = problem.layout.unpack(copy(point.x))
            if settings.callback(x, lambda: problem.objective(point)):
                return Outcome.CALLBACK
        return None

    def finish(self, result: OptimizeResult) -> None:
        """Attach what was asked for, and print the ending."""
        if self.settings.history:
            result["history"] = {
                name: np.array([row[i] for row in self.table], kind)
                for i, (name, kind) in enumerate(COLUMNS.items())
            }
        if self.settings.return_all:
            result["allvecs"] = self.allvecs
        if self.progress is not None:
            self.progress.finish(result)
