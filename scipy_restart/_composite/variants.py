"""The two composites that differ from a penalty of A x: a mere shift, and a set."""

import math
from typing import Any

import numpy as np

from .._core.separable import Separable
from .._core.term import SHORTEST_STEP, Scalable, Term
from .._core.vectors import Array, largest
from .._terms.dual import Transform
from .._terms.public import SLACK
from .._terms.transformed import MOST_DUAL_STEPS, Iterated, Transformed

FEASIBLE_GAP = 1e-13  # of the prox's value; what is left of a violation must be worth no more
REMOTE = 1e30  # no bounded side of a domain lies so far out


class Shifted(Scalable):
    """term(x - b), where the term holds the bounds less b."""

    def __init__(self, term: Term, b: Array, box: Separable) -> None:
        self.term, self.b, self.box, self.prox_cost = term, b, box, term.prox_cost

    def value(self, x: Array) -> float:
        return self.term.value(x - self.b)

    def metric(self, scale: Array) -> Array:
        return self.term.metric(scale)

    def unblocked(self, move: Array) -> Array:
        return self.term.unblocked(move)

    def prox(self, v: Array, step: Any) -> Array:
        b, lower, upper = self.b, self.box.lower, self.box.upper
        z = self.term.prox(v - b, step)
        if not self.box.has_box:
            return z + b
        x = np.where(z >= upper - b, upper, z + b)
        return self.box.clip(np.where(z <= lower - b, lower, x))


class Restricted(Transformed):
    """A term that is infinite somewhere. A rough prox would be outside, so each is solved fully."""

    def _value(self, x: Array) -> float:
        z = self.image(x)
        inside = self.g.nearest(z.copy())
        size = math.sqrt(self.A.norm2) * largest(x) + largest(z)
        size = max(size, math.sqrt(self.A.norm2) * largest(self.v)) if self.p is not None else size
        return self.g.term.value(inside) if largest(z - inside) <= SLACK * size else math.inf

    def prox(self, v: Array, step: Any) -> Array:
        if np.max(step) > SHORTEST_STEP:
            return self._solve(v, step, self._is_enough, MOST_DUAL_STEPS)
        if self._value(self.box.clip(v.copy())) < math.inf:
            return self.box.clip(v)
        # Any point of the domain will do, and the multiplier of so short a step would be absurd.
        x = self._solve(v, 1.0, self._is_enough, MOST_DUAL_STEPS)
        if self.value(x) == math.inf:
            raise ValueError(
                "No x was found at which A x - b lies in the set of the `prox` term, within "
                "`bounds`. Check that there is one, or state the set as `constraints`."
            )
        return x

    def prox_for_step(self, v: Array, step: Any, y: Array) -> Array:
        return self.prox(v, step)

    def _is_enough(self, x: Array) -> float:
        goal = FEASIBLE_GAP * (self.value(x) + self._half(x - self.v)) + self._rounding(x)
        return goal if goal < math.inf else 0.0


class IteratedSet(Restricted, Iterated):
    def is_too_rough(self) -> bool:
        return False


def kind_of(A: Transform, box: Separable, is_set: bool) -> type[Transformed]:
    if A.is_tight and not box.has_box:
        return Restricted if is_set else Transformed
    return IteratedSet if is_set else Iterated


def is_restricted(term: Term, size: int) -> bool:
    """Tell whether the term is infinite somewhere: if so, one of two far corners is outside."""
    corners = np.full(size, REMOTE), np.full(size, -REMOTE)
    return not all(np.allclose(term.prox(v.copy(), SHORTEST_STEP), v) for v in corners)
