"""Read and check the options and the callback."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.checks import as_the_user_runs, flat, number, numeric_array, warn
from .._core.problem import Layout
from .._core.settings import GREEDY, Scheme, Settings
from .._core.vectors import Array, Coefficient
from .._differences.gradient import Differencing

DEFAULT_LIMITS = 100_000, 15_000  # on all iterations, and on the dearer curvature steps
SCHEME_OPTIONS = ("restart", "momentum", "q", "step")
FLAGS = ("polish", "disp", "history", "return_all")
LIMITS = ("tol", "gtol", "norm", "ftol", "maxiter", "maxtime", "maxcor")
# The other methods' own, which a switched call may still carry.
IGNORED = (
    *("maxls", "iprint", "xrtol", "c1", "c2"),
    *("xtol", "barrier_tol", "sparse_jacobian", "verbose", "factorization_method"),
    *("initial_constr_penalty", "initial_tr_radius"),
    *("initial_barrier_parameter", "initial_barrier_tolerance"),
)
MOST_WORKERS = 1024  # processes; more is surely a slip, and would exhaust the machine


@dataclass(frozen=True)
class Modelling:
    """The options that belong to the problem, as the user gave them."""

    prox: Any = None
    projection: Any = None
    maxfun: Any = None
    finite_diff_method: Any = None
    eps: Any = None
    finite_diff_rel_step: Any = None
    workers: Any = None
    ctol: Any = None
    hess_inv0: Any = None
    refine_hess_inv: Any = False
    native: Any = False


MODELLING = tuple(field.name for field in fields(Modelling))
KNOWN = frozenset(SCHEME_OPTIONS + FLAGS + LIMITS + IGNORED + MODELLING)


def read_options(
    options: Mapping[str, Any], callback: Callable[..., Any] | None
) -> tuple[Settings, Modelling]:
    """Split the options into settings and the problem's part. None means not given."""
    is_bare = callback is None and all(value is None for value in options.values())
    if is_bare and set(options) <= KNOWN:
        return DEFAULTS
    return _read(options, callback)


def _read(
    options: Mapping[str, Any], callback: Callable[..., Any] | None
) -> tuple[Settings, Modelling]:
    if unknown := [str(name) for name in options if name not in KNOWN]:
        warn(f"Unknown solver options: {', '.join(unknown)}")
    given = {name: value for name, value in options.items() if value is not None}

    def optional(name: str, minimum: float = 0.0) -> float | None:
        return number(name, given[name], minimum, finite=False) if name in given else None

    polish = _flag(given, "polish", given.keys().isdisjoint(SCHEME_OPTIONS))
    maxiter, maxfun = optional("maxiter"), optional("maxfun")
    maxpolish = maxiter
    if maxiter is None or maxpolish is None:
        maxiter, maxpolish = (max(limit, maxfun or 0) for limit in DEFAULT_LIMITS)
    memory = int(number("maxcor", given["maxcor"], 1)) if "maxcor" in given else None
    settings = Settings(
        scheme=_scheme(given, polish),
        polish=polish,
        memory=memory,
        is_named=not polish or not given.keys().isdisjoint(SCHEME_OPTIONS),
        gtol=optional("gtol" if "gtol" in given else "tol"),
        norm=optional("norm", -math.inf) or math.inf,
        ftol=optional("ftol"),
        maxiter=maxiter,
        maxpolish=maxpolish,
        disp=_flag(given, "disp", False),
        history=_flag(given, "history", False),
        return_all=_flag(given, "return_all", False),
        callback=None if callback is None else _adapt_callback(callback),
        maxtime=optional("maxtime"),
    )
    given.update({name: _flag(given, name, False) for name in ("refine_hess_inv", "native")})
    return settings, Modelling(**{name: given.get(name) for name in MODELLING})


def _flag(given: Mapping[str, Any], name: str, default: bool) -> bool:
    if name not in given:
        return default
    value = given[name]
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(value, numbers.Real | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return float(value) > 0


def _scheme(given: Mapping[str, Any], polish: bool) -> Scheme:
    if polish and given.keys().isdisjoint(SCHEME_OPTIONS):
        return GREEDY
    restart = given.get("restart", "gradient")
    if isinstance(restart, numbers.Integral) and not isinstance(restart, bool) and int(restart) > 0:
        restart = int(restart)
    elif not isinstance(restart, str) or restart not in ("gradient", "function", "none"):
        raise ValueError(
            "`restart` must be 'gradient', 'function', 'none' or a positive integer, "
            f"not {restart!r}."
        )
    momentum = given.get("momentum", "nesterov")
    if not isinstance(momentum, str) or momentum not in ("nesterov", "constant", "greedy"):
        raise ValueError(
            f"`momentum` must be 'nesterov', 'constant' or 'greedy', not {momentum!r}."
        )
    q = number("q", given.get("q", 0.0), 0, 1)
    if momentum == "constant" and q == 0:
        raise ValueError("momentum='constant' needs `q`: give q = mu/L, above 0.")
    step = number("step", given["step"], 0) if "step" in given else None
    if step == 0:
        raise ValueError("`step` must be positive: give 1/L, or leave it out.")
    return Scheme(restart, momentum, q, step)  # type: ignore[arg-type]


def _adapt_callback(callback: Callable[..., Any]) -> Callable[[Array, Callable[[], float]], bool]:
    if not callable(callback):
        raise TypeError(f"`callback` must be callable, not {type(callback).__name__}.")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a compiled function
        wants_result = False

    callback = as_the_user_runs(callback)

    def stops(x: Array, objective: Callable[[], float]) -> bool:
        result = OptimizeResult(x=x, fun=objective()) if wants_result else None
        try:
            callback(intermediate_result=result) if wants_result else callback(x)
        except StopIteration:
            return True
        return False

    return stops


DEFAULTS = _read({}, None)


def read_differencing(modelling: Modelling, layout: Layout) -> Differencing:
    def step(name: str, given: Any) -> Coefficient | None:
        if given is None:
            return None
        size = np.abs(numeric_array(name, given, real=True))
        if not np.all((size > 0) & (size < np.inf)):
            raise ValueError(f"`{name}` must be finite and not zero.")
        part = flat(name, size, layout.shape)
        return np.repeat(part, 2) if layout.is_complex and np.ndim(part) else part

    method, workers = modelling.finite_diff_method or "2-point", modelling.workers
    if method not in ("2-point", "3-point", "cs"):
        raise ValueError(
            "A string `jac` or `finite_diff_method` must be '2-point', '3-point' or 'cs', "
            f"not {method!r}."
        )
    if method == "cs" and layout.is_complex:
        raise ValueError("jac='cs' needs a real `x0`. Use '2-point' or '3-point'.")
    is_whole = workers is not None and isinstance(workers, numbers.Integral)
    is_count = is_whole and (0 < int(workers) <= MOST_WORKERS or workers == -1)
    if not (workers is None or callable(workers) or is_count):
        raise ValueError(
            f"`workers` must be an integer from 1 to {MOST_WORKERS}, -1 or a map-like callable."
        )
    relative = step("finite_diff_rel_step", modelling.finite_diff_rel_step)
    return Differencing(method, step("eps", modelling.eps), relative, workers)
