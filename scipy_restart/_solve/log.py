"""The log of a run: its counts, its history and its best point, and who is told of them."""

import math
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.arrays import Array, copy
from .._core.iterate import Evidence, Iterate, Secants
from .._core.outcome import Halt, Outcome
from .._core.plan import Plan
from .._core.problem import Problem
from .._core.separable import Separable
from .._core.smooth import BuiltIn, Differenced, Point
from .._core.term import Valueless
from .._core.vectors import Pair, largest
from .._stopping.limit import NOISES
from .._stopping.verdicts import Findings, Stop, kept_best

COLUMNS = {
    "nit": int,
    "fun": float,
    "optimality": float,
    "step": float,
    "restart": bool,
    "polish": bool,
    "nfev": int,
}
LEFT_START = 3  # iterations, after which a run hardly ever goes back there


class Log:
    """Takes in iterates and findings. The test reads the counts and the best point back.

    That is the lowest of all that were evaluated; under constraints, of the feasible iterates.
    """

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan = problem, plan
        self.settings = settings = plan.settings
        self.nit = self.nrestart = self.npolish = 0
        self.step, self.remark = settings.scheme.step or 1.0, ""
        self.last = self.best = start = problem.start
        # For `hess_inv`: a model, the latest test and its iteration, or just points and products.
        self.model: Secants | None = None
        self.measured: tuple[int, Evidence] | None = None
        self.trace = deque([start], plan.kept_pairs)
        self.pairs: deque[Pair] = deque(maxlen=plan.kept_pairs)
        self.table: list[tuple[Any, ...]] = []
        self.allvecs = [self._shown(start)] if settings.return_all else []
        self.progress = Progress(plan) if settings.disp else None
        self.is_watched = settings.history or settings.disp or settings.return_all
        self.is_moved_by_f = problem.rows is None and isinstance(problem.term, Separable)
        self.least = problem.feasible_objective(start)
        if problem.rows is None:
            problem.smooth.show_to(self._witness)

    @property
    def room(self) -> float:
        """The iterations that the limits still allow."""
        return min(self.settings.maxiter - self.nit, self.settings.maxpolish - self.npolish)

    def add(self, iterate: Iterate) -> Iterate:
        """Count an iterate, and return it. The last that the limit allows is at the best point."""
        is_last = self.nit + 2 > self.settings.maxiter and self.problem.rows is None
        if is_last and self._is_beaten(self.problem.objective(iterate.point)):
            iterate = iterate._replace(point=self.best)
        self._count(iterate)
        return iterate

    def take(self, found: Findings) -> None:
        self.best, self.least = found.best, found.least
        self.pairs += found.pairs
        if found.measured is not None:
            self.measured = self.nit, found.measured
        if found.step is not None:
            self._count(found.step)

    def offer(self, point: Point) -> None:
        """Keep a point of the term's domain, if it is the best so far."""
        if -math.inf < (value := self.problem.feasible_objective(point)) < self.least:
            self.best, self.least = kept_best(self.problem, self.plan, point), value

    def settle(self, stop: Stop) -> None:
        self.remark = stop.remark
        if stop.at is not None:
            self.last = self.best = stop.at
            self.least = self.problem.objective(stop.at)

    def go_back(self) -> None:
        self.last = self.best

    def end_near(self, point: Point) -> None:
        """Take in where a run under constraints had got to, between two iterates."""
        if math.isfinite(self.problem.objective(point)):
            self.offer(point)
            self.last = point

    def final_point(self, outcome: Outcome) -> Point:
        """Return the last iterate, unless the start or a point that was seen is better."""
        problem = self.problem
        if problem.rows is not None:
            speaks_of_last = outcome.status == 0 or outcome is Outcome.UNBOUNDED
            return self.best if self.least < math.inf and not speaks_of_last else self.last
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
        return self.best if self._is_beaten(value) else self.last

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

    def _witness(self, point: Point) -> None:
        assert point.f is not None
        # The terms that admit such points are never negative.
        if not -math.inf < point.f < self.least:
            return
        if (h := self.problem.term) is self.problem.box:  # f is the whole objective, and inside
            self.best, self.least = point, point.f
        elif h.admits(point.x):
            self.offer(point)

    def _is_beaten(self, value: float) -> bool:
        noise = NOISES * self.problem.smooth.noise(value)
        return self.plan.may_go_back and self.least < value - noise

    def _count(self, iterate: Iterate) -> None:
        """Raises Halt if the callback ends the run."""
        problem, point, model = self.problem, iterate.point, iterate.model
        # Evaluated first: if that exhausts the budget, the iterate is not half recorded.
        value = self._shown_value(point) if self.is_watched and self._needs_value() else math.nan
        self._widen_region(iterate.evaluated)
        self.nit += 1
        self.nrestart += iterate.restarted
        self.npolish += iterate.polished
        self.last, self.step, self.model = point, iterate.step, model
        if not ((model and model.is_dense) or isinstance(problem.smooth, BuiltIn)):
            self.trace.append(iterate.evaluated)
        if point is iterate.evaluated and point is not self.best:
            self.offer(point)
        if self.nit == LEFT_START and self.plan.is_long and problem.rows is None:
            problem.start.drop_gradient()
        if self.is_watched:
            self._report(iterate, value)
        stops = self.settings.callback
        if stops and stops(self._shown(point), partial(self._shown_value, point, value)):
            raise Halt(Outcome.CALLBACK)

    def _widen_region(self, point: Point) -> None:
        """A variable that only f could move has not really moved, unless f slopes in it."""
        f, first = self.problem.smooth, self.problem.start.f
        if self.is_moved_by_f and point.f is not None and first is not None:
            rounding = f.precision * min(abs(point.f), abs(first - point.f))
            least = f.noise(point.f) if isinstance(f, Differenced) else rounding
            f.region.follow(point.x, point.g, least)
        else:
            f.region.follow(point.x)

    def _needs_value(self) -> bool:
        return self.settings.history or (self.settings.disp and Progress.is_due(self.nit + 1))

    def _report(self, iterate: Iterate, value: float) -> None:
        if self.settings.history:
            news = largest(iterate.residual), iterate.step, iterate.restarted, iterate.polished
            self.table.append((self.nit, value, *news, self.problem.smooth.counts["nfev"]))
        if self.progress is not None and Progress.is_due(self.nit):
            self.progress.show(self.nit, value, iterate, self.nrestart, self.npolish)
        if self.settings.return_all:
            self.allvecs.append(self._shown(iterate.point))

    def _shown_value(self, point: Point, known: float = math.nan) -> float:
        f, h = self.problem.smooth, self.problem.term
        return f.shown_value(point) + h.value(point.x) if math.isnan(known) else known

    def _shown(self, point: Point) -> Array:
        return self.problem.layout.place(copy(point.x))


class Progress:
    """Plain lines, for any kind of output: iterations 1 to 10, 20, 30 ... 100, 200, and the end."""

    def __init__(self, plan: Plan) -> None:
        self.nrestart = self.npolish = 0
        print(plan)
        print(f"{'iter':>7} {'objective':>17} {'optimality':>11} {'step':>9}  since last line")

    @staticmethod
    def is_due(nit: int) -> bool:
        return len(str(nit).rstrip("0")) == 1

    def show(self, nit: int, value: float, iterate: Iterate, nrestart: int, npolish: int) -> None:
        counts = {"restart": nrestart - self.nrestart, "polish": npolish - self.npolish}
        self.nrestart, self.npolish = nrestart, npolish
        marks = [name if k == 1 else f"{name} x{k}" for name, k in counts.items() if k]
        line = f"{nit:7d} {value:17.10e} {largest(iterate.residual):11.2e} {iterate.step:9.2e}"
        print(f"{line}  {', '.join(marks)}".rstrip(), flush=True)

    @staticmethod
    def finish(result: OptimizeResult) -> None:
        print(
            f"{result.nit} iterations ({result.nrestart} restarts, {result.npolish} polish steps), "
            f"{result.nfev} evaluations, objective {result.fun:.10e}\n{result.message}",
            flush=True,
        )
