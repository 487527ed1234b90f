"""Vector arithmetic, and the sizes of its rounding errors."""

from collections.abc import Callable

import numpy as np

from .arrays import EPS as EPS
from .arrays import PIECE as PIECE
from .arrays import (
    SCALARS,
    Array,
    Coefficient,
    is_complex,
    is_foreign,
    most,
    namespace,
    some,
    total,
)

Pair = tuple[Array, Array]  # a move s, and the change y in the gradient
Product = Callable[[Array], Array]
ROUNDINGS = 8  # units in the last place by which a computed value is taken to be off
CANCELLATION = 16  # times the noise that its size suggests: that of a sum whose terms cancel
CLEAR = 1e3  # a change of this many times the noise is surely real
NOISIEST = 1e-3  # of the objective's size: a probe that stands out from more noise is not local
FLAT = 1e-14  # curvature, over that of the variables that make it up, which rounding hides
TINY = 1e-300  # the least divisor: its inverse must not overflow
FEW_PIECES = 5  # up to so many, a Python loop over them is faster than a batched product


def inner(a: Array, b: Array) -> float:
    """Return a . b without waking NumPy's BLAS threads, which would hold up SciPy's."""
    if type(a) is not np.ndarray:
        return float(a @ b)
    if a.size <= PIECE:
        return float(a.dot(b))
    if a.size <= FEW_PIECES * PIECE:
        return sum(float(a[k : k + PIECE].dot(b[k : k + PIECE])) for k in range(0, a.size, PIECE))
    cut = a.size - a.size % PIECE
    pieces = a[:cut].reshape(-1, 1, PIECE) @ b[:cut].reshape(-1, PIECE, 1)
    return float(pieces.sum() + a[cut:].dot(b[cut:]))


def real_inner(a: Array, b: Array) -> float:
    """Return the real part of the inner product of two arrays of any shape and type."""
    if (xp := namespace(a)) is np:
        if a.size <= PIECE or a.dtype != b.dtype:
            return float(np.vdot(a, b).real)
        return inner(*(np.ravel(v).view(v.real.dtype) for v in (a, b)))
    return total(xp.real(xp.conj(a) * b) if is_complex(a) else a * b)


def scaled_norm2(move: Array, scale: Coefficient) -> float:
    """Return the squared length of the move in this diagonal scaling."""
    if isinstance(scale, SCALARS):
        return float(np.float64(inner(move, move)) / scale / scale)
    scaled = move / scale
    return inner(scaled, scaled)


def norm(v: Array, order: float = 2) -> float:
    if order in (2, np.inf):
        return inner(v, v) ** 0.5 if order == 2 else largest(v)
    if is_foreign(v):
        return float(namespace(v).linalg.vector_norm(v, ord=order))
    return float(np.linalg.norm(v, order))


def largest(v: Array) -> float:
    """Return the infinity norm, without a temporary array."""
    if type(v) is not np.ndarray:
        return most(abs(v))
    if v.size < 2:
        return abs(v.item()) + 0.0 if v.size else 0.0
    high, low = v.item(v.argmax()), -v.item(v.argmin())
    return (low if low > high else high) + 0.0


def coincide(a: Array, b: Array) -> bool:
    """Tell whether a equals b. Samples go first: different points nearly always differ there."""
    if type(a) is not np.ndarray:
        return not some(a != b)
    if a.size and a.item(0) != b.item(0):
        return False
    if (stride := 1 + a.size // 64) == 1:
        return a.tobytes() == b.tobytes()
    return a[::stride].tobytes() == b[::stride].tobytes() and np.array_equal(a, b)
