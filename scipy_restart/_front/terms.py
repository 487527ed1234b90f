"""Read `bounds`, `prox` and `projection`, and combine them into one term."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .. import prox as ours
from .._composite.sum import Sum
from .._core.arrays import copy, some
from .._core.checks import flat
from .._core.problem import Layout
from .._core.separable import ZERO, Separable, separable
from .._core.term import SHORTEST_STEP, Term
from .._core.vectors import Array, largest
from .._terms.foreign import Foreign, Projection, ProxOnly, Wrapped, has_prox
from .._terms.public import PublicTerm

NOT_EXACT = (
    "`bounds` combine exactly only with prox.L1, ElasticNet, Box, NonNegative, Simplex, Composite "
    "and TotalVariation, and with GroupL2 if each bound is 0 or infinite. Wrap another of our "
    "terms in prox.Composite, or pass a `prox` or `projection` that includes the bounds."
)
WRONG_COUNT = "The number of bounds is not compatible with the length of `x0`."
WRONG_FORM = "`bounds` must be a scipy.optimize.Bounds or a sequence of (min, max) pairs."


def read_bounds(bounds: Any, layout: Layout) -> Separable:
    """Return the bounds as a box."""
    if bounds is None:
        return ZERO
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _split_pairs(bounds, layout)
    lower, upper = _side(sides[0], -np.inf), _side(sides[1], np.inf)
    try:
        box = separable(0.0, 0.0, *(flat("bounds", end, layout.shape) for end in (lower, upper)))
    except ValueError:
        raise ValueError(WRONG_COUNT) from None
    if some(box.lower > box.upper):
        raise ValueError("An upper bound is less than the corresponding lower bound.")
    if some(box.lower == np.inf) or some(box.upper == -np.inf):
        raise ValueError("`bounds` leave no finite value. Use None for no bound.")
    if box.has_box and layout.is_complex:
        raise ValueError("`bounds` need a real problem: split it into real and imaginary parts.")
    return box


def _split_pairs(bounds: Any, layout: Layout) -> tuple[Array, Array]:
    try:
        # A flat array, such as a pandas Series, holds its pairs as objects.
        pairs = bounds if getattr(bounds, "ndim", 1) > 1 else list(bounds)
        try:
            table = np.asarray(pairs)
        except ValueError:  # some ends are arrays of one entry
            table = np.array([[np.asarray(end).item() for end in pair] for pair in pairs])
    except (TypeError, ValueError):
        raise ValueError(WRONG_FORM) from None
    if table.shape[1:] == (2, 1):
        table = table[..., 0]
    if not table.size:
        table = table.reshape(0, 2)
    if table.shape[-1:] != (2,):
        raise ValueError(WRONG_FORM)
    if table.size not in (2, 2 * layout.size):
        raise ValueError(WRONG_COUNT)
    return table[..., 0].reshape(-1), table[..., 1].reshape(-1)


def _side(ends: Any, missing: float) -> Array:
    side = np.asarray(ends)
    if side.dtype == object:
        side = np.where(np.equal(side, np.array(None)), missing, side)
    try:
        side = side.astype(float)
    except (TypeError, ValueError):
        raise ValueError(WRONG_FORM) from None
    side[side != side] = missing
    return side


def holds_box(prox: Any) -> bool:
    parts = prox.terms if isinstance(prox, Sum) else [prox]
    return any(isinstance(part, ours.Box) for part in parts)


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
