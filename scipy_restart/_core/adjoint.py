"""The dot test: <A x, y> has to equal <x, A'y> (Claerbout, 1992).

It takes y from the range of A, since an adjoint has to be right only where it is used.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .arrays import Array, beside
from .vectors import CLEAR, Product, inner, norm

SLIGHT = 3e-5  # an error whose square is below the test's share of the objective
NO_ADJOINT = (
    "`rmatvec` is not the adjoint of the operator `A`: <A x, y> and <x, rmatvec(y)> do not even "
    "have the same sign. Check its sign, and that it is A' and not A."
)


class Mismatch(NamedTuple):
    """The adjoint that was given is `factor` times the true one, but for this relative `error`."""

    factor: float = 1.0
    error: float = 0.0

    @property
    def whole(self) -> float:
        return max(abs(self.factor - 1), self.error)

    @property
    def matters(self) -> bool:
        return self.whole > SLIGHT

    def rescaled(self) -> Mismatch:
        """Return what is left once the adjoint has been divided by the factor."""
        return Mismatch(1.0, self.error)

    def remark(self) -> str:
        if self.error > SLIGHT:
            return (
                f" `rmatvec` differs from the adjoint of `A` by about {100 * self.whole:.2g}%, so "
                "x cannot be confirmed as the minimum. Make <A x, y> equal <x, rmatvec(y)>."
            )
        return (
            f" `rmatvec` is {self.factor:.6g} times the adjoint of `A`, which changes the minimum. "
            "Divide it by that."
        )


MATCHED = Mismatch()


def worst(*mismatches: Mismatch) -> Mismatch:
    return max(mismatches, key=lambda mismatch: mismatch.whole)


def dot_test(
    dot: Product, adjoint_dot: Product, like: Array, precision: float, seen: Array | None = None
) -> Mismatch:
    """Take two products with each, on flat real vectors. `seen` is one more y that will occur."""
    draws = np.random.default_rng(0).standard_normal((2, like.shape[0]))
    u, v = (beside(like, draw) for draw in draws)
    Au, Av = dot(u), dot(v)
    size = norm(Au) * norm(Av)
    if not 0 < size < math.inf:  # what is not finite is named elsewhere
        return MATCHED
    y = Av if seen is None or not norm(seen) else Av + seen * (norm(Av) / norm(seen))
    back, other = adjoint_dot(Au), adjoint_dot(y)
    if not math.isfinite(factor := inner(u, back) / inner(Au, Au)):
        return MATCHED
    if factor <= 0:
        raise ValueError(NO_ADJOINT)
    # Each miss is a random multiple of the error, over the length of what the adjoint returns.
    pairs = (v, back, inner(Av, Au)), (u, other, inner(Au, y)), (v, other, inner(Av, y))
    errors = [
        abs(inner(x, given) - factor * true) / (norm(given) or 1.0) for x, given, true in pairs
    ]
    # The products with a vector's own image are long sums of one sign, and so round more.
    rounding = CLEAR * precision * (1 + size * factor / (norm(back) * CLEAR**0.5))
    error = max(errors) if max(errors) > rounding else 0.0
    return Mismatch(factor if abs(factor - 1) > CLEAR * precision else 1.0, error)
