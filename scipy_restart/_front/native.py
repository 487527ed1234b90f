"""The option `native`: x keeps the library, type and device of `x0`."""

import math
from typing import Any

import numpy as np

from .._core.arrays import Array, detached, eps, is_complex, is_foreign, namespace
from .._core.checks import numeric_array
from .._core.problem import Layout
from .._core.separable import Separable
from .._core.term import Term
from .._core.vectors import EPS, largest
from .._objectives.public import LeastSquares, has_structure
from .options import Modelling

COVERED = (
    "`native` takes as `prox` L1, ElasticNet, Box, NonNegative, GroupL2 and TotalVariation; the "
    "sum of one of them with the first four; and a prox of your own. It does not take {}. Leave "
    "`native` out, or write that prox in the library of `x0`."
)


def refuse_what_is_not_native(fun: Any, jac: Any, constraints: Any, modelling: Modelling) -> None:
    is_objective = has_structure(fun)
    asked = {
        "`constraints`": bool(constraints),
        "`refine_hess_inv`": modelling.refine_hess_inv,
        "`hess_inv0`": modelling.hess_inv0 is not None,
        type(fun).__name__: is_objective and not isinstance(fun, LeastSquares),
    }
    for name, is_asked in asked.items():
        if is_asked:
            raise ValueError(f"`native` cannot be combined with {name}. Leave one of them out.")
    if not is_objective and (isinstance(jac, str) or not (callable(jac) or jac)):
        raise ValueError("`native` takes no finite differences. Give the gradient as `jac`.")


def read_native_start(x0: Any) -> tuple[Array, Layout]:
    if np.ma.isMaskedArray(x0):
        numeric_array("x0", x0)  # it refuses masked entries
    start = detached(x0) if is_foreign(x0) else np.asarray(x0)
    xp = namespace(start)
    names = "float32", "float64", "complex64", "complex128"
    if not any(start.dtype == getattr(xp, name) for name in names):
        raise TypeError(f"With `native`, `x0` must be {' or '.join(names)}, not {start.dtype}.")
    shape, sizes = tuple(start.shape) or (1,), abs(xp.reshape(start, (-1,)))
    if 0 in shape or not largest(sizes) < math.inf:
        raise ValueError("`x0` must be finite, and not empty.")
    is_usual = xp is np and eps(sizes) == EPS
    return start, Layout(shape, is_complex(start), None if is_usual else xp.zeros_like(sizes[:1]))


def native_terms(term: Term, box: Separable, layout: Layout, prox: Any) -> tuple[Term, Separable]:
    """Return the term and the box with their weights and bounds beside x."""
    moved = term.moved(np.zeros(1) if layout.native is None else layout.native)
    if moved is None:
        raise ValueError(COVERED.format(f"prox.{type(prox).__name__}"))
    return (term, box) if layout.native is None else (moved, box.moved(layout.native))
