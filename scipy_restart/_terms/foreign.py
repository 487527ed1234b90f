"""A term that is known only by its prox, and perhaps its value."""

import math
from collections.abc import Callable
from copy import copy as shallow_copy
from typing import Any

import numpy as np

from .._core.arrays import copy, detached, is_array, is_foreign
from .._core.checks import as_the_user_runs
from .._core.problem import Layout
from .._core.term import Term, UsersProx, Valueless
from .._core.vectors import Array


class Wrapped(Term):
    """An object with `prox(v, step)` that returns its value when called, in the user's layout."""

    name = "prox"

    def __init__(self, term: Any, layout: Layout) -> None:
        self.term, self.layout = term, layout
        self.function = as_the_user_runs(term.prox if has_prox(term) else term)

    def prox(self, v: Array, step: Any) -> Array:
        layout = self.layout
        returned = self.function(layout.unpack(v), float(step[0]) if is_array(step) else step)
        result = layout.read(self.name, returned)
        is_numeric = is_foreign(result) or result.dtype.kind in "biufc"
        if math.prod(result.shape) != layout.size or not is_numeric:
            raise ValueError(
                f"`{self.name}` must return numbers in the shape of x, {layout.shape}, but "
                f"returned {result.dtype} in shape {result.shape}."
            )
        return layout.pack(result)

    def value(self, x: Array) -> float:
        return _value(_valued(self.term), self.layout.unpack(copy(x)))


class Foreign(Wrapped, UsersProx):
    def moved(self, native: Array) -> Term:
        return self


class ProxOnly(Foreign, Valueless):
    """A function, or an object that gives no value."""

    def value(self, x: Array) -> float:
        return 0.0


def has_prox(term: Any) -> bool:
    return callable(getattr(term, "prox", None))


class Projection(Foreign):
    name = "projection"

    def __init__(self, projection: Callable[[Array], Any], layout: Layout) -> None:
        super().__init__(lambda v, step: projection(v), layout)

    def value(self, x: Array) -> float:
        return 0.0


def _value(term: Any, x: Array) -> float:
    """Return the value at a prox output, where an indicator that objects is seeing rounding."""
    returned = detached(term(x))
    if "bool" in str(getattr(returned, "dtype", type(returned))):
        return 0.0
    value = complex(returned).real if is_foreign(returned) else float(np.real(returned))
    return 0.0 if value == math.inf else value


def _is_pyproximal(term: Any) -> bool:
    return any(kind.__name__ == "ProxOperator" for kind in type(term).__mro__)


def _valued(term: Any) -> Any:
    """Return a copy whose parts give numbers: pyproximal's composites count a True as 1."""
    if not _is_pyproximal(term):
        return term
    term = shallow_copy(term)
    for name, part in list(vars(term).items()):
        if _is_pyproximal(part):
            setattr(term, name, _Part(part))
        elif isinstance(part, list | tuple) and all(map(_is_pyproximal, part)):
            setattr(term, name, type(part)(map(_Part, part)))
    return term


class _Part:
    def __init__(self, term: Any) -> None:
        self.term, self.valued = term, _valued(term)

    def __call__(self, x: Array) -> float:
        return _value(self.valued, x)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.term, name)
