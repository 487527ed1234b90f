"""The sum of terms: with an exact prox where one is known, and else as a stack of transforms."""

import operator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import flat
from .._core.problem import Layout
from .._core.separable import ZERO, Separable, Zero
from .._core.term import OfTransform, PricedRows, Term
from .._core.vectors import Array, Coefficient, inner
from .._terms.balls import L1Ball, L2Ball
from .._terms.entrywise import L1, Box, ElasticNet, elastic_net
from .._terms.groups import GroupL2, Groups
from .._terms.nuclear import Nuclear
from .._terms.public import PublicTerm, read_flat
from .._terms.simplex import Simplex
from .._terms.transformed import Transformed, exact_prox
from .stack import stacked
from .total_variation import Image, Signals, TotalVariation
from .variants import Shifted, as_pieces, composed, is_restricted

SETS = L1Ball, L2Ball, Simplex


class Sum(PublicTerm):
    """What ``term + term`` gives."""

    def __init__(self, *terms: Any) -> None:
        for term in terms:
            if type(term).__module__ != Sum.__module__:  # a subclass may have changed the prox
                raise TypeError(
                    f"Only terms of scipy_restart.prox can be added, not {type(term).__name__}."
                )
        self.terms: list[Any] = [t for term in terms for t in getattr(term, "terms", [term])]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce, (operator.add, self.terms)

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        return float(sum(term(x) for term in self.terms))

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x h(x) + |x - v|^2 / (2 step)``."""
        layout, v = read_flat("v", v)
        return layout.unpack(exact_prox(self._bind(layout, ZERO), v, step))

    def _bind(self, layout: Layout, box: Separable) -> Term:
        l1: Coefficient = 0.0
        l2: Coefficient = 0.0
        others = []
        for term in self.terms:
            if isinstance(term, L1):
                l1 = l1 + flat("weight", term.weight, layout.shape)
            elif isinstance(term, ElasticNet):
                l1 = l1 + flat("l1", term.l1, layout.shape)
                l2 = l2 + flat("l2", term.l2, layout.shape)
            elif isinstance(term, Box):
                box = term._bind(layout, box)  # type: ignore[assignment]
            else:
                others.append(term)
        entries = elastic_net(l1, l2, layout, box)
        if not others:
            return entries
        exact = _exact(others, l1, l2, layout, box)
        return exact or _iterative(others, elastic_net(l1, l2, layout, ZERO), entries, layout, box)


class InTurn(OfTransform):
    """A sum whose prox is that of one part, and then that of the other (Yu, 2013)."""

    def __init__(self, first: Term, second: Term) -> None:
        self.first, self.second, self.accuracy = first, second, first.accuracy
        self.prox_cost = first.prox_cost + second.prox_cost - 1

    @property
    def is_polyhedral(self) -> bool:
        return isinstance(self.first, Signals) and isinstance(self.second, Separable)

    @property
    def priced_rows(self) -> PricedRows | None:
        first, second = self.first, self.second
        if isinstance(first, Signals) and isinstance(second, Separable):
            return first.priced_rows._replace(entries=second)
        return None

    def moved(self, native: Array) -> Term | None:
        first, second = self.first.moved(native), self.second.moved(native)
        if isinstance(first, Image) and second:  # a signal has lost its exact prox
            return Image(first.weight, first.D, second)
        return first and second and InTurn(first, second)

    def prox(self, v: Array, step: Any) -> Array:
        return self.second.prox(self.first.prox(v, step), step)

    def value(self, x: Array) -> float:
        return self.first.value(x) + self.second.value(x)

    def unblocked(self, move: Array) -> Array:
        return self.second.unblocked(self.first.unblocked(move))


class _Linear(Term):
    """An elastic net where no entry is negative."""

    def __init__(self, l1: Coefficient, l2: Coefficient) -> None:
        self.l1, self.l2 = l1, l2

    def prox(self, v: Array, step: Any) -> Array:
        return (v - step * self.l1) / (1 + step * self.l2)

    def value(self, x: Array) -> float:
        return inner(self.l1 + self.l2 * x / 2, x)


def _exact(
    others: list[Any], l1: Coefficient, l2: Coefficient, layout: Layout, box: Separable
) -> Term | None:
    """Return these terms plus an elastic net within the box, if the prox of that is known."""
    *rest, last = sorted(others, key=lambda term: isinstance(term, L2Ball))
    if not (rest or np.any(l1) or np.any(l2)) and (alone := last._bind(layout, box)):
        return alone
    ends, entries = np.append(box.lower, box.upper), elastic_net(l1, l2, layout, box)
    is_cone = (np.isinf(ends) | (ends == 0)).all() and not np.ndim(l2)
    if isinstance(last, L2Ball) and is_cone:  # it only scales, which no norm or cone minds
        first = _exact(rest, l1, l2, layout, box) if rest else entries
        is_norm = all(isinstance(term, GroupL2 | Nuclear | TotalVariation) for term in rest)
        if first and is_norm and not isinstance(first, Transformed):
            return InTurn(first, last._bind(layout, ZERO))  # type: ignore[arg-type]
    if rest:
        return None
    if isinstance(last, L1Ball) and is_cone:
        return InTurn(entries, last._bind(layout, ZERO))  # type: ignore[arg-type]
    if isinstance(last, Simplex) and not np.ndim(l2) and np.isfinite(l1).all():
        return InTurn(_Linear(l1, l2), last._bind(layout, box))
    bound = last._bind(layout, ZERO)
    if isinstance(bound, Separable) and isinstance(entries, Separable):
        return entries if isinstance(bound, Zero) else None
    if (
        isinstance(last, GroupL2)
        and isinstance(bound, Groups)
        and is_cone
        and not layout.is_complex
    ):
        both = elastic_net(l1 + flat("l1", last.l1, layout.shape), l2, layout, box)
        assert isinstance(both, Separable)
        return Groups(bound.blocks, bound.weight, both.within(bound.entries))
    if isinstance(bound, Signals) and isinstance(entries, Separable) and entries.is_uniform:
        return InTurn(bound, entries)  # the same for all entries, it keeps the order of neighbours
    is_ridge = is_cone and not (box.has_box or np.any(l1))
    return InTurn(bound, entries) if is_ridge and isinstance(last, Nuclear | GroupL2) else None


def _iterative(
    others: list[Any], penalty: Term, entries: Term, layout: Layout, box: Separable
) -> Term:
    """One part keeps its exact prox, and with it the bounds. A set has the first claim."""
    n, own = layout.size * (1 + layout.is_complex), entries
    parts = [term._bind(layout, ZERO) for term in others]
    for k in sorted(range(len(parts)), key=lambda k: not isinstance(others[k], SETS)):
        is_wanted = isinstance(others[k], SETS) or isinstance(penalty, Zero)
        bound = others[k]._bind(layout, box) if is_wanted else None
        if bound is not None and not isinstance(bound, Transformed | Shifted):
            own, parts[k] = bound, penalty
            break
    if not (parts := [part for part in parts if not isinstance(part, Zero)]):
        return own
    if len(parts) == 1 and isinstance(image := parts[0], Image):
        return Image(image.weight, image.D, own)
    pieces = [piece for part in parts for piece in as_pieces(part, n)]
    return composed(stacked(pieces, n), own, n, any(is_restricted(part, n) for part in parts))
