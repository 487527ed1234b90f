"""Assemble the checked problem."""

import math
import numbers
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from .._composite.variants import Shifted
from .._core.checks import as_the_user_runs, number, numeric_array, precision_of, require_finite
from .._core.problem import Layout, Origin, Problem
from .._core.region import TrustRegion
from .._core.separable import Separable, separable
from .._core.smooth import Point, Smooth
from .._core.term import Indicator
from .._differences.gradient import DifferencedFunction, Differencing, ValuesOnly
from .._differences.workers import start_workers
from .._objectives.function import FunctionWithGradient, UserCall
from .._objectives.public import has_structure
from .native import native_terms, read_native_start
from .options import Modelling, read_differencing
from .terms import holds_box, into_domain, read_bounds, read_term


def build_problem(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    jac: Any,
    bounds: Any,
    modelling: Modelling,
    is_named: bool,
    resources: ExitStack,
) -> Problem:
    """Check the arguments. Worker processes, if any, live as long as `resources`."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, not {type(fun).__name__}.")
    jac = _read_jac(jac)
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
        objective._layout_for(layout, "x0")
    box = read_bounds(bounds, layout)
    if objective is not None:
        is_bounded = box.has_box or holds_box(modelling.prox)
        objective = objective._bounded(layout) if is_bounded else objective
        layout = objective._layout_for(layout, "x0")
    term = read_term(modelling.prox, modelling.projection, box, layout)
    if modelling.native:
        term, box = native_terms(term, box, layout, modelling.prox)
    x = layout.pack(start)
    if isinstance(term, Shifted) and not is_named:  # the inner term's own methods then apply
        layout, x = layout._replace(origin=Origin(term.b, term.box)), x - term.b
        box = separable(lower=box.lower - term.b, upper=box.upper - term.b) if box.has_box else box
        term = term.term
    term, x = into_domain(term, x)

    smooth: Smooth
    call = UserCall(as_the_user_runs(fun), args, layout)
    if objective is not None:
        smooth = objective._for_solve(layout, maxfun)
        smooth.keep_within(box)
        # Without a penalty, a factor in the adjoint changes only the length of a step.
        smooth.check_adjoint(x, isinstance(term, Indicator), is_named)
    elif callable(jac) or jac is True:
        smooth = FunctionWithGradient(call, jac, box, maxfun)
    else:
        smooth = _by_values(call, box, maxfun, differencing, precision_of(x0))
        smooth.map_through(start_workers(differencing.workers, resources))
    smooth.begin(x, TrustRegion(x, is_enforced=not is_named))
    return Problem(smooth, term, Point(x), layout, box)


def _read_jac(jac: Any) -> Any:
    if jac is None or callable(jac) or isinstance(jac, str):
        return jac
    if not (isinstance(jac, numbers.Real | np.bool_) and jac in (0, 1)):
        raise TypeError("`jac` must be a callable, True, '2-point', '3-point', 'cs' or None.")
    return bool(jac)


def _by_values(
    call: UserCall, box: Separable, maxfun: float, choices: Differencing, precision: float
) -> ValuesOnly:
    if choices.method == "cs":
        return ValuesOnly(call, box, maxfun, choices)
    return DifferencedFunction(call, box, maxfun, choices, precision)
