"""The subproblem of a proximal Newton method: as a whole, by active sets, or else by ADMM."""

import numpy as np

from .._core.deadline import halt_if_late
from .._core.settings import GREEDY
from .._core.term import Faced, InexactProx, ModelSolver, OfTransform, Term
from .._core.vectors import Array, inner
from .._matrices.hessian import DenseHessian
from .._matrices.kkt import CompactHessian
from .active_set import ActiveSetNewton
from .admm import ADMM, ADMM_STEPS, Solution
from .priced import PricedSolver

QP_STEPS = 100  # of the loop, that a small one costs
ROUNDS_ON_FACES = 15  # of momentum and Newton, before ADMM gets its turn
INEXACT = 1e-2  # the share of a step's gain that may be left in the model
MOST_ADMM_LOOKS = 120
FACTORED = 60  # variables at which a dense decomposition costs as much as two plain steps


class SubproblemSolver:
    """For models g . d + d'Bd / 2 + h(x + d), where inv(B) = R'R."""

    def __init__(self, h: Term) -> None:
        self.h, self.admm = h, ADMM(h)
        self.whole: ModelSolver | None = None  # which does without a rough prox
        if isinstance(h, InexactProx):
            rows = h.priced_rows if isinstance(h, OfTransform) else None
            self.whole = PricedSolver(rows, h.accuracy, QP_STEPS) if rows else h.envelope_solver()
        self.work = 0.0  # in evaluations of a cheap f

    def spent(self) -> float:
        """Return the work since the last call."""
        work, self.work = self.work, 0.0
        return work

    def solve(self, R: Array, x: Array, g: Array, goal: float, budget: float) -> Solution:
        """Work until the excess is below `goal` or a small share of the gain, within the budget."""
        decomposition, budget = 2 * (x.size / FACTORED) ** 2.5, self.work + budget
        self.work += 2 + decomposition
        if self.whole is not None:
            return self._as_a_whole(self.whole, R, x, g)
        found = self._on_faces(R, x, g, goal, budget)
        if found is not None and (_is_enough(found, goal) or self.work > budget):
            return found
        self.work += 3 * decomposition
        for looks, other in enumerate(self.admm.solutions(R, x, g)):
            self.work += ADMM_STEPS * self.h.prox_cost / 2
            if _is_enough(other, goal) or self.work > budget or looks == MOST_ADMM_LOOKS:
                break
        return other if found is None or other.excess < found.excess else found

    def _as_a_whole(self, solver: ModelSolver, R: Array, x: Array, g: Array) -> Solution:
        assert isinstance(self.h, InexactProx)
        root = np.linalg.inv(R)
        found = solver.solve(CompactHessian(np.ones(x.size), root @ root.T), x, g)
        self.work += solver.work
        halt_if_late()
        if not self.h.value(end := self.h.as_output(found.x)) < np.inf:
            return Solution(x, 0.0, np.inf)
        move = (end - x) @ root
        return Solution(
            end, inner(move, move), found.error, found.plane(self.h, end, g + root @ move)
        )

    def _on_faces(
        self, R: Array, x: Array, g: Array, goal: float, budget: float
    ) -> Solution | None:
        if not isinstance(self.h, Faced):
            return None
        root = np.linalg.inv(R)
        solver = ActiveSetNewton(DenseHessian(root @ root.T), self.h, x, g, GREEDY)
        for _ in range(ROUNDS_ON_FACES):
            before = solver.x
            solver.advance(0.0)
            move = (solver.x - x) @ root
            slopes = R @ solver.h.residual(solver.x, solver.g, solver.metric)
            found = Solution(solver.x, float(move.dot(move)), float(slopes.dot(slopes)) / 2)
            if solver.x is before or _is_enough(found, goal) or self.work + solver.work > budget:
                break
        self.work += solver.work
        return found


def _is_enough(found: Solution, goal: float) -> bool:
    return found.excess <= max(goal, INEXACT * found.curvature / 2)
