"""The checked problem that the front door hands on, and the iterates that come back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .smooth import Array, Point, Smooth
from .term import Term


@dataclass(frozen=True)
class Layout:
    """The user's shape and type of x. Inside, complex entries are pairs of reals."""

    shape: tuple[int, ...]
    is_complex: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def unpack(self, x: Array) -> Array:
        """Return a view of the flat vector as the user sees it."""
        return (x.view(complex) if self.is_complex else x).reshape(self.shape)

    def pack(self, array: Array) -> Array:
        """Return a flat real copy of the user's array."""
        flat = np.array(array, complex if self.is_complex else float, order="C").reshape(-1)
        return flat.view(float) if self.is_complex else flat


@dataclass(frozen=True)
class Problem:
    """Minimise smooth + term from the feasible `start`."""

    smooth: Smooth
    term: Term
    start: Point
    layout: Layout

    def objective(self, point: Point) -> float:
        return self.smooth.value(point) + self.term.value(point.x)


@dataclass(frozen=True)
class Scheme:
    """One of the paper's algorithms."""

    restart: Literal["gradient", "function", "none"] | int = "gradient"
    momentum: Literal["nesterov", "constant", "greedy"] = "nesterov"
    q: float = 0.0
    step: float | None = None


@dataclass(frozen=True)
class Settings:
    """How to iterate, when to stop and what to report."""

    scheme: Scheme
    polish: bool
    memory: int | None
    gtol: float | None
    norm: float
    ftol: float | None
    maxiter: float
    disp: bool
    history: bool
    return_all: bool
    callback: Callable[[Array, Callable[[], float]], bool] | None = None  # True stops


class Iterate(NamedTuple):
    """One iteration's news."""

    point: Point  # x, a prox output; f need not have been evaluated there
    evaluated: Point  # the latest point with a value and gradient: x itself, or y
    residual: Array  # an estimate of `Term.residual` at x
    step: float
    restarted: bool = False
    polished: bool = False
