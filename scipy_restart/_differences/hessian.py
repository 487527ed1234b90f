"""A sparse Hessian from differences of gradients, by the colouring of Curtis, Powell and Reid."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._core.smooth import Point, Smooth
from .._core.vectors import Array, largest
from .jacobian import colour_columns

CROWDED = 60  # entries; a fuller column gets a probe of its own, and a fuller row is no guide
MOST_PROBES = 80
HESSIAN_STEP = 1e-7  # of each variable's size: about the root of the precision
BORNE_OUT = 1e-2  # the error in a product with a random vector, at which the pattern holds


class SparseDifferences:
    """Guesses that variables are coupled only if they share a row, and checks that each time."""

    def __init__(self, n: int) -> None:
        self.seen = scipy.sparse.csc_array(scipy.sparse.identity(n, bool))  # to be not zero
        self.colouring = _Colouring(self.seen)

    def at(self, f: Smooth, point: Point, J: Any, sizes: Array) -> Any:
        """Return the Hessian of f, or None if it is not that sparse."""
        draws = np.random.default_rng(0).uniform(0.5, 1.5, (2, sizes.size))
        steps = f.inward(point.x, HESSIAN_STEP * sizes * draws[0])
        check, change = _probe(f, point, f.inward(point.x, steps * draws[1]))

        def is_borne_out(H: Any) -> bool:
            allowed = BORNE_OUT * largest(change * sizes) + HESSIAN_STEP**2 * largest(
                f.gradient(point) * sizes
            )
            return largest((H @ check - change) * sizes) <= allowed

        if is_borne_out(H := self.colouring.measure(f, point, steps)):
            return H
        rows = abs(J[np.diff(J.indptr) <= CROWDED])
        rows.data[:] = 1
        wide = _Colouring(scipy.sparse.csc_array((rows.T @ rows != 0) + self.seen))
        if len(wide.groups) > MOST_PROBES or not is_borne_out(H := wide.measure(f, point, steps)):
            return None
        self.seen = scipy.sparse.csc_array(self.seen + (H != 0))
        self.colouring = _Colouring(self.seen)
        return H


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
        entries = (
            np.array(changes)[self.colours[columns], rows] / np.where(moves, moves, np.inf)[columns]
        )
        # A full column stands for its row as well.
        entries *= np.where(self.is_full[columns] & ~self.is_full[rows], 1.0, 0.5)
        half = scipy.sparse.csr_array((entries * (moves[rows] != 0), (rows, columns)), shape)
        return half + half.T


def _probe(f: Smooth, point: Point, move: Array) -> tuple[Array, Array]:
    """Return the move that the bounds allow, and the change in the free variables' gradient."""
    there = f.near(point.x + move)
    return there.x - point.x, (f.gradient(there) - f.gradient(point)) * (f.lower < f.upper)
