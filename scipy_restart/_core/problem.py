"""The checked problem that the front door hands on, and the iterates that come back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from .smooth import Point, Smooth
from .term import Term
from .vectors import Array, Coefficient


class Layout(NamedTuple):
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


class Problem(NamedTuple):
    """Minimise smooth + term from the feasible `start`."""

    smooth: Smooth
    term: Term
    start: Point
    layout: Layout
    box: Any = None  # the user's `bounds` as a term, outside which nothing of theirs is called

    def objective(self, point: Point) -> float:
        value, h = self.smooth.value(point), self.term
        return value if h.is_set else value + point.recall(h, lambda: h.value(point.x))


@dataclass(frozen=True)
class Scheme:
    """One of the paper's algorithms."""

    restart: Literal["gradient", "function", "none"] | int = "gradient"
    momentum: Literal["nesterov", "constant", "greedy"] = "nesterov"
    q: float = 0.0
    step: float | None = None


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
    disp: bool
    history: bool
    return_all: bool
    callback: Callable[[Array, Callable[[], float]], bool] | None = None  # True stops
    prior: Any = None  # the secant model to start from, which one solve uses up


class Secants(Protocol):
    """Curvature learnt from changes in the gradient."""

    is_dense: bool  # it forgets nothing, and so models every direction

    @property
    def scale(self) -> Coefficient:
        """Each variable's curvature to the power -1/2, as estimated."""

    @property
    def recent(self) -> Iterable[tuple[Array, Array]]:
        """The latest moves and their changes in the gradient, newest first."""

    def solver(self, free: Array) -> Callable[[Array], Array]:
        """Return the product with the inverse Hessian of the variables in the mask."""

    def basis(self, free: Array) -> Array:
        """Return rows that span the variables in the mask, and are about conjugate."""

    def history(self, free: Array) -> tuple[Array, Array] | None:
        """Return the moves and changes that it keeps, oldest first, for those variables."""


class Evidence(NamedTuple):
    """What was measured at a point."""

    left: float  # the decrease that is left; inf if no bound on it was found
    scale: Array | None = None
    step: Array | None = None  # towards the minimum
    end: Array | None = None  # of that step, with exact faces
    basis: Array | None = None  # conjugate rows of unit curvature that span the free variables
    is_bowl: bool = False  # each of them curves upwards, clear of the bounds


class Iterate(NamedTuple):
    """One iteration's news."""

    point: Point  # x, a prox output; f need not have been evaluated there
    evaluated: Point  # the latest point with a value and gradient: x itself, or y
    residual: Array  # an estimate of `Term.residual` at x
    step: float
    restarted: bool = False
    polished: bool = False
    model: Secants | None = None  # the curvature that the iteration has learnt
    left: float | None = None  # the decrease that it expects, if it models every direction
    scale: Array | None = None  # in which momentum steps were 1, if not the user's
