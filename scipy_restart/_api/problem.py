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
from .._core.smooth import Point, Smooth
from .._differences.gradient import DifferencedFunction, ValuesOnly
from .._objectives.function import FunctionWithGradient, UserCall
from .._objectives.public import LeastSquares, has_structure
from .bounds import read_bounds
from .differencing import read_differencing
from .native import native_terms, read_native_start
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
    if modelling.native:
        start, layout = read_native_start(x0)
    else:
        start = require_finite("x0", np.atleast_1d(numeric_array("x0", x0)))
        layout = Layout(start.shape, start.dtype.kind == "c")
    differencing = read_differencing(modelling, layout)
    maxfun = math.inf if modelling.maxfun is None else modelling.maxfun
    maxfun = number("maxfun", maxfun, 0, finite=False)

    objective = fun if has_structure(fun) else None
    if objective is not None:
        if args:
            raise ValueError(f"`args` must be empty: {type(fun).__name__} holds its own data.")
        layout = objective._layout_for(layout, "x0")
    box = read_bounds(bounds, layout)
    term = read_term(modelling.prox, modelling.projection, box, layout)
    if modelling.native:
        term, box = native_terms(term, box, layout, modelling.prox)
    term, x = into_domain(term, layout.pack(start))

    smooth: Smooth
    call = UserCall(as_the_user_runs(fun), args, layout)
    if isinstance(objective, LeastSquares) and layout.native is not None:
        smooth = objective._native(layout, maxfun)
    elif objective is not None:
        smooth = objective._prepared(layout, maxfun)
        smooth.require_convex()
    elif callable(jac) or (jac and not isinstance(jac, str)):
        smooth = FunctionWithGradient(call, jac, box, maxfun)
    else:
        given = call, box, maxfun, differencing
        is_complex = differencing.method == "cs"
        smooth = ValuesOnly(*given) if is_complex else DifferencedFunction(*given, precision_of(x0))
        smooth.start_workers(resources)
    if layout.native is not None:
        smooth.hold_like(x)
    return Problem(smooth, term, Point(x), layout, box)
