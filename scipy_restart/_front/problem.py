"""Assemble the checked problem."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.checks import as_the_user_runs, number, numeric_array, precision_of, require_finite
from .._core.problem import Layout, Problem
from .._core.smooth import Point
from .._differences.gradient import DifferencedFunction
from .._objectives.function import FunctionWithGradient, UserCall
from .._objectives.public import Objective
from .bounds import read_bounds
from .differencing import read_differencing
from .options import Modelling
from .terms import into_domain, read_term


def build_problem(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    jac: Any,
    bounds: Any,
    modelling: Modelling,
    resources: ExitStack,
) -> Problem:
    """Check the arguments. Worker processes, if any, live as long as `resources`."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, not {type(fun).__name__}.")
    if not (jac is None or callable(jac)) and isinstance(jac, numbers.Real) and jac in (0, 1):
        jac = bool(jac)
    if not (callable(jac) or jac is None or isinstance(jac, str | bool | np.bool_)):
        raise TypeError("`jac` must be a callable, True, '2-point', '3-point', 'cs' or None.")
    if isinstance(jac, str):
        modelling = replace(modelling, finite_diff_method=jac)
    start = require_finite("x0", np.atleast_1d(numeric_array("x0", x0)))
    layout = Layout(start.shape, start.dtype.kind == "c")
    differencing = read_differencing(modelling, layout)
    maxfun = math.inf if modelling.maxfun is None else modelling.maxfun
    maxfun = number("maxfun", maxfun, 0, finite=False)

    # A subclass that changes the value no longer has the structure that we know.
    has_structure = isinstance(fun, Objective) and type(fun).__call__ is Objective.__call__
    objective = fun if has_structure and isinstance(fun, Objective) else None
    if objective is not None:
        if args:
            raise ValueError(f"`args` must be empty: {type(fun).__name__} holds its own data.")
        layout = objective._layout_for(layout, "x0")
    box = read_bounds(bounds, layout)
    term = read_term(modelling.prox, modelling.projection, box, layout)
    x = into_domain(term, layout.pack(start))

    if objective is not None:
        oracle = objective._prepared(layout, maxfun)
        oracle.require_convex()
        return Problem(oracle, term, Point(x), layout, box)
    call = UserCall(as_the_user_runs(fun), args, layout)
    if callable(jac) or (jac and not isinstance(jac, str)):
        return Problem(FunctionWithGradient(call, jac, box, maxfun), term, Point(x), layout, box)
    smooth = DifferencedFunction(call, box, maxfun, differencing, precision_of(x0))
    smooth.start_workers(resources)
    return Problem(smooth, term, Point(x), layout, box)
