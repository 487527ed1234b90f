"""Polyhedral terms as rows, each with two ends and a price for passing them."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._core.separable import ZERO, Separable
from .._core.term import OfTransform, PricedRows, Term
from .._core.vectors import Coefficient
from .simplex import CappedSimplex


def rows_of(h: Term, n: int) -> PricedRows | None:
    """Return the term's form on n variables, if it has one."""
    if isinstance(h, Separable):
        none = np.empty(0)
        return PricedRows(scipy.sparse.csr_array((0, n)), none, none, none, h)
    if isinstance(h, CappedSimplex):
        total = np.array([h.total])
        return PricedRows(
            scipy.sparse.csr_array(np.ones((1, n))), total, total, total + math.inf, h.box
        )
    return h.priced_rows if isinstance(h, OfTransform) else None


def rows_alone(h: Term, n: int) -> PricedRows | None:
    """The same with its separable part as rows too, as it has to be behind a transform."""
    if (rows := rows_of(h, n)) is None or (own := rows.entries).has_ridge:
        return None
    parts = [rows._replace(entries=ZERO), on_entries(n, 0.0, 0.0, own.weight)]
    return stacked_rows([*parts, on_entries(n, own.lower, own.upper, math.inf)])


def on_entries(n: int, lower: Coefficient, upper: Coefficient, price: Coefficient) -> PricedRows:
    """Return a row of the identity for each entry that has an end and a price."""
    lower, upper, price = (part + np.zeros(n) for part in (lower, upper, price))
    index = np.flatnonzero((price > 0) & ((lower > -math.inf) | (upper < math.inf)))
    J = scipy.sparse.csr_array(
        (np.ones(index.size), index, np.arange(index.size + 1)), (index.size, n)
    )
    return PricedRows(J, lower[index], upper[index], price[index], ZERO)


def behind(rows: PricedRows, A: Any, b: Coefficient, weight: float) -> PricedRows:
    """Return the rows of weight * h(A x - b)."""
    shift, J = rows.J @ (b + np.zeros(A.shape[0])), rows.J @ A
    J = J if isinstance(J, np.ndarray) else scipy.sparse.csr_array(J)
    return PricedRows(J, rows.lower + shift, rows.upper + shift, weight * rows.prices, ZERO)


def stacked_rows(parts: list[PricedRows]) -> PricedRows:
    """Return those of a sum, in which only the last part may have entries."""
    used = [part for part in parts if part.prices.size] or parts[:1]
    lower, upper, prices = (np.concatenate([part[k] for part in used]) for k in (1, 2, 3))
    return PricedRows(
        stacked_entries([part.J for part in used]), lower, upper, prices, parts[-1].entries
    )


def stacked_entries(parts: list[Any]) -> Any:
    """Return the matrices one below the other: dense if that takes little more room."""
    if len(parts) == 1:
        return parts[0]
    is_dense = [isinstance(part, np.ndarray) for part in parts]
    if 2 * sum(p.shape[0] for p, d in zip(parts, is_dense, strict=True) if d) > sum(
        p.shape[0] for p in parts
    ):
        return np.concatenate(
            [p if d else p.toarray() for p, d in zip(parts, is_dense, strict=True)]
        )
    return scipy.sparse.csr_array(scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts))))
