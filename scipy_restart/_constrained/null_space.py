"""The objective along the active constraints, as a problem with bounds alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arrays import clip
from .._core.separable import Separable
from .._core.smooth import DEVIATIONS, Differenced, Point, Smooth
from .._core.term import Indicator, Orthant
from .._core.vectors import Array, Product, inner
from .._matrices.jacobians import dense, pivots, row_norms, scaled
from .._matrices.kkt import KKT, CompactHessian
from .._probes.neighbourhood import Neighbourhood, Stakes
from .lagrangian import Lagrangian

# Of a row: what elimination may leave of it by errors alone, in a given and a differenced Jacobian.
# Too high is safe: a row that is dropped only leaves the probes more freedom.
DEPENDENT = 1e-7, 1e-3
SLOPE_ERROR = 1e-14, 1e-9  # relative, with a given and with a differenced Jacobian
MOST_PULL = 30  # times the slopes of f; huge multipliers must not excuse a real slope
STRAIGHT = 0.1  # of a probe's length: if a row curves away by more, the probe says nothing


class NullSpace(Smooth):
    """Each active constraint is solved, to first order, for one variable that has room.

    The coordinates are the other variables, and the values of the active inequalities. The
    Lagrangian makes the objective right to second order in them.
    """

    def __init__(self, L: Lagrangian, h: Separable, scale: Array, reach: float) -> None:
        """A probe is expected to move about `reach` scales."""
        super().__init__()
        rows, centre = L.rows, L.centre
        x, c, J = centre.x, rows.values(centre), dense(rows.jacobian(centre))
        self.L, self.h, self.J, self.scale, self.norms = L, h, J, scale, row_norms(J, scale)
        self.precision, self.measured_noise, self.region = L.precision, L.measured_noise, L.region
        _, lower, upper = h.orthant(x, L.gradient(L.origin))
        self.ends = lower + np.zeros(x.size), upper + np.zeros(x.size)
        self.sides = np.where(self.ends[0] >= 0, 1.0, -1.0)
        self.dependent = DEPENDENT[rows.is_differenced]
        is_roomy = np.minimum(x - lower, upper - x) > reach * scale
        is_active = (rows.lower == rows.upper) | (L.multipliers != 0)
        is_near = np.minimum(c - rows.lower, rows.upper - c) <= reach * self.norms
        order = np.concatenate([is_active.nonzero()[0], (is_near & ~is_active).nonzero()[0]])
        solved, basic = pivots(J[order] * (scale * is_roomy), self.dependent)
        solved = order[solved]
        is_other = h.lower < h.upper + 0 * x
        is_other[basic] = False
        others = self.others = is_other.nonzero()[0]
        slacks = solved[(rows.lower < rows.upper)[solved]]

        self.Z = np.zeros((x.size, others.size + slacks.size))  # the move in x for each coordinate
        self.Z[others, np.arange(others.size)] = 1
        if basic.size:
            A, is_own = J.take(solved, axis=0), solved[:, None] == slacks
            pushes = np.concatenate([-A.take(others, axis=1), is_own], axis=1)
            self.Z[basic] = np.linalg.solve(A.take(basic, axis=1), pushes)
        self.tilt = np.concatenate([np.zeros(others.size), -L.multipliers[slacks]])
        pressed = c - rows.distance(centre)
        here = np.concatenate([x[others], clip(pressed, rows.lower, rows.upper)[slacks]])
        self.origin = Point(here)
        self.origin.under = L.origin
        self.lower = np.concatenate([self.ends[0][others], rows.lower[slacks]])
        self.upper = np.concatenate([self.ends[1][others], rows.upper[slacks]])
        # The slope in each coordinate is a sum that cancels, and is uncertain by this much.
        own = np.abs(L.f.gradient(centre)).dot(sizes := np.abs(self.Z))
        pulled = np.minimum(np.abs(L.multipliers).dot(np.abs(J)).dot(sizes), MOST_PULL * own)
        self.doubt = SLOPE_ERROR[rows.is_differenced] * (own + pulled)
        self.doubt += (DEVIATIONS * L.slope_errors() + 0 * x).dot(sizes)
        # What else limits a probe: the basic variables' bounds, and the rows that are far off.
        far = ~is_near & ~is_active
        self.walls = np.concatenate([self.Z[basic], J[far] @ self.Z])
        self.below = np.concatenate([(x - lower)[basic], (c - rows.lower)[far]])
        self.above = np.concatenate([(upper - x)[basic], (rows.upper - c)[far]])
        self.value(self.origin)

    def lifted(self, point: Point) -> Point:
        """Return the Lagrangian's point."""
        if point.under is None:
            x = self.L.centre.x + self.Z.dot(point.x - self.origin.x)
            point.under = Point(clip(x, *self.ends) if self.h.has_faces else x)
        return point.under

    def near(self, x: Array) -> Point:
        return Point(clip(x, self.lower, self.upper))

    def slope_errors(self) -> Array:
        return self.doubt

    def reach(self, direction: Array) -> float:
        return self.L.reach(direction.dot(self.Z.T))

    def value(self, point: Point) -> float:
        if point.f is None:
            lifted, tilt = self.lifted(point), inner(self.tilt, point.x - self.origin.x)
            point.f = self.L.value(lifted) + self.h.value(lifted.x) + tilt
        return point.f

    def gradient(self, point: Point) -> Array:
        if point.g is None:
            lifted, h = self.lifted(point), self.h
            g = self.L.gradient(lifted)
            g = g if isinstance(h, Indicator) else g + h.weight * self.sides + h.ridge * lifted.x
            point.g = g.dot(self.Z) + self.tilt
        return point.g

    def noise(self, f: float) -> float:
        return super().noise(f) + self.L.rounding

    def is_credible(self, point: Point) -> bool:
        """Tell whether the point is so nearly feasible that its value speaks for feasible ones."""
        L, there = self.L, self.L.under(self.lifted(point))
        move, c = there.x - L.centre.x, L.rows.values(L.centre)
        allowed = L.rows.violation(L.centre) + L.rows.rounding(L.centre)
        terms = self.norms * np.linalg.norm(move / self.scale)
        is_tangent = np.abs(L.rows.excess(c + self.J @ move)) <= allowed + self.dependent * terms
        return bool((is_tangent & (L.rows.violation(there) <= allowed + STRAIGHT * terms)).all())


class DifferencedNullSpace(NullSpace, Differenced):
    pass


class NullSpaceNeighbourhood(Neighbourhood):
    def __init__(self, f: NullSpace, stakes: Stakes, on_lower: Callable[[Point], None]) -> None:
        orthant = Orthant(f.gradient(f.origin), f.lower, f.upper)
        super().__init__(f, f.origin, orthant, 0.0, stakes, on_lower)
        self.null_space, self.has_walls = f, self.has_walls or bool(len(f.walls))

    def _reaches(self, direction: Array) -> Array:
        f, speeds = self.null_space, direction.dot(self.null_space.walls.T)
        reaches = np.where(speeds, np.abs(np.where(speeds > 0, f.above, f.below) / speeds), np.inf)
        return np.concatenate([super()._reaches(direction), reaches], axis=-1)

    def blur(self, move: Array) -> Any:
        return np.abs(move).dot(self.doubt)

    def notice(self, there: Point) -> None:
        if self.null_space.is_credible(there):
            super().notice(there)


def projector(L: Lagrangian, h: Separable, scale: Array, reach: float) -> tuple[Array, Product]:
    """Among many variables: return those with room, and a map from slopes to tangent moves."""
    rows, x, J = L.rows, L.centre.x, L.rows.jacobian(L.centre)
    _, lower, upper = h.orthant(x, L.gradient(L.origin))
    is_free, norms = np.minimum(x - lower, upper - x) > reach * scale, row_norms(J, scale)
    c, free = rows.values(L.centre), np.flatnonzero(is_free)
    room = np.minimum(c - rows.lower, rows.upper - c)
    near = np.flatnonzero((room <= reach * norms) & (norms > 0))
    kkt = KKT(CompactHessian(scale, np.ones(x.size)), scaled(J, 1 / (norms + (norms == 0)), scale))
    solve = kkt.factor(free, np.zeros(free.size), near, np.full(near.size, DEPENDENT[0] ** 2))

    def project(slope: Array) -> Array:
        move = np.zeros(x.size)
        move[free] = solve(np.append((slope * scale)[free], np.zeros(near.size)))[: free.size]
        return move * scale

    return is_free, project
