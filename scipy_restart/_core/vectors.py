"""Vector arithmetic, and the sizes of its rounding errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Coefficient = Array | float
Pair = tuple[Array, Array]  # a move s, and the change y in the gradient
Product = Callable[[Array], Array]
EPS = float(np.finfo(float).eps)
ROUNDINGS = 8  # units in the last place by which a computed value is taken to be off
CLEAR = 1e3  # a change of this many times the noise is surely real
NOISIEST = 1e-3  # of the objective's size; anything rougher is taken to be its true shape
FLAT = 1e-14  # curvature, over that of the variables that make it up, which rounding hides
PIECE = 10_000  # entries; a piece stays in cache, and OpenBLAS keeps it on one thread


def inner(a: Array, b: Array) -> float:
    """Return a . b without waking NumPy's BLAS threads, which would hold up SciPy's."""
    if a.size <= PIECE:
        return float(a.dot(b))
    cut = a.size - a.size % PIECE
    pieces = a[:cut].reshape(-1, 1, PIECE) @ b[:cut].reshape(-1, PIECE, 1)
    return float(pieces.sum() + a[cut:].dot(b[cut:]))


def scaled_norm2(move: Array, scale: Coefficient) -> float:
    """Return the squared length of the move in this diagonal scaling."""
    if not isinstance(scale, np.ndarray):
        return float(np.float64(inner(move, move)) / scale / scale)
    scaled = move / scale
    return inner(scaled, scaled)


def largest(v: Array) -> float:
    """Return the infinity norm, without a temporary array."""
    # argmax has a fraction of the fixed cost of max, and finds NaN as well.
    return max(v.item(v.argmax()), -v.item(v.argmin())) + 0.0 if v.size else 0.0


def some(mask: Any) -> bool:
    """Tell whether any entry is true, at a fifth of the fixed cost of `any`."""
    return bool(np.count_nonzero(mask) if isinstance(mask, np.ndarray) else mask)


def kept_pairs(n: int) -> int:
    """Return how many moves, with their changes in the gradient, are kept for `hess_inv`."""
    return min(80, 400_000 // (n + 1))


def coincide(a: Array, b: Array) -> bool:
    """Tell whether a equals b. Samples go first: different points nearly always differ there."""
    if a.size and a.item(0) != b.item(0):
        return False
    stride = 1 + a.size // 64
    return a[::stride].tobytes() == b[::stride].tobytes() and np.array_equal(a, b)
