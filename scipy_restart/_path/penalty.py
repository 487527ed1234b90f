"""The term of a path, as a function of its falling weight."""

from typing import Any

import numpy as np

from .. import prox
from .._core import checks
from .._core.problem import Layout
from .._core.separable import separable
from .._core.term import Sparsifying
from .._core.vectors import Array, Coefficient, largest
from .._front.terms import read_bounds, read_term
from .._terms.entrywise import elastic_net
from .._terms.groups import Groups

LEAST_RATIO = 1e-3  # glmnet's: a ridge alone has no largest useful weight


class FallingPenalty:
    """weight factor (ratio |x| + (1 - ratio) x^2 / 2) + l2 x^2 / 2, by variables or by groups."""

    def __init__(
        self,
        layout: Layout,
        ratio: float,
        bounds: Any,
        l2: float = 0.0,
        groups: Any = None,
        factors: Any = None,
    ) -> None:
        self.ratio, self.l2, self.layout, self.box = ratio, l2, layout, read_bounds(bounds, layout)
        self.groups: Groups | None = None
        if groups is not None:
            term = read_term(prox.GroupL2(1, groups), None, self.box, layout)
            assert isinstance(term, Groups)
            self.groups = term
            if not np.all(term.weight):
                raise ValueError("`groups` must put every variable of a path in a group.")
        given = 1.0 if factors is None else self._read_factors(factors)
        lower, upper = self.box.lower, self.box.upper
        is_cone = not self.box.has_box or bool(np.all(lower == 0) and np.all(upper == np.inf))
        # An elastic net with an l1 part that is the same for all, and at most the bound x >= 0.
        self.is_plain = ratio > 0 and groups is None and factors is None and is_cone
        self.pins = _one_or_each(np.where(np.isinf(given), np.inf, 0.0))
        self.factors = _one_or_each(np.where(np.isinf(given), 0.0, given))
        self.has_unpenalised = bool(np.any(given == 0))

    def _read_factors(self, factors: Any) -> Coefficient:
        given, shape = checks.weights("penalty_factor", factors, finite=False), self.layout.shape
        if self.groups is None:  # one for each column serves all the right-hand sides
            is_by_column = len(shape) == 2 and given.shape == shape[:1]
            return checks.flat("penalty_factor", given[:, None] if is_by_column else given, shape)
        if given.ndim and given.shape != (count := self.groups.blocks.count,):
            raise ValueError(
                f"`penalty_factor` has shape {given.shape}, but needs one entry for each of the "
                f"{count} groups."
            )
        return given

    def at(self, weight: float) -> Sparsifying:
        l1, ridge = (weight * share * self.factors for share in (self.ratio, 1 - self.ratio))
        return self._term(l1 + self.pins, ridge + self.l2)

    def at_infinity(self) -> Sparsifying:
        """Return the term that holds at zero all that is penalised, as far as the box allows."""
        is_held = np.broadcast_to(self._spread(self.factors + self.pins) > 0, self._size)
        lower, upper = self.box.lower, self.box.upper
        nearest = self.box.clip(np.zeros(self._size))
        return separable(0.0, self.l2, *(np.where(is_held, nearest, end) for end in (lower, upper)))

    def largest_useful_weight(self, x: Array, g: Array) -> float:
        factors = self._spread(self.factors)
        scores = self._term(1.0, 0.0).scores(self.box.residual(x, g))
        return largest(scores / np.where(factors > 0, factors, np.inf)) / max(
            self.ratio, LEAST_RATIO
        )

    @property
    def _size(self) -> int:
        return self.layout.size * (1 + self.layout.is_complex)

    def _spread(self, values: Coefficient) -> Coefficient:
        """Return one for each real variable."""
        if not isinstance(values, np.ndarray):
            return values
        if self.groups is None:
            return values.repeat(1 + self.layout.is_complex)
        return self.groups.blocks.spread(values)

    def _term(self, l1: Coefficient, ridge: Coefficient) -> Sparsifying:
        if self.groups is None:
            return elastic_net(l1, ridge, self.layout, self.box)
        entries = separable(0.0, self._spread(ridge)).within(self.box)
        return Groups(self.groups.blocks, l1 * self.groups.weight, entries)


def _one_or_each(values: Array) -> Coefficient:
    """A scalar makes the term's arithmetic cheaper."""
    return values.item(0) if (values == values.item(0)).all() else values
