"""Checks of numbers and arrays, with errors that name the argument."""

import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .arrays import some
from .vectors import EPS, PIECE, Array, Coefficient


def number(
    name: str,
    value: Any,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    *,
    finite: bool = True,
) -> float:
    """Return `value` as a float within the limits."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    try:
        # Anything that converts will do, such as the scalars of JAX and PyTorch; text will not.
        if isinstance(value, str | bytes | complex):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be a real number, not {value!r}.") from None
    except OverflowError:
        result = math.inf if value > 0 else -math.inf
    if not minimum <= result <= maximum or (finite and math.isinf(result)):
        limits = f"at least {minimum:g}" if maximum == math.inf else f"in [{minimum}, {maximum}]"
        raise ValueError(f"`{name}` must be {'finite and ' * finite}{limits}, not {value!r}.")
    return result


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def numeric_array(name: str, value: Any, *, real: bool = False) -> Array:
    """Return `value` as float64 or complex128, without a copy if it is that already."""
    if type(value) is np.ndarray and value.dtype == float:
        return value
    if type(value) is float:
        return np.array(value)
    try:
        value = (
            value.compute() if hasattr(type(value), "__dask_graph__") else value
        )  # asarray would drop a mask
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO" or value is None or np.ma.is_masked(value):
            raise TypeError
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be an array of numbers, with none missing or masked."
        ) from None
    if real and array.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real, not complex.")
    return array


def precision_of(value: Any) -> float:
    """Return the relative rounding error in `value`, which is at least that of float64."""
    dtype = getattr(value, "dtype", None)
    is_inexact = isinstance(dtype, np.dtype) and dtype.kind in "fc" and dtype.char != "d"
    return max(float(np.finfo(value.dtype).eps), EPS) if is_inexact else EPS


def require_finite(name: str, array: Array) -> Array:
    # For a matrix, a finite sum of squares settles it in one pass, with no temporary array.
    entries = array.ravel(order="K")
    if array.ndim > 1 and array.size > PIECE and np.isfinite(np.vdot(entries, entries)):
        return array
    if np.count_nonzero(np.isfinite(entries)) == entries.size:
        return array
    raise ValueError(f"`{name}` must be finite: remove or replace its NaN and inf entries.")


def weights(name: str, value: Any, *, finite: bool = True) -> Array:
    """Return a private copy of non-negative real weights."""
    array = numeric_array(name, value, real=True).copy()
    if not (array >= 0).all():
        raise ValueError(f"`{name}` must be non-negative, with no NaN.")
    return require_finite(name, array) if finite else array


def fit_to(name: str, part: Array, shape: tuple[int, ...]) -> Array:
    """Return `part` as a scalar, or as one entry for each entry of an x of this shape."""
    if part.size == 1:
        return part.reshape(())
    if part.shape == (math.prod(shape),):
        return part.reshape(shape)
    try:
        return np.broadcast_to(part, shape)
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {part.shape}, but x has shape {shape}. Give a scalar, or one "
            "entry for each variable."
        ) from None


def as_the_user_runs(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the user's traps for floating-point errors, which our own arithmetic is spared."""
    traps = {kind: how for kind, how in np.geterr().items() if how not in ("warn", "ignore")}
    return partial(_trapped, function, traps) if traps else function


def _trapped(function: Callable[..., Any], traps: Any, /, *args: Any, **keywords: Any) -> Any:
    with np.errstate(**traps):
        return function(*args, **keywords)


def warn(message: str) -> None:
    """Warn at the user's line, however many frames of ours and SciPy's lie between."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and _is_between(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptimizeWarning, stacklevel=level)


def _is_between(frame: FrameType) -> bool:
    package = frame.f_globals.get("__package__") or ""
    is_dispatch = frame.f_code.co_filename == "<__array_function__ internals>"  # NumPy before 1.25
    return is_dispatch or package.startswith(("scipy_restart", "scipy.optimize"))


def flat(name: str, part: Array, shape: tuple[int, ...]) -> Coefficient:
    """Return a float if `part` is the same for all variables, or else a flat array."""
    if part.size == 1:
        return float(part.item())
    part = fit_to(name, part, shape).reshape(-1)
    return float(part[0]) if part.size and not some(part != part[0]) else part
