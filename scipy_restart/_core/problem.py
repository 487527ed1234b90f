"""The checked problem that the front door hands on, and the iterates that come back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from .arrays import cast, copy, detached, is_foreign, namespace, reshape
from .separable import ZERO, BoxSet, Separable
from .smooth import Point, Smooth
from .term import Indicator, Term
from .vectors import PIECE, Array, Coefficient, Pair, Product


class Layout(NamedTuple):
    """The user's shape and type of x. Inside, x is flat and complex entries are pairs of reals."""

    shape: tuple[int, ...]
    is_complex: bool = False
    native: Any = None  # a real array whose library, type and device x keeps; else float64 NumPy

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def unpack(self, x: Array) -> Array:
        """Return the flat vector as the user sees it. They may share memory."""
        if self.is_complex:
            xp = namespace(x)
            dtype = xp.result_type(x.dtype, xp.complex64)
            x = x.view(dtype) if xp is np else cast(x[::2], dtype) + 1j * cast(x[1::2], dtype)
        return x if x.shape == self.shape else reshape(x, self.shape)

    def pack(self, array: Array, is_ours: bool = False) -> Array:
        """Return the array as a flat real vector: a copy, unless no one else holds it."""
        xp, real = (np, float) if self.native is None else (namespace(array), self.native.dtype)
        if xp is np:
            dtype = np.result_type(real, np.complex64) if self.is_complex else real
            flat = (np.asarray if is_ours else np.array)(array, dtype, order="C").reshape(-1)
            return flat.view(real) if self.is_complex else flat
        if self.is_complex:
            array = cast(array, xp.result_type(real, xp.complex64))
            array, is_ours = xp.stack([xp.real(array), xp.imag(array)], axis=-1), True
        return cast(reshape(array if is_ours else copy(array), (-1,)), real)

    def read(self, name: str, returned: Any) -> Array:
        """Return what a function of the user's has returned as an array of x's library."""
        if self.native is None or type(self.native) is np.ndarray:
            return np.asarray(returned)
        if not (is_foreign(returned) and namespace(returned) is namespace(self.native)):
            raise TypeError(
                f"With `native`, `{name}` must return an array of the same library as `x0`, not "
                f"{type(returned).__name__}."
            )
        return detached(returned)


class Constraints(Protocol):
    """What the driver asks of general constraints. Each iterate carries its multipliers."""

    def is_feasible(self, point: Point) -> bool: ...

    def pull(self, point: Point) -> Array:
        """Return what the multipliers add to the gradient."""

    def slack_value(self, point: Point) -> float:
        """Return what the distances between the constraints and their ends are worth."""


class Problem(NamedTuple):
    """Minimise smooth + term from `start`, which lies in the domain of the term."""

    smooth: Smooth
    term: Term
    start: Point
    layout: Layout
    box: Separable = (
        ZERO  # the user's `bounds` as a term, outside which nothing of theirs is called
    )
    rows: Constraints | None = None

    @property
    def size(self) -> int:
        return self.start.x.shape[0]

    @property
    def has_inverse(self) -> bool:
        """Whether the result has an inverse Hessian."""
        h, layout = self.term, self.layout
        is_plain = self.rows is None and not layout.is_complex and layout.native is None
        return is_plain and isinstance(h, BoxSet)

    def objective(self, point: Point) -> float:
        value, h = self.smooth.value(point), self.term
        if isinstance(h, Indicator):
            return value
        if point.term_value is None or point.term_value[0] is not h:
            point.term_value = h, h.value(point.x)
        return value + point.term_value[1]

    def feasible_objective(self, point: Point) -> float:
        """Return the objective, or inf at a point that violates the constraints."""
        is_feasible = self.rows is None or self.rows.is_feasible(point)
        return self.objective(point) if is_feasible else math.inf

    def keepsake(self, point: Point) -> Point:
        """Return a point to go back to. A long one loses what an evaluation restores."""
        return Point(point.x, point.f) if self.size > PIECE and self.rows is None else point

    def gradient(self, point: Point) -> Array:
        """Return that of f, or under constraints that of the Lagrangian."""
        g = self.smooth.gradient(point)
        return g if self.rows is None else g + self.rows.pull(point)


@dataclass(frozen=True)
class Scheme:
    """One of the paper's algorithms."""

    restart: Literal["gradient", "function", "none"] | int = "gradient"
    momentum: Literal["nesterov", "constant", "greedy"] = "nesterov"
    q: float = 0.0
    step: float | None = None
    relaxation: float = 0.0  # the share of the latest gradient step that y takes once more
    has_residuals: bool = True  # an inner solve that never restarts has no use for them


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
    prior: Any = None  # the secant model to start from, which one solve uses up
    maxtime: float | None = None
    accuracy: float | None = None  # SLSQP's `ftol`: the decrease that may be left

    def quiet(self, steps: float = math.inf) -> Settings:
        """Return those for an inner solve, which reports nothing and stops by the test."""
        silent = replace(self, disp=False, history=False, return_all=False, callback=None)
        return replace(silent, gtol=None, ftol=None, accuracy=None, maxiter=steps, maxpolish=steps)


class Secants(Protocol):
    """A quasi-Newton model of the Hessian."""

    is_dense: bool  # it forgets nothing, and so models every direction

    @property
    def scale(self) -> Coefficient:
        """The square root of the diagonal matrix that its inverse is built on."""

    @property
    def recent(self) -> Iterable[tuple[Point, Point]]:
        """The two ends of each of the latest steps, newest first."""

    def solver(self, free: Array) -> Product:
        """Return the product with the inverse Hessian of the variables in the mask."""

    def factor(self, free: Array) -> Array:
        """Return rows that span the variables in the mask, and are about conjugate."""

    def history(self, free: Array) -> Pair | None:
        """Return the moves and changes that it keeps, oldest first, for those variables."""


class Evidence(NamedTuple):
    """What a test has measured at a point."""

    left: float  # the decrease that is left; inf if no bound on it was found
    scale: Array | None = None  # the Hessian's diagonal to the power -1/2
    step: Array | None = None  # towards the minimum
    end: Array | None = None  # of that step, with exact zeros and bounds
    factor: Array | None = None  # G, with G'G the inverse Hessian of the free variables
    is_definite: bool = False  # every direction was measured, and curves upwards
    is_rough: bool = False  # values were far from the parabola that gradients gave


class Iterate(NamedTuple):
    """What an iterator tells the driver after each step."""

    point: Point  # x, a prox output; f need not have been evaluated there
    evaluated: Point  # the latest point with a value and gradient: x itself, or y
    residual: Array  # an estimate of `Term.residual` at x
    step: float  # a gradient step that is safe in the user's units
    restarted: bool = False
    polished: bool = False
    model: Secants | None = None
    left: float | None = None  # the decrease that it expects, if it can tell; inf while far off
    scale: Array | None = None  # of its steps over the root of `step`, if it has one and no model
    work: float = 0.0  # that the step took beyond the prox and f, in evaluations of a cheap f
    curvature: Any = None  # under constraints, the source of the Lagrangian's Hessian
