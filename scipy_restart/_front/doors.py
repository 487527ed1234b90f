"""The public entry points."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._constrained.rows import Rows
from .._constrained.run import descend_within, prepare
from .._core.deadline import TimeLimit
from .._core.plan import Method, make_plan
from .._core.problem import Problem
from .._core.settings import Settings
from .._core.term import Valueless
from .._solve.log import Log
from .._solve.result import build_result, result_so_far
from .._solver import descend
from .constraints import listed, read_constraints
from .inverse import InverseRequest
from .keep_feasible import keep_feasible
from .multipliers import report_constraints
from .native import refuse_what_is_not_native
from .options import read_options
from .problem import build_problem

METHOD_NAME = "nesterov-restart"


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str | Callable[..., Any] | None = METHOD_NAME,
    jac: Callable[..., Any] | str | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a function, with the parameters of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args) -> float``, or a `LeastSquares`, `Quadratic`, `Logistic`, `Poisson`
        or `LinearModel`.
    x0 : array_like
        The start, real or complex and of any shape. `fun`, `jac`, the prox and the result
        keep that shape.
    args : tuple, optional
        Further arguments of `fun` and `jac`. A bare callable or ``True`` here is taken as
        `jac`, if there is no `jac` and `fun` can be called with x alone.
    method : str or callable, optional
        ``'nesterov-restart'``, the default. Any other method goes to SciPy, and so does
        ``None`` when there are `constraints`. SciPy's methods take no ``prox`` or ``projection``.
    jac : callable, bool or {'2-point', '3-point', 'cs'}, optional
        The gradient; ``True`` if `fun` returns the value and the gradient; or the kind of
        finite difference.
    hess, hessp : optional
        Used only by the option ``refine_hess_inv``.
    bounds : `scipy.optimize.Bounds` or sequence of (min, max), optional
        `fun`, `jac` and the constraints are never called outside them.
    constraints : dict, `LinearConstraint`, `NonlinearConstraint` or a sequence of them, optional
        As for SLSQP and ``'trust-constr'``.
    tol : float, optional
        Sets the option ``gtol``, or with `constraints` the option ``ftol``.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, called once an iteration. It may
        raise `StopIteration` to end the run.
    options : dict, optional
        See `nesterov_restart`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        See `nesterov_restart`.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> from scipy_restart import minimize
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der).x.round(5)
    array([1., 1.])
    """
    if jac is None and (args is True or callable(args)) and _takes_x_alone(fun):
        args, jac = (), args
    constraints = listed(constraints) if method is None else constraints
    if not _is_ours(method, constraints):
        _refuse_terms(method, options)
        return scipy.optimize.minimize(
            fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        )
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"`options` must be a dict, not {type(options).__name__}.")
    options = {"tol": tol, **(options or {})}
    return _minimize(fun, x0, args, jac, (hess, hessp), bounds, constraints, callback, options)


def nesterov_restart(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Callable[..., Any] | str | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Nesterov's accelerated gradient method with adaptive restart, as a SciPy custom method.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `minimize`.
    **options
        See below.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun`` (prox term included), ``jac`` (of the smooth part), ``success``,
        ``status``, ``message``, ``nit``, ``nfev``, ``njev``, ``optimality``, ``nrestart``,
        ``npolish`` and ``step``; and, where they apply, ``hess_inv``, ``gap``, ``intercept``,
        ``constr_violation``, ``multipliers``, ``history`` and ``allvecs``.

    Other Parameters
    ----------------
    prox : term or callable
        A term of `scipy_restart.prox`, an object with ``.prox(v, step)``, or a callable
        ``(v, step)``.
    projection : callable
        ``projection(v)`` onto a convex set.
    native : bool
        Keep the array library, type and device of `x0` for x, in `fun`, `jac`, the prox, the
        callback and the result. It needs a gradient. By default x is float64 NumPy.
    restart : {'gradient', 'function', 'none'} or int
        When to drop the momentum; an integer is a fixed interval. Default ``'gradient'``.
    momentum : {'nesterov', 'constant', 'greedy'}
        The paper's scheme I, its scheme II, or momentum 1 between restarts.
    q : float
        mu/L, in [0, 1]. Default 0; 1 is gradient descent.
    step : float
        A fixed step, 1/L. By default it is found by backtracking.
    polish : bool
        Take curvature steps where momentum is slow. On, unless `restart`, `momentum`, `q` or
        `step` is given.
    gtol, tol : float
        Stop when no component of the projected gradient exceeds this, in place of the default
        test of the decrease that is left. 0 runs to a limit, or until steps get no further.
    ftol : float
        Also stop when an iteration lowers the objective by at most ``ftol * max(|f|, 1)``. With
        `constraints`, the accuracy asked of the objective.
    ctol : float
        The largest violation of a constraint that counts as feasible.
    refine_hess_inv : bool
        Spend evaluations at the solution to make ``hess_inv`` accurate.
    hess_inv0 : array_like or InverseHessian
        The inverse Hessian to start from.
    maxiter, maxfun : int
        Limits on iterations and on calls of `fun`.
    maxtime : float
        A limit in seconds. The run then ends with status 1, at the best point so far.
    finite_diff_method : {'2-point', '3-point', 'cs'}
        The kind of finite difference, since SciPy does not pass on a string `jac`.
    eps, finite_diff_rel_step : float or array_like
        An absolute or relative step for finite differences.
    workers : int or map-like callable
        Evaluates finite differences in parallel.
    maxcor : int
        The number of curvature pairs that the polish keeps above 300 variables; 100 at most.
    disp, history, return_all : bool
        Print progress; record scalars per iteration; record every iterate. The printed columns
        are the iteration, the objective, the largest component of the projected gradient, the
        size of a gradient step, and the restarts and curvature steps since the last line.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from scipy_restart import nesterov_restart
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=nesterov_restart).x.round(5)
    array([1., 1.])
    """
    # SciPy has split jac=True into a cache and its method, which copy and compare x at each call.
    is_split = type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun
    if is_split and hasattr(fun, "fun"):
        fun, jac = fun.fun, True
    return _minimize(fun, x0, args, jac, (hess, hessp), bounds, constraints, callback, options)


class _ShgoMethod:
    """`nesterov_restart` for `scipy.optimize.shgo`, which calls ``method.lower()``.

    It is an object of its own because lmfit runs Nelder-Mead in place of any method that has
    ``lower``.
    """

    def __call__(self, *args: Any, **kwargs: Any) -> OptimizeResult:
        return nesterov_restart(*args, **kwargs)

    def lower(self) -> str:
        return "_custom"


shgo_method = _ShgoMethod()


def _minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any,
    jac: Any,
    hessians: tuple[Any, Any],
    bounds: Any,
    constraints: Any,
    callback: Callable[..., Any] | None,
    options: Mapping[str, Any],
) -> OptimizeResult:
    constraints = listed(constraints)
    if constraints and options.get("tol") is not None:  # it means what it does for SLSQP
        ftol = options["tol"] if options.get("ftol") is None else options["ftol"]
        options = {**options, "ftol": ftol, "tol": None}
    settings, modelling = read_options(options, callback)
    args = args if isinstance(args, tuple) else (args,)
    if modelling.native:
        refuse_what_is_not_native(fun, jac, constraints, modelling)
    with TimeLimit(settings.maxtime), ExitStack() as resources:
        problem = build_problem(fun, x0, args, jac, bounds, modelling, settings.is_named, resources)
        needs_value = settings.scheme.restart == "function" or settings.ftol is not None
        if needs_value and isinstance(problem.term, Valueless):
            raise ValueError(
                "restart='function' and `ftol` need the value of the `prox` term. Pass an "
                "object with .prox(v, step) that returns its value when called with x."
            )
        rows = read_constraints(constraints, problem, modelling) if constraints else None
        if rows is not None:
            problem = problem._replace(rows=rows)
            settings = replace(settings, ftol=None, accuracy=settings.ftol)
        # Trial points may overflow or leave the domain; the step rules expect that.
        with np.errstate(all="ignore"):
            return _solve(problem, rows, constraints, settings, (modelling, *hessians, args))


def _solve(
    problem: Problem, rows: Rows | None, constraints: list[Any], settings: Settings, asked: Any
) -> OptimizeResult:
    refusal = rows and prepare(problem, rows)
    plan = make_plan(problem, settings)
    inverse = InverseRequest(problem, plan, *asked)
    if rows is not None:
        keep_feasible(constraints, rows, problem, Method.SQP in plan.methods)
    log = Log(problem, plan)
    report = inverse.report if rows is None else partial(report_constraints, rows)
    try:
        outcome = refusal or (descend_within(log, rows) if rows else descend(log, inverse.prior()))
        return build_result(log, outcome, report)
    except KeyboardInterrupt as interrupt:
        interrupt.result = result_so_far(log, report)  # type: ignore[attr-defined]
        raise


def _is_ours(method: Any, constraints: Any) -> bool:
    if method is None:
        return not constraints
    if isinstance(method, str):
        return method.lower() == METHOD_NAME
    return method is nesterov_restart or method is shgo_method


def _refuse_terms(method: Any, options: Any) -> None:
    """SciPy's own methods would drop them, and solve another problem. A custom one may not."""
    for name in ("prox", "projection") if isinstance(options, Mapping) else ():
        if options.get(name) is not None and not callable(method):
            raise ValueError(
                f"method={method!r} hands this call to SciPy, which cannot take the option "
                f"`{name}`. Leave `method` out, or pass method={METHOD_NAME!r}."
            )


def _takes_x_alone(fun: Callable[..., Any]) -> bool:
    try:
        inspect.signature(fun).bind(None)
    except TypeError:
        return False
    except ValueError:  # a compiled function, with no signature to say otherwise
        pass
    return True
