"""The values that pass between the methods and the test."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

from .arrays import Array, Coefficient
from .smooth import Point
from .vectors import Pair, Product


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
    blames_prox: bool = False  # an iterative prox is too rough for more progress
    hidden: float = 0.0  # the part of `left` that nothing has shown, and only a bound allows for
    lower: Point | None = None  # under constraints, a probe's end that is lower and nearly feasible


class Iterate(NamedTuple):
    """What an iterator tells the driver after each step."""

    point: Point  # x, a prox output; f need not have been evaluated there
    evaluated: Point  # the latest point with a value and gradient: x itself, or y
    residual: Array  # an estimate of `Term.residual` at x
    step: float = 1.0  # a gradient step that is safe in the user's units
    restarted: bool = False
    polished: bool = False
    model: Secants | None = None
    left: float | None = None  # the decrease that it expects, if it can tell; inf while far off
    scale: Array | None = None  # of its steps over the root of `step`, if it has one and no model
    work: float = 0.0  # that the step took beyond the prox and f, in evaluations of a cheap f
    curvature: Any = None  # under constraints, the source of the Lagrangian's Hessian


Iterates = Iterator[Iterate]
