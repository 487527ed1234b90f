"""What the solver may ask of the non-smooth part h, on flat real vectors.

A `Term` needs only a prox. Each class below it is a protocol: a term that inherits one promises
what its docstring says, and the plan and the test then use that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .adjoint import MATCHED
from .arrays import count, filled, is_array, least
from .vectors import Array, Coefficient, inner

CROWD = 30  # variables
SOLVED = 1e-3  # of the value: a minimum with a larger error gives no plane worth testing
SHORTEST_STEP = 1e-100  # a prox with this step only moves x into the domain


class Orthant(NamedTuple):
    """A box around x on which h is smooth, and the gradient of f + h there."""

    slope: Array
    lower: Coefficient
    upper: Coefficient


class NormHessian(NamedTuple):
    """The Hessian of a sum of norms: stiffness * (I - u u') on each block."""

    blocks: Array  # each variable's block
    u: Array
    stiffness: Array  # for each variable

    def dot(self, v: Array) -> Array:
        return self.stiffness * (v - self.u * np.bincount(self.blocks, self.u * v)[self.blocks])


class Face(NamedTuple):
    """The variables that are free to move, and on them the slope of f + h and their room."""

    free: Array
    slope: Array
    lower: Coefficient
    upper: Coefficient
    normal: Array | None = None  # moves must be orthogonal to it
    norms: NormHessian | None = None
    radius: float | None = None  # the variables must stay in a ball
    retract: Callable[[Array], Array] | None = None  # mends values that have left the face

    def part(self, kept: Array) -> Face:
        """Return the face on which only some of these variables are free."""
        ends = part_of(self.lower, kept), part_of(self.upper, kept)
        normal = None if self.normal is None else self.normal[kept]
        norms = self.norms and NormHessian(*(entries[kept] for entries in self.norms))
        return Face(self.free[kept], self.slope[kept], *ends, normal, norms)


class Minorant(NamedTuple):
    """h(z) >= height + slope . (z - x), for all z."""

    x: Array
    height: float
    slope: Array
    rounding: float = 0.0  # by which the rounding of x may change h


class PricedRows(NamedTuple):
    """h(x) = entries(x) + sum(prices * how far J x lies outside its ends). Prices may be inf."""

    J: Any  # an array or a CSR array
    lower: Array
    upper: Array
    prices: Array
    entries: Any  # a separable term


class Minimum(NamedTuple):
    """Of a model of f plus a term of a transform."""

    x: Array
    multipliers: Array
    error: float  # a bound on the excess there
    size: float  # of the value, to set that against
    rounding: float = 0.0  # by which the rounding of x may change the term

    def is_within(self, share: float) -> bool:
        return self.error <= share * self.size + self.rounding

    def plane(self, h: Term, x: Array, slope: Array) -> Minorant | None:
        """Return that at x, where the model has this slope, unless the error is too large."""
        if not self.is_within(SOLVED):
            return None
        return Minorant(x, h.value(x) - self.error, -slope, self.rounding)


class ModelSolver(Protocol):
    """Minimises one model after another, g'd + d'Hd / 2, plus the term at x + d."""

    work: float  # of its latest solve, in steps of the paper's loop

    def solve(self, H: Any, x: Array, g: Array, level: float | None = None) -> Minimum:
        """H is a `CompactHessian`, and `level` the objective at x."""


class Term:
    """A convex h, known by its prox and its value."""

    ridge: Coefficient = 0.0  # h includes sum(ridge x^2) / 2
    accuracy = 0.0  # the share of the objective below which the prox cannot see
    prox_noise = 0.0  # by how much a prox that is exact but for rounding may miss the least value
    tolerance = 0.0  # of x: how far outside a set it may count as inside
    least_curvature = 1e-6  # that the test may assume: the term curves or blocks flatter directions
    prox_cost = 1.0  # in steps of the paper's loop on a cheap f
    mismatch = MATCHED  # of the adjoint of an operator in it

    @property
    def prox_error(self) -> float:
        """By how much the latest prox output may miss the least value."""
        return 0.0

    def prox(self, v: Array, step: Any) -> Array:
        """Return argmin h(x) + sum((x - v)^2 / step) / 2. `v` may be overwritten.

        An array `step` is a multiple of the square of a result of `metric`.
        """
        raise NotImplementedError

    def prox_for_step(self, v: Array, step: Any, y: Array) -> Array:
        """Return the prox, as exactly as a step of the loop from y needs it."""
        return self.prox(v, step)

    def moved(self, native: Array) -> Term | None:
        """Return the term for arrays like this one, or None if it needs float64 NumPy."""
        return None

    def value(self, x: Array) -> float:
        return 0.0

    def rise(self, x: Array, end: Array, g: Array) -> tuple[float, float]:
        """Return g . (end - x) + h(end) - h(x), and the size of the numbers that cancel in it."""
        before, after = self.value(x), self.value(end)
        return inner(g, end - x) + after - before, before + inner(abs(g), abs(x))

    def curvature(self, x: Array, g: Array) -> Coefficient:
        """Return about the diagonal that h adds to the Hessian, on the face of x."""
        return self.ridge

    def metric(self, scale: Array) -> Array:
        """Return the longest scales, up to these, in which the prox can work."""
        return filled(scale, least(scale))

    def residual(self, x: Array, g: Array, step: Any) -> Array:
        """Return a vector in the units of the gradient that is zero just at stationary points."""
        return (x - self.prox(x - step * g, step)) / step

    def projected_gradient(self, x: Array, g: Array, step: float) -> Array:
        """Return the vector whose norm `gtol` limits."""
        return Term.residual(self, x, g, step)

    def active(self, x: Array) -> Array:
        """Return a mask of the variables that sit exactly on a bound or a kink."""
        return x < -math.inf

    def admits(self, x: Array) -> bool:
        """Tell whether a point that is not a prox output is known to lie in the domain."""
        return False

    def unblocked(self, move: Array) -> Array:
        """Return the part of the move that could go on for ever."""
        return move

    def domain(self) -> Term:
        """Return the indicator of the set on which h is finite."""
        return self if isinstance(self, Indicator) else _Domain(self)


class Indicator(Term):
    """Its value is 0 wherever it is finite."""


class Valueless(Term):
    """Its value cannot be told, so points cannot be compared by their objective."""


class UsersProx(Term):
    """Its prox may be inexact, and does not say so."""


class InexactProx(Term):
    """Its prox is an inner iteration, which knows its `prox_error`."""

    def minorant(self, x: Array) -> Minorant | None:
        """Return a plane below h, if x is the latest output of the prox."""
        raise NotImplementedError

    def envelope_solver(self) -> ModelSolver:
        """Return a new one, which needs no prox."""
        raise NotImplementedError

    def as_output(self, x: Array) -> Array:
        """Return a point of such a solver with the bounds and sums that a prox keeps exactly."""
        raise NotImplementedError

    def is_behind(self) -> bool:
        """Tell whether the error of the latest prox is more than its step promised to gain."""
        raise NotImplementedError

    def is_too_rough(self) -> bool:
        """Tell whether the error of the prox matters, and more inner steps could be allowed."""
        raise NotImplementedError

    def sharpen(self) -> None:
        """Allow them from now on."""
        raise NotImplementedError


class OfTransform(Term):
    """It acts through a linear map, so a model of f and the term can be minimised as one."""

    @property
    def is_polyhedral(self) -> bool:
        """Whether it has `priced_rows`."""
        return self.priced_rows is not None

    @property
    def priced_rows(self) -> PricedRows | None:
        """Its form as a polyhedral term, if it has one and the map's entries are at hand."""
        raise NotImplementedError


class Scalable(Term):
    """Its `metric` lets the step differ from one variable to another."""

    def metric(self, scale: Array) -> Array:
        return scale


class Faced(Scalable):
    """It is smooth on faces that it can describe, so Newton steps are possible.

    Its `residual` is a true subgradient, free of the rounding in a prox step.
    """

    def face(self, x: Array, g: Array, metric: Array) -> Face:
        """Return the face that steepest descent from x keeps to."""
        raise NotImplementedError

    def without_ridge(self) -> Faced:
        return self


class Curved(Faced):
    """It is not linear on its faces, so one Newton step does not finish on them."""


class Sparsifying(Faced):
    """It holds most variables still, so a working set can stand for all."""

    def subset(self, index: Array, x: Array) -> Sparsifying:
        """Return h on the variables in `index`; the others are active, and stay as in x."""
        raise NotImplementedError

    def scores(self, residual: Array) -> Array:
        """Return how strongly each variable wants to move; the same for all of a group."""
        return np.abs(residual)

    def sparse_point(self, g: Array) -> Array:
        """Return a point of the domain at which few variables are free."""
        return np.zeros(g.size)


class Conjugable(Term):
    """Its conjugate is known, and finite widely enough for a duality gap."""

    def conjugate(self, v: Array) -> float:
        """Return the largest v . x - h(x), which may be inf."""
        return math.inf

    def feasible_scale(self, v: Array) -> tuple[float, float]:
        """Return an s <= 1 at which the conjugate of s v is finite, and a bound on it there."""
        return 1.0, self.conjugate(v)

    def unpenalised(self, x: Array, v: Array) -> Array:
        """Return the variables on which a dual point has to vanish."""
        return np.empty(0, int)


class _Domain(Indicator):
    def __init__(self, h: Term) -> None:
        self.h = h

    def prox(self, v: Array, step: Any) -> Array:
        return self.h.prox(v, SHORTEST_STEP)


def free_face(orthant: Orthant, x: Array) -> Face:
    """Return the variables inside the orthant, and those that are pulled off its sides."""
    slope, lower, upper = orthant
    above, below = x > lower, x < upper
    inside = above & below
    pull = np.abs(slope) * ((above | (slope < 0)) & (below | (slope > 0)))
    # A crowd of variables that could leave their faces would mostly be sent straight back.
    is_crowd = x.size > CROWD and count(pull[~inside]) > CROWD + count(inside) / 4
    free = (inside | (pull > (pull.max() / 2 if is_crowd else 0))).nonzero()[0]
    return Face(free, slope[free], part_of(lower, free), part_of(upper, free))


def part_of(coefficient: Coefficient, index: Any) -> Coefficient:
    return coefficient[index] if is_array(coefficient) else coefficient
