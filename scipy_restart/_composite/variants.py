"""The composites that differ from a penalty of A x, a mere shift and a set; and the choice."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._core.deadline import is_late
from .._core.problem import Origin
from .._core.separable import Separable, Zero
from .._core.term import SHORTEST_STEP, Scalable, Term
from .._core.vectors import Array, largest
from .._terms.dual import Conjugate, Discs, Piece
from .._terms.public import SLACK
from .._terms.transformed import MOST_DUAL_STEPS, Iterated, Transformed
from .direct import DirectProx
from .envelope import EnvelopeSolver
from .transform import Identity

FEASIBLE_GAP = 1e-13  # of the prox's value; what is left of a violation must be worth no more
FROM_ARGUMENT = 1e-13  # of v: what rounding leaves of it in a projection that is far smaller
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
        return Origin(self.b, self.box).place(self.term.prox(v - self.b, step))


class Restricted(Transformed):
    """A term that is infinite somewhere. A rough prox would be outside, so each is solved fully."""

    is_set, tolerance = True, SLACK

    def _value(self, x: Array) -> float:
        z = self.image(x)
        inside = self.g.nearest(z.copy())
        miss, share = largest(z - inside), max(SLACK, self.accuracy_of_products)
        is_inside = miss <= share * largest(z) or miss <= share * (largest(z) + self._size(x))
        if not is_inside and self.p is not None:  # at the tip of a cone, all of z is rounding
            is_inside = largest(z) <= FROM_ARGUMENT * self._size(self.v)
        return (
            self.weight * self.g.primal_value(inside) + self.own.value(x) if is_inside else math.inf
        )

    def _size(self, x: Array) -> float:
        """Random signs show that of the numbers that cancel in A x, whatever their units."""
        return max(largest(self.A.dot(x * signs)) for signs in self._signs)

    @cached_property
    def _signs(self) -> Array:
        return np.random.default_rng(0).normal(size=(2, self.n))

    def prox(self, v: Array, step: Any) -> Array:
        if np.max(step) > SHORTEST_STEP:
            return self._solve(v, step, self._is_enough, MOST_DUAL_STEPS)
        if self._value(x := self.own.prox(v.copy(), step)) < math.inf:
            return x
        # Any point of the domain will do, and the multiplier of so short a step would be absurd.
        x = self._solve(v, 1.0, self._is_enough, MOST_DUAL_STEPS)
        if self.value(x) == math.inf and not is_late():
            raise ValueError(
                "No x was found at which A x - b lies in the set of the `prox` term, within "
                "`bounds`. Check that there is one, or state the set as `constraints`."
            )
        return x

    def prox_for_step(self, v: Array, step: Any, y: Array) -> Array:
        x = self.prox(v, step)
        self.gain = self._half(x - y) * (self.output is not None)
        return x

    def _is_enough(self, x: Array) -> float:
        goal = FEASIBLE_GAP * (self.value(x) + self._half(x - self.v)) + self._rounding(x)
        return goal if goal < math.inf else 0.0


class IteratedSet(Restricted, Iterated):
    def is_too_rough(self) -> bool:
        return False


def composed(piece: Piece, own: Term, n: int, is_set: bool) -> Transformed:
    if piece.A.is_tight and isinstance(own, Zero):
        return (Restricted if is_set else Transformed)(piece, own, n)
    return (IteratedSet if is_set else Iterated)(piece, own, n, EnvelopeSolver, DirectProx)


def as_pieces(h: Term, n: int) -> list[Piece]:
    """Return terms of transforms that add up to this term on n variables."""
    if isinstance(h, Transformed):
        return [h.piece, *([] if isinstance(h.own, Zero) else as_pieces(h.own, n))]
    if isinstance(h, Shifted):
        return [piece._replace(b=piece.A.dot(h.b) + piece.b) for piece in as_pieces(h.term, n)]
    is_l1 = isinstance(h, Separable) and not (h.has_box or h.has_ridge)
    return [Piece(Discs(1, h.weight) if is_l1 else Conjugate(h), Identity(n), 0.0, 1.0)]  # type: ignore[attr-defined]


def is_restricted(term: Term, size: int) -> bool:
    """Tell whether the term is infinite somewhere: if so, one of two far corners is outside."""
    if isinstance(term, Transformed):
        return term.is_set or is_restricted(term.own, size)
    corners = np.full(size, REMOTE), np.full(size, -REMOTE)
    return not all(np.allclose(term.prox(v.copy(), SHORTEST_STEP), v) for v in corners)
