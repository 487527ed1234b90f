"""Minimise a quadratic plus a separable term: momentum finds the face, Newton finishes it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._core.outcome import Halt
from .._core.problem import Scheme
from .._core.smooth import EPS, Array, Point, Smooth, inner, largest
from .._core.term import Separable
from .._iteration import Backtracking, accelerate
from .._matrices.hessian import DenseHessian, Hessian, SparseHessian
from .._matrices.local import CALL_COST
from .face import direct_step, face_at, iterative_step

DEFAULT_REDUCTION = 1e-11  # of the residual, aimed at when there is no `gtol`
LOOK_EVERY = 4  # momentum steps
MAX_MOMENTUM_STEPS = 40
MAX_CG_STEPS = 200


class _ScaledModel(Smooth):
    """The quadratic in z = x / unit, where its diagonal is 1."""

    def __init__(self, H: Hessian, unit: Array, start: Point) -> None:
        super().__init__()
        self.H, self.unit, self.start = H, unit, start
        # A quadratic's gradients tell the step rule all that its values could.
        self.roughness = math.inf

    def value(self, point: Point) -> float:
        return 0.0

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            move = point.x - self.start.x
            move *= self.unit
            point.g = self.H.dot(move)
            point.g *= self.unit
            point.g += self.start.g
        return point.g


class QuadraticDescent:
    """Improves x, at which the quadratic with Hessian H has the gradient g.

    Errors and goals are infinity norms of the residual in the units where H has diagonal 1.
    """

    def __init__(self, H: Hessian, h: Separable, x: Array, g: Array, scheme: Scheme) -> None:
        self.ridge = h.ridge
        if h.has_ridge:
            H, h = H.plus_diagonal(h.ridge), Separable(h.weight, 0.0, h.lower, h.upper)
        self.H, self.h = H, h
        self.unit = H.diagonal**-0.5
        self.scaled_term = h.rescaled(self.unit)
        self.scheme = replace(scheme, step=None)
        self.step = 0.5
        self.newton_count = 0
        self.step_cost = H.product_cost + 25 * CALL_COST + 80 * x.size
        self.restarted = self.polished = False
        self.place(x, g)

    def place(self, x: Array, g: Array) -> None:
        self.x, self.g = x, g + self.ridge * x
        self.error = self._error()

    @property
    def rounding(self) -> float:
        """The error that rounding x alone would cause."""
        z = self.x / self.unit
        # Errors add up along a full row.
        return (
            4 * EPS * (largest(z) if isinstance(self.H, SparseHessian) else math.sqrt(inner(z, z)))
        )

    def advance(self, goal: float) -> None:
        """Do one round. The objective does not rise."""
        self.restarted = self.polished = False
        goal = max(goal, self.rounding)
        if self.error > goal:
            self._momentum(goal)
        if self.error > goal:
            self._newton(goal)

    def _error(self) -> float:
        return largest(self.h.residual(self.x, self.g) * self.unit)

    def move_to(self, x: Array) -> bool:
        """Move if the objective falls; the change is computed without cancellation."""
        move = x - self.x
        change = self.H.dot(move)
        rise = inner(move, self.g + change / 2)
        if self.h.has_weight:
            rise += (self.h.weight * (np.abs(x) - np.abs(self.x))).sum()
        if not rise < 0:
            return False
        self.x, self.g = x, self.g + change
        self.error = self._error()
        return True

    def _momentum(self, goal: float) -> None:
        """Take momentum steps until a Newton step is the better buy."""
        h, unit = self.scaled_term, self.unit
        start = Point(self.x / unit, 0.0, self.g * unit)
        f = _ScaledModel(self.H, unit, start)
        steps = Backtracking(f, self.step)
        z, held, previous = start.x, h.held(start.x), self.error
        try:
            for k, iterate in enumerate(accelerate(f, h, start, self.scheme, steps), 1):
                z = iterate.point.x
                self.restarted |= iterate.restarted
                if k % LOOK_EVERY:
                    continue
                error, was_held, held = largest(iterate.residual), held, h.held(z)
                if error <= goal:
                    break
                free_count = z.size - int(np.count_nonzero(held))
                newton_steps = self.H.factor_cost(free_count) / self.step_cost
                rate = math.log(previous / error) / k
                if (
                    math.log(error / (goal or EPS * error)) < rate * min(newton_steps, 30)
                    and k < 400
                ):
                    continue
                changes = np.count_nonzero(held != was_held)
                if not changes or k >= min(2 * newton_steps + 8, MAX_MOMENTUM_STEPS):
                    break
        except Halt:  # the steps are lost in rounding
            pass
        self.step = min(steps.step, 1.0)
        x = z * unit
        if h.has_box:  # bounds must survive the change of units exactly
            x = np.where(z <= h.lower, self.h.lower, np.where(z >= h.upper, self.h.upper, x))
        self.move_to(self.h.clip(x))

    def _newton(self, goal: float) -> None:
        face = face_at(self.h, self.x, self.g)
        size = face.free.size
        if not size:
            return
        cost = self.H.factor_cost(size)
        if cost < math.inf:
            # A solve costs far less than a dense factor, but not than a banded one.
            patient = 100 if self.newton_count < 4 else 1000
            max_holds = min(size, patient) if isinstance(self.H, DenseHessian) else 8
            self.newton_count += 1
            found = direct_step(self.H, face, self.x[face.free], max_holds)
        else:
            found = iterative_step(self.H, face, self.x[face.free], goal / 2, MAX_CG_STEPS)
        if found is not None:
            x = self.x.copy()
            x[face.free] = found
            self.polished = self.move_to(x)
