"""Linear rows outside which the user's function is not called.

Steps keep to them of themselves, but probes and differences do not. For those, f is continued
beyond the rows: by projection onto the equalities, and past an inequality by the cubic through
four points on the way to the interior.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._constrained.rows import Rows
from .._core.arrays import some
from .._core.checks import warn
from .._core.problem import Problem
from .._core.separable import Separable
from .._core.vectors import EPS, ROUNDINGS, Array, largest
from .._differences.gradient import ValuesOnly
from .._differences.workers import Call, Map
from .._matrices.jacobians import Jacobian, scaled
from .._matrices.kkt import CompactHessian
from .._objectives.function import UserFunction
from .._qp.linear_program import linear_program
from .._qp.quadratic_program import QuadraticProgram
from .constraints import LinearBlock

CUBIC = 4.0, -6.0, 4.0, -1.0  # its value at 0, from those at 1 to 4


def keep_feasible(constraints: list[Any], rows: Rows, problem: Problem, is_sqp: bool) -> None:
    """Keep the calls of f to the linear rows that ask for it, or warn that this cannot be done."""
    if not any(some(np.asarray(getattr(c, "keep_feasible", False))) for c in constraints):
        return
    f, parts, is_honoured = problem.smooth, [], is_sqp
    for given, block in zip(constraints, rows.blocks, strict=True):
        asked = np.broadcast_to(getattr(given, "keep_feasible", 0), block.lower.shape).nonzero()[0]
        if asked.size and isinstance(block, LinearBlock):
            A = scipy.sparse.csr_array(block.A[asked])
            parts.append((A, block.lower[asked], block.upper[asked]))
        is_honoured &= not asked.size or isinstance(block, LinearBlock)
    if parts:
        A, lower, upper = zip(*parts, strict=True)
        A = scipy.sparse.csr_array(scipy.sparse.vstack(A))
        kept = Polyhedron(A, np.concatenate(lower), np.concatenate(upper), problem.box)
        is_inside = not some(kept.excess(problem.start.x))
        if is_sqp and is_inside and isinstance(f, UserFunction):
            f.call_through(partial(_continued, kept, f))
            if isinstance(f, ValuesOnly):
                f.map_through(partial(_mapped, kept, f, f.map))
        is_honoured &= is_inside
    if not is_honoured:
        warn(
            "`keep_feasible` is honoured only for a LinearConstraint that `x0` meets, with no "
            "named scheme and no term beyond l1. Put what must always hold in `bounds`."
        )


class Polyhedron:
    def __init__(self, A: Jacobian, lower: Array, upper: Array, box: Separable) -> None:
        self.A, self.sizes, self.lower, self.upper, self.box = A, abs(A), lower, upper, box
        self.is_equality = lower == upper
        self.inside: tuple[Array, Array] | None = None  # a point, and the x that it was found for

    def excess(self, x: Array) -> Array:
        """Return by how much each row is beyond its range; 0 within rounding."""
        values = self.A @ x
        excess = values - values.clip(self.lower, self.upper)
        return excess * (np.abs(excess) > 2 * self._rounding(x))

    def detour(self, x: Array) -> list[Array]:
        """Return the points that stand for x: one, four, or none if it is far out."""
        real, imaginary = self._onto_equalities(x.real), x - x.real
        if not some(excess := self.excess(real)):
            return [real + imaginary]
        way = self._interior(real) - real
        share = largest((excess / (self.A @ way))[excess != 0])
        points = [self.box.clip(real + k * share * way) for k in range(1, len(CUBIC) + 1)]
        is_kept = len(CUBIC) * share <= 1 and not any(some(self.excess(p)) for p in points)
        return [point + imaginary for point in points] if is_kept else []

    def _onto_equalities(self, x: Array) -> Array:
        if not (some(rows := self.is_equality) and some(self.excess(x)[rows])):
            return x
        identity, values = CompactHessian(np.ones(x.size), np.ones(x.size)), self.A @ x
        program = QuadraticProgram(identity, self.box, x, 0 * x, self.A, self._rounding(x))
        low, high = np.where(rows, self.lower, -np.inf), np.where(rows, self.upper, np.inf)
        return program.solve(low - values, high - values, 0 * values).end

    def _interior(self, x: Array) -> Array:
        """Return Chebyshev's centre of the part near x, by a linear program."""
        reach = np.maximum(np.abs(x), 1.0)
        if self.inside is None or some(np.abs(x - self.inside[1]) > reach / 2):
            norms, values = self.sizes @ reach, self.A @ x
            norms += norms == 0
            J, margin = scaled(self.A, 1 / norms, reach), 1.0 * ~self.is_equality[:, None]
            ends = np.append(self.upper - values, values - self.lower) / np.tile(norms, 2)
            A = scipy.sparse.csr_array(scipy.sparse.bmat([[J, margin], [-J, margin]]))
            box = (np.transpose([self.box.lower - x, self.box.upper - x]) / reach[:, None]).clip(
                -1, 1
            )
            costs, is_end = np.append(0 * x, -1), ends < np.inf
            found = linear_program(costs, A[is_end], ends[is_end], bounds=[*box, (0, 1)])
            centre = x + reach * found.x[:-1] if found.success else x
            self.inside = self._onto_equalities(self.box.clip(centre.copy())), x
        return self.inside[0]

    def _rounding(self, x: Array) -> Array:
        return ROUNDINGS * EPS * (self.sizes @ np.abs(x) + np.abs(self.A @ x))


def _continued(kept: Polyhedron, f: UserFunction, call: Call, parts: str, x: Array) -> Any:
    """Return what the call would at x. Its `parts` are "f", "g" or "fg": value and gradient."""
    points = kept.detour(x)
    f.recount(1, len(points), parts)
    results = [call(point) for point in points]
    if parts != "fg" or len(results) == 1:
        return _joined(results, np.inf if parts == "f" else x * np.nan)
    return _joined([r[0] for r in results], np.inf), _joined([r[1] for r in results], x * np.nan)


def _mapped(
    kept: Polyhedron, f: UserFunction, map: Map, call: Call, xs: Iterable[Array]
) -> list[Any]:
    detours = [kept.detour(x) for x in xs]
    f.recount(len(detours), total := sum(len(points) for points in detours), "f")
    results = map(call, [point for points in detours for point in points])
    if len(results) < total:  # time is up
        f.recount(total, len(results) + len(detours), "f")  # the caller takes off those of its own
        return []
    ordered = iter(results)
    return [_joined([next(ordered) for _ in points], np.inf) for points in detours]


def _joined(results: list[Any], missing: Any) -> Any:
    if len(results) < 2:
        return results[0] if results else missing
    return sum(weight * np.asarray(result) for weight, result in zip(CUBIC, results, strict=True))
