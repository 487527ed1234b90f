"""Combine `bounds`, `prox` and `projection` into one term."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import prox as terms
from .._core.problem import Layout
from .._core.smooth import Array
from .._core.term import Coefficient, Separable, Term
from .bounds import flat

SHORTEST_STEP = 1e-100  # a prox with this step only moves x into the domain


def read_term(
    prox: Any, projection: Any, box: Separable, x0: Array, layout: Layout
) -> tuple[Term, Array]:
    """Return the term, and `x0` moved into its domain."""
    if prox is not None and projection is not None:
        raise ValueError(
            "`prox` and `projection` cannot be combined exactly. Pass one `prox` that does both."
        )
    if prox is None and projection is None:
        return box, box.clip(x0)
    separable = None if layout.is_complex else separable_term(prox, box, layout)
    if separable is not None:
        return separable, separable.clip(x0)
    if box.has_box:
        raise ValueError(
            "`bounds` combine exactly only with prox.L1, ElasticNet, Box and NonNegative. Leave "
            "`bounds` out, and pass a `prox` or `projection` that includes them."
        )
    if projection is None:
        term, x0 = _general_term(prox, x0, layout)
        term.on_moduli = separable_term(prox, box, layout)
        return term, x0
    if not callable(projection):
        raise TypeError("`projection` must be a callable that takes v and returns its projection.")
    project = _on_flat_vectors("projection", lambda v, step: projection(v), layout)
    return Term(project, lambda x: 0.0), project(x0, 1.0)


def separable_term(prox: Any, box: Separable, layout: Layout) -> Separable | None:
    """Return `prox` plus the box, if `prox` is one of our separable terms."""
    # Exact types: a subclass may have changed the prox.
    if type(prox) in (terms.Box, terms.NonNegative):
        own = flat("lower", prox.lower, layout), flat("upper", prox.upper, layout)
        return _within(box, Separable(0.0, 0.0, *own))
    ridge: Coefficient
    if type(prox) is terms.L1:
        weight, ridge = flat("weight", prox.weight, layout), 0.0
    elif type(prox) is terms.ElasticNet:
        weight, ridge = flat("l1", prox.l1, layout), flat("l2", prox.l2, layout)
    else:
        return None
    pinned = np.isinf(weight)
    if not pinned.any():
        return Separable(weight, ridge, box.lower, box.upper)
    # An infinite weight holds its variable at zero.
    reach = np.where(pinned, 0.0, np.inf) * np.ones(layout.size)
    weight = np.where(pinned, 0.0, weight) * np.ones(layout.size)
    return _within(box, Separable(weight, ridge, 0.0 - reach, reach))


def _within(box: Separable, term: Separable) -> Separable:
    lower, upper = np.maximum(box.lower, term.lower), np.minimum(box.upper, term.upper)
    if np.any(lower > upper):
        raise ValueError("`bounds` and `prox` leave no feasible point. Widen one of them.")
    return Separable(term.weight, term.ridge, lower, upper)


def _general_term(prox: Any, x0: Array, layout: Layout) -> tuple[Term, Array]:
    if isinstance(prox, type):
        raise TypeError(f"`prox` is a class. Pass an instance, such as {prox.__name__}(...).")
    is_object = callable(getattr(prox, "prox", None))
    if not is_object and not callable(prox):
        raise TypeError(
            "`prox` must be a term of scipy_restart.prox, such as prox.L1(0.1), an object with "
            f".prox(v, step), or a callable (v, step), not {type(prox).__name__}."
        )
    apply = _on_flat_vectors("prox", prox.prox if is_object else prox, layout)
    # A value cannot be trusted to tell whether x0 is in the domain: some add up True and False.
    inside = apply(x0.copy(), SHORTEST_STEP)
    x0 = inside if np.isfinite(inside).all() else x0
    if not (is_object and callable(prox)):
        return Term(apply, None), x0
    try:
        prox(layout.unpack(x0.copy()))
    except NotImplementedError:
        return Term(apply, None), x0
    return Term(apply, lambda x: _value(prox, layout.unpack(x.copy()))), x0


def _value(term: Any, x: Array) -> float:
    """Return the value at a prox output, where an indicator that objects is seeing rounding."""
    parts = getattr(term, "ops", None)
    if type(term).__module__.startswith("pyproximal") and parts is not None:
        # Its composites count an indicator's True as 1, and lose the whole sum to one False.
        if hasattr(term, "xin"):
            return sum(
                _value(p, x[a:b]) for p, a, b in zip(parts, term.xin, term.xend, strict=True)
            )
        if hasattr(term, "restr"):
            return sum(_value(p, R.matvec(x)) for p, R in zip(parts, term.restr, strict=True))
        if type(term).__name__ == "Sum":
            return sum(_value(part, x) for part in parts)
    returned = term(x)
    if np.asarray(returned).dtype == bool:
        return 0.0
    value = float(np.real(returned))
    return 0.0 if value == math.inf else value


def _on_flat_vectors(
    name: str, function: Callable[[Array, float], Any], layout: Layout
) -> Callable[[Array, float], Array]:
    def apply(v: Array, step: float) -> Array:
        result = np.asarray(function(layout.unpack(v), step))
        if result.size != layout.size or result.dtype.kind not in "biufc":
            raise ValueError(
                f"`{name}` must return numbers in the shape of x, {layout.shape}, but returned "
                f"{result.dtype} in shape {result.shape}."
            )
        return layout.pack(result)

    return apply
