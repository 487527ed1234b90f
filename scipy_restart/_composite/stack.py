"""Several terms of transforms as one: the maps one below the other, each scaled to norm 1."""

from __future__ import annotations

import copy
import math
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse

from .._core.adjoint import worst
from .._core.term import PricedRows
from .._core.vectors import Array
from .._terms.dual import Conjugate, Piece
from .._terms.polyhedral import behind, stacked_entries, stacked_rows


class Stack:
    is_tight = takes_single = False

    def __init__(self, pieces: list[Piece], n: int) -> None:
        self.maps, self.norm2 = [piece.A for piece in pieces], float(len(pieces))
        self.norms = [math.sqrt(A.norm2) for A in self.maps]
        ends = [0, *accumulate(A.dot(np.zeros(n)).size for A in self.maps)]
        self.places = [slice(*pair) for pair in pairwise(ends)]
        self.parts = list(zip(self.maps, self.norms, self.places, strict=True))
        self.is_stored = all(A.is_stored for A in self.maps)
        self.precision = max(A.precision for A in self.maps)
        self.mismatch = worst(*(A.mismatch for A in self.maps))
        self.b = np.empty(ends[-1])
        for piece, (_, norm, place) in zip(pieces, self.parts, strict=True):
            self.b[place] = piece.b / norm

    def dot(self, x: Array) -> Array:
        z = np.empty(self.b.size)
        for A, norm, place in self.parts:
            np.divide(A.dot(x), norm, out=z[place])
        return z

    def adjoint_dot(self, p: Array) -> Array:
        first, *others = (A.adjoint_dot(p[place]) / norm for A, norm, place in self.parts)
        return sum(others, first)

    def row_sums(self, shares: Array) -> float:
        return self.norm2

    def entries(self) -> Any:
        parts = [A.entries() for A in self.maps]
        if any(part is None for part in parts):
            return None
        return stacked_entries([part / norm for part, norm in zip(parts, self.norms, strict=True)])


class Stacked(Conjugate):
    """The conjugate of the sum of weight * g(norm * z) over the parts of z."""

    def __init__(self, pieces: list[Piece], stack: Stack) -> None:
        self.sigma, self.pieces, self.stack = 1.0, pieces, stack
        self.parts = [
            (copy.copy(piece.g), piece.weight, norm, place)
            for piece, (_, norm, place) in zip(pieces, stack.parts, strict=True)
        ]
        self.is_norm = all(piece.g.is_norm for piece in pieces)

    def __copy__(self) -> Stacked:
        return Stacked(self.pieces, self.stack)

    def pose(self, sigma: float) -> None:
        self.sigma = sigma
        for g, weight, norm, _ in self.parts:
            g.pose(sigma / (weight * norm**2))

    def primal_value(self, z: Array) -> float:
        return sum(w * g.primal_value(norm * z[place]) for g, w, norm, place in self.parts)

    def nearest(self, z: Array) -> Array:
        for g, _, norm, place in self.parts:
            z[place] = g.nearest(norm * z[place]) / norm
        return z

    def prox(self, v: Array, step: Any) -> Array:
        for g, weight, norm, place in self.parts:
            np.multiply(g.prox(v[place] / (weight * norm), 1.0), weight * norm, out=v[place])
        return v

    def certified(self, p: Array) -> tuple[Array, float]:
        total = 0.0
        for g, weight, norm, place in self.parts:
            part, conjugate = g.certified(p[place] / (weight * norm))
            p[place], total = part * (weight * norm), total + weight * conjugate
        return p, total

    def priced_rows(self, size: int) -> PricedRows | None:
        parts, identity = [], scipy.sparse.csr_array(scipy.sparse.identity(size))
        for g, weight, norm, place in self.parts:
            if (rows := g.priced_rows(place.stop - place.start)) is None:
                return None
            parts.append(behind(rows, identity[place] * norm, 0.0, weight))
        return stacked_rows(parts)


def stacked(pieces: list[Piece], n: int) -> Piece:
    if len(pieces) == 1:
        return pieces[0]
    stack = Stack(pieces, n)
    return Piece(Stacked(pieces, stack), stack, stack.b if stack.b.any() else 0.0, 1.0)
