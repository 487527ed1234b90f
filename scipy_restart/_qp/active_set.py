"""Gradient projection with Newton steps (Moré and Toraldo, 1991), for g'd + d'Hd / 2 + h(x + d).

The paper's loop finds the face, and Newton steps finish on it.
"""

import math

import numpy as np

from .._core.arrays import some
from .._core.deadline import halt_if_late, is_late
from .._core.outcome import Halt
from .._core.separable import Zero
from .._core.settings import Scheme
from .._core.smooth import Noise, Point, Smooth
from .._core.term import Curved, Faced
from .._core.vectors import EPS, ROUNDINGS, Array, inner, largest
from .._matrices.hessian import Hessian
from .._matrices.local import CALL_COST
from .._momentum.loop import accelerate
from .._momentum.steps import Backtracking
from .face_newton import newton_step

DEFAULT_REDUCTION = 1e-11  # of the residual, aimed at when there is no `gtol`
CHEAP_STEP = 50 * CALL_COST  # a step of the loop on a cheap f
LOOK_EVERY = 4  # momentum steps
MAX_MOMENTUM_STEPS = 40  # in a round, unless they are on course to finish
MAX_STEPS_ON_COURSE = 400
CG_STEPS = 30  # what a Newton step without a factor is taken to cost
CURVED_STEPS = 3
CHEAP_NEWTON = 2.5  # momentum steps; a factor that costs no more goes first
PATIENT_AFTER = 4  # Newton steps; then a face that is hard to find is worth a longer walk


class _Quadratic(Smooth):
    def __init__(self, H: Hessian, start: Point) -> None:
        super().__init__()
        self.H, self.start = H, start
        # A quadratic's gradients tell the step rule all that its values could.
        self.assume(Noise(math.inf))

    def value(self, point: Point) -> float:
        return 0.0

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            point.g = self.H.dot(point.x - self.start.x)
            point.g += self.start.g
        return point.g


class ActiveSetNewton:
    """Improves x, at which the quadratic with Hessian H has the gradient g.

    Errors and goals are infinity norms of the residual in the scaling where H has diagonal 1.
    """

    def __init__(
        self, H: Hessian, h: Faced, x: Array, g: Array, scheme: Scheme, step: float = 0.5
    ) -> None:
        self.ridge = h.ridge if some(h.ridge) else None
        self.H, self.h = H if self.ridge is None else H.plus_diagonal(h.ridge), h.without_ridge()
        self.is_flat = not isinstance(h, Curved)  # on its faces
        self.scale = self.H.diagonal**-0.5
        self.metric = self.scale**2
        self.prox_scale = h.metric(self.scale)
        self.scheme = scheme
        self.step = step  # in that scaling
        self.newton_count = 0
        self.work = 0.0  # in evaluations of a cheap f
        self.step_cost = H.product_cost + 25 * CALL_COST * h.prox_cost + 80 * x.size
        self.restarted = self.polished = False
        self.place(x, g)

    def place(self, x: Array, g: Array) -> None:
        self.x, self.g = x, g if self.ridge is None else g + self.ridge * x
        self.residual, self.error = self._residual(self.x, self.g)

    @property
    def news(self) -> tuple[float, bool, bool]:
        """A gradient step that is safe in the user's units, `restarted` and `polished`."""
        shortest = self.prox_scale[self.prox_scale.argmin()]
        return self.step * float(shortest**2), self.restarted, self.polished

    @property
    def rounding(self) -> float:
        """The error that rounding x alone would cause."""
        z = self.x / self.scale
        # Errors add up along a full row.
        return 4 * EPS * (largest(z) if self.H.has_short_rows else math.sqrt(inner(z, z)))

    def finish(self, goal: float, rounds: int) -> None:
        """Do rounds until the goal is met. `restarted` and `polished` then speak of them all."""
        restarted = polished = False
        for _ in range(rounds):
            x = self.x
            self.advance(goal)
            restarted, polished = restarted or self.restarted, polished or self.polished
            if self.x is x or self.error <= goal:
                break
        self.restarted, self.polished = restarted, polished

    def advance(self, goal: float) -> None:
        """Do one round. The objective does not rise."""
        halt_if_late()
        self.restarted = self.polished = False
        goal, h = max(goal, self.rounding), self.h
        is_cheap = self.is_flat and self._newton_cost(self.x.size) <= CHEAP_NEWTON
        if self.error > goal and (is_cheap or isinstance(h, Zero)):
            self._newton(goal)
        if self.error > goal and not self.polished:
            self._momentum(goal)
            if self.error > goal:
                self._newton(goal)

    def move_to(self, x: Array) -> bool:
        """Move if the objective falls, or if the error does where rounding hides the fall."""
        move = x - self.x
        change = self.H.dot(move)
        rise, doubt = self.h.rise(self.x, x, self.g)
        rise += inner(move, change) / 2
        if not rise < doubt * ROUNDINGS * EPS:
            return False
        g = self.g + change
        residual, error = self._residual(x, g)
        if not (rise < -doubt * ROUNDINGS * EPS or error < self.error):
            return False
        self.x, self.g, self.residual, self.error = x, g, residual, error
        return True

    def _residual(self, x: Array, g: Array) -> tuple[Array, float]:
        residual = self.h.residual(x, g, self.metric)
        return residual, largest(residual * self.scale)

    def _newton_cost(self, size: int) -> float:
        """Return the cost of a factor, in momentum steps."""
        return self.H.factor_cost(size) / self.step_cost

    def _momentum(self, goal: float) -> None:
        """Take momentum steps until a Newton step is the better buy."""
        h, start = self.h, Point(self.x, 0.0, self.g)
        f = _Quadratic(self.H, start)
        steps = Backtracking(f, self.step, scale=self.prox_scale)
        x, active = start.x, h.active(start.x)
        try:
            for k, iterate in enumerate(accelerate(f, h, start, self.scheme, steps), 1):
                x, self.work = iterate.point.x, self.work + self.step_cost / CHEAP_STEP
                self.restarted |= iterate.restarted
                if k % LOOK_EVERY:
                    continue
                error = largest(iterate.residual * self.scale)
                was_active, active = active, h.active(x)
                if not error > goal or is_late():
                    break
                newton_steps = self._newton_cost(x.size - int(np.count_nonzero(active)))
                rate = math.log(self.error / error) / k
                needed = math.log(error / (goal or EPS * error))
                # On a curved face Newton's method needs several steps.
                budget = min(newton_steps, CG_STEPS) * (1 if self.is_flat else CURVED_STEPS)
                if needed < rate * budget and k < MAX_STEPS_ON_COURSE:
                    continue
                is_ripe = self.is_flat or k >= min(newton_steps, CG_STEPS / 2)
                is_settled = is_ripe and np.array_equal(active, was_active)
                if is_settled or k >= min(2 * newton_steps + 8, MAX_MOMENTUM_STEPS):
                    break
        except Halt:  # the steps are lost in rounding
            pass
        self.step = min(steps.step, 1.0)
        self.move_to(x)

    def _newton(self, goal: float) -> None:
        face = self.h.face(self.x, self.g, self.metric)
        if not face.free.size:
            return
        self.newton_count += 1
        steps = min(self._newton_cost(face.free.size), CG_STEPS) + 5
        self.work += steps * self.step_cost / CHEAP_STEP
        is_patient = self.newton_count > PATIENT_AFTER
        for values in newton_step(self.H, face, self.x[face.free], goal / 2, is_patient):
            x = self.x.copy()
            x[face.free] = values if face.retract is None else face.retract(values)
            if self.move_to(x):
                self.polished = True
                return
