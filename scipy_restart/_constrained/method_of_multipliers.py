"""The method of multipliers (Hestenes; Powell) around the paper's loop.

Each round minimises f + h + y'c + penalty |c|^2 / 2 in x, where c is the violation, and then adds
penalty * c to the multipliers y. The penalty grows while the violation falls slowly. See Nocedal
and Wright, Numerical Optimization, sections 17.3 and 17.4.

It serves named schemes and terms that are not separable.
"""

import math
from dataclasses import replace
from typing import Any

from .._core.arrays import Array
from .._core.iterate import Iterate, Iterates
from .._core.outcome import Halt, Outcome
from .._core.plan import Memory, make_plan
from .._core.problem import Problem
from .._core.smooth import Point
from .._core.vectors import largest
from .._matrices.jacobians import row_norms
from .._secants.bfgs import BFGS
from .._solve.log import Log
from .conditions import Conditions
from .curvature import first_scales
from .lagrangian import augmented
from .restoration import Restoration

# Of the penalty at first, over f's curvature across each constraint: for momentum, which a high
# one slows down, and for steps on a model.
FIRST_PENALTY = 10.0, 1e3
PENALTY_GROWTH = 10.0
FAST = 0.03  # the fall of the violation in one round, at which the penalty is high enough
MOST_GROWTHS = 14
ROUND_STEPS = 200, 100_000  # of the loop in one round: for each of `maxiter`, and at most


def multiplier_rounds(conditions: Conditions, restoration: Restoration) -> Iterates:
    """Yield the end of each round, until one takes too many steps."""
    problem, rows, plan = conditions.problem, conditions.rows, conditions.plan
    point = problem.start
    scale = first_scales(problem.smooth, rows, problem.box, point, plan)
    norms = row_norms(rows.jacobian(point), scale)
    norms += norms == 0
    solver = _InnerSolver(conditions, restoration, scale)
    penalty, previous, growths, slow = FIRST_PENALTY[solver.has_model] / norms**2, math.inf, 0, 0
    while growths <= MOST_GROWTHS:
        end, outcome, step = solver.solve(point, penalty)
        if outcome is Outcome.UNBOUNDED:
            if rows.is_feasible(end):
                raise Halt(outcome)
            penalty, growths = penalty * PENALTY_GROWTH**3, growths + 3
            continue
        point = end
        limit = conditions.negligible(point)
        is_settled = rows.is_feasible(point) and rows.slack_value(point) <= limit
        left = rows.slack_value(point) if is_settled and outcome.status == 0 else math.inf
        residual = problem.residual(point, step)
        yield Iterate(point, point, residual, step, polished=plan.settings.polish, left=left)
        if outcome is Outcome.MAXITER or (is_settled and outcome.status and growths and not slow):
            raise Halt(outcome)
        error = largest(rows.distance(point) / norms)
        slow = slow + 1 if error > previous / 2 else 0
        if slow > 2 and not rows.is_feasible(point):
            point, slow = (yield from restoration.restored(point, scale)), 0
        if not error < FAST * previous:
            penalty, growths = penalty * PENALTY_GROWTH, growths + 1
        previous = error


class _InnerSolver:
    """The unconstrained solver with its own test, and a model that lasts from round to round."""

    def __init__(self, conditions: Conditions, restoration: Restoration, scale: Array) -> None:
        self.restoration = restoration
        self.problem, self.rows, plan = conditions.problem, conditions.rows, conditions.plan
        settings = plan.settings.quiet(min(ROUND_STEPS[0] * plan.settings.maxiter, ROUND_STEPS[1]))
        # A fixed step suits f, and not f plus the penalty.
        self.settings = replace(settings, scheme=replace(settings.scheme, step=None))
        self.has_model = settings.polish and plan.memory is Memory.FULL
        # So high a penalty slows the loop for sure.
        keeps_model = self.has_model and not settings.is_named
        self.model: Any = BFGS(scale.size, scale) if keeps_model else None

    def solve(self, point: Point, penalty: Array) -> tuple[Point, Outcome, float]:
        """Return the end with its new multipliers, how the solve ended, and its last step."""
        L = augmented(self.problem, self.rows, point, penalty)
        inner = Problem(L, self.problem.term, L.over(point), self.problem.layout)
        log = Log(inner, make_plan(inner, self.settings))
        outcome = self.restoration.solve(log, self.model)
        end = L.under(over := log.final_point(outcome))
        end.plane = over.plane
        if outcome is not Outcome.UNBOUNDED:
            self.model = self.model and (log.model or self.model)
            self.rows.press(end, L.added(end)[1])
            self.rows.note(end)
        return end, outcome, log.step
