"""Combine `bounds`, `prox` and `projection` into one term."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import prox as ours
from .._core.arrays import copy
from .._core.problem import Layout
from .._core.separable import Separable
from .._core.term import SHORTEST_STEP, Term
from .._core.vectors import Array, largest
from .._terms.foreign import Foreign, Projection, ProxOnly, Wrapped, has_prox
from .._terms.public import PublicTerm

NOT_EXACT = (
    "`bounds` combine exactly only with prox.L1, ElasticNet, Box, NonNegative, Simplex, Composite "
    "and TotalVariation, and with GroupL2 if each bound is 0 or infinite. Wrap another of our "
    "terms in prox.Composite, or pass a `prox` or `projection` that includes the bounds."
)


def read_term(prox: Any, projection: Any, box: Separable, layout: Layout) -> Term:
    if prox is not None and projection is not None:
        raise ValueError(
            "`prox` and `projection` cannot be combined exactly. Pass one `prox` that does both."
        )
    if prox is None and projection is None:
        return box
    # Not a subclass of the user's, which may have changed the prox.
    if type(prox).__module__ == ours.__name__:
        if (term := prox._bind(layout, box)) is None:
            raise ValueError(NOT_EXACT)
        return term
    if box.has_box:
        raise ValueError(NOT_EXACT)
    if projection is not None:
        if not callable(projection):
            raise TypeError(
                "`projection` must be a callable that takes v and returns its projection."
            )
        return Projection(projection, layout)
    if isinstance(prox, type):
        raise TypeError(f"`prox` is a class. Pass an instance, such as {prox.__name__}(...).")
    if not (has_prox(prox) or callable(prox)):
        raise TypeError(
            "`prox` must be a term of scipy_restart.prox, such as prox.L1(0.1), an object with "
            f".prox(v, step), or a callable (v, step), not {type(prox).__name__}."
        )
    if not (has_prox(prox) and callable(prox)):
        return ProxOnly(prox, layout)
    return (Wrapped if isinstance(prox, PublicTerm) else Foreign)(prox, layout)


def into_domain(term: Term, x0: Array) -> tuple[Term, Array]:
    """Return the term, as one without a value if it proves to have none, and the start.

    A value cannot tell if `x0` is feasible: some add up True and False.
    """
    if isinstance(term, Separable):
        return term, term.clip(x0)
    with np.errstate(all="ignore"):
        inside = term.prox(copy(x0), SHORTEST_STEP)
        # Where so short a step is mishandled, an ordinary one has to do.
        inside = inside if largest(inside) < np.inf else term.prox(copy(x0), 1.0)
    try:
        term.value(inside)
    except NotImplementedError:
        if not isinstance(term, Wrapped):
            raise
        term = ProxOnly(term.term, term.layout)
    return term, inside
