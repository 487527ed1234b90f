"""Read the options of finite differences."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._core.checks import flat, numeric_array
from .._core.problem import Layout
from .._core.vectors import Coefficient
from .._differences.gradient import Differencing
from .options import Modelling

MOST_WORKERS = 1024  # processes; more is surely a slip, and would exhaust the machine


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
