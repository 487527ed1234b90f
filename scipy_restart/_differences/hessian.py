"""A sparse Hessian from differences of gradients (Curtis, Powell and Reid, 1974).

Columns that share no row get one colour, and H d for the sum d of a colour gives them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._core.smooth import Point, Smooth
from .._core.vectors import Array, largest
from .jacobian import colour_columns

CROWDED = 60  # entries; a fuller column gets a probe of its own, and a fuller row is no guide
MOST_PROBES = 80
MOST_COUPLED = 12  # entries in a column, on average, up to which a pattern is searched for
DENSELY_FACTORED = 1000  # variables, up to which even a full factor is cheap
HESSIAN_STEP = 1e-7  # of each variable's size: about the root of the precision
BORNE_OUT = 1e-2  # the error in a product with a random vector, at which the pattern holds


class SparseDifferences:
    """Guesses which variables are coupled, and checks that guess with each measurement."""

    def __init__(self, objective: Smooth, jacobian: Callable[[Point], Any], n: int) -> None:
        self.objective, self.jacobian = objective, jacobian
        self.seen = scipy.sparse.csc_array(scipy.sparse.identity(n, bool))  # to be not zero
        self.colouring = _Colouring(self.seen)

    def at(self, f: Smooth, point: Point, sizes: Array) -> Any:
        """Return the Hessian of f, the objective plus rows; or None if it is not that sparse."""
        draws = np.random.default_rng(0).uniform(0.5, 1.5, (2, sizes.size))
        steps = f.inward(point.x, HESSIAN_STEP * sizes * draws[0])
        check, change = _probe(f, point, f.inward(point.x, steps * draws[1]))
        allowed = BORNE_OUT * largest(change * sizes)
        allowed += HESSIAN_STEP**2 * largest(f.gradient(point) * sizes)
        for colouring in self._guesses(f.near(point.x + check), steps):
            if len(colouring.groups) > MOST_PROBES:
                break
            H = colouring.measure(f, point, steps)
            if largest((H @ check - change) * sizes) <= allowed:
                if colouring is not self.colouring:
                    self.seen = scipy.sparse.csc_array(self.seen + (H != 0))
                    self.colouring = _Colouring(self.seen)
                return H
        return None

    def _guesses(self, beside: Point, steps: Array) -> Iterator[_Colouring]:
        """Yield what was seen before; then the variables that share a row; then f's own pairs."""
        yield self.colouring
        J = scipy.sparse.csr_array(self.jacobian(beside))  # where no entry vanishes by symmetry
        rows = abs(J[np.diff(J.indptr) <= CROWDED])
        rows.data[:] = 1
        pattern = (rows.T @ rows != 0) + self.seen
        yield _Colouring(scipy.sparse.csc_array(pattern))
        if steps.size > DENSELY_FACTORED and _spreads_fast(self.objective, beside, steps):
            return
        if (own := _coupled(self.objective, beside, steps)) is not None:
            yield _Colouring(scipy.sparse.csc_array(pattern + own))


def _spreads_fast(f: Smooth, point: Point, steps: Array) -> bool:
    """Tell whether a few couplings lead from one variable to most. Then the factor fills in.

    On a mesh that takes a power of n. A hub gets there at once, but is cheap to factor.
    """
    n = steps.size
    reached = np.arange(n) == n // 2
    for _ in range(n.bit_length() // 2 + 1):
        before, reached = reached.sum(), reached | (_probe(f, point, steps * reached)[1] != 0)
        if not before < reached.sum() <= CROWDED * before:
            return False
        if reached.sum() > n / 2:
            return True
    return False


def _coupled(f: Smooth, point: Point, steps: Array) -> Any:
    """Return a pattern that holds the Hessian's, from 2 sqrt(n) probes; None if it is dense.

    The variables are laid out in a square. Each of its rows and columns is moved once.
    """
    n, side = steps.size, math.isqrt(steps.size - 1) + 1
    responses: list[list[Array]] = []
    for places in np.divmod(np.arange(n), side):
        responses.append([])
        for place in range(side):
            responses[-1].append(np.flatnonzero(_probe(f, point, steps * (places == place))[1]))
            if responses[-1][-1].size > min(n / 2, MOST_COUPLED * side) and place:
                return None
    (i, across), (k, down) = (
        (np.concatenate(found), np.arange(side).repeat([*map(len, found)])) for found in responses
    )
    # Every row of the square that an entry answers to, with every such column.
    by_row = scipy.sparse.csr_array((np.ones(i.size), (np.arange(i.size), i)), (i.size, n))
    pairs = (by_row @ scipy.sparse.csr_array((np.ones(k.size), (k, down)), (n, side))).tocoo()
    i, j = i[pairs.row], np.minimum(across[pairs.row] * side + pairs.col, n - 1)
    pattern = scipy.sparse.csr_array((np.ones(i.size), (i, j)), (n, n))
    return pattern.multiply(pattern.T) != 0


class _Colouring:
    def __init__(self, pattern: Any) -> None:
        self.is_full = np.diff(pattern.indptr) > CROWDED
        entries = pattern.tocoo()
        kept = ~self.is_full[entries.row] | self.is_full[entries.col]
        self.rows, self.columns = entries.row[kept], entries.col[kept]
        thin = scipy.sparse.csc_array(scipy.sparse.csr_array(pattern)[~self.is_full])
        self.groups = colour_columns(thin, np.flatnonzero(~self.is_full))
        self.groups += list(np.flatnonzero(self.is_full)[:, None])
        self.colours = np.empty(self.is_full.size, int)
        for colour, group in enumerate(self.groups):
            self.colours[group] = colour

    def measure(self, f: Smooth, point: Point, steps: Array) -> Any:
        moves, changes = np.zeros(steps.size), []
        for colour in range(len(self.groups)):
            move, change = _probe(f, point, steps * (self.colours == colour))
            moves += move
            changes.append(change)
        rows, columns, shape = self.rows, self.columns, (steps.size, steps.size)
        entries = np.array(changes)[self.colours[columns], rows]
        entries /= np.where(moves, moves, np.inf)[columns]
        # A full column stands for its row as well.
        entries *= np.where(self.is_full[columns] & ~self.is_full[rows], 1.0, 0.5)
        half = scipy.sparse.csr_array((entries * (moves[rows] != 0), (rows, columns)), shape)
        return half + half.T


def _probe(f: Smooth, point: Point, move: Array) -> tuple[Array, Array]:
    """Return the move that the bounds allow, and the change in the free variables' gradient."""
    there = f.near(point.x + move)
    return there.x - point.x, (f.gradient(there) - f.gradient(point)) * (f.lower < f.upper)
