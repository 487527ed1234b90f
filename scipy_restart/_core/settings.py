"""What the user has chosen: the scheme, the tolerances, and what to report."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from .arrays import Array


@dataclass(frozen=True)
class Scheme:
    """One of the paper's algorithms."""

    restart: Literal["gradient", "function", "none"] | int = "gradient"
    momentum: Literal["nesterov", "constant", "greedy"] = "nesterov"
    q: float = 0.0
    step: float | None = None
    relaxation: float = 0.0  # the share of the latest gradient step that y takes once more
    has_residuals: bool = True  # an inner solve that never restarts has no use for them


NESTEROV = Scheme()
GREEDY = Scheme(momentum="greedy")  # the default, under the polish


@dataclass(frozen=True)
class Settings:
    """How to iterate, when to stop and what to report."""

    scheme: Scheme
    polish: bool
    memory: int | None
    is_named: bool  # the user chose a scheme, and gets its iterates
    gtol: float | None
    norm: float
    ftol: float | None
    maxiter: float
    maxpolish: float  # of those iterations, the most that may be curvature steps
    disp: bool
    history: bool
    return_all: bool
    callback: Callable[[Array, Callable[[], float]], bool] | None = None  # True stops
    maxtime: float | None = None
    accuracy: float | None = None  # SLSQP's `ftol`: the decrease that may be left

    def quiet(self, steps: float = math.inf) -> Settings:
        """Return those for an inner solve, which reports nothing and stops by the test."""
        silent = replace(self, disp=False, history=False, return_all=False, callback=None)
        return replace(silent, gtol=None, ftol=None, accuracy=None, maxiter=steps, maxpolish=steps)


def default_settings(steps: float) -> Settings:
    """Return those of the default method, for an inner solve of at most so many steps."""
    return Settings(
        GREEDY, True, None, False, None, math.inf, None, steps, steps, False, False, False
    )
