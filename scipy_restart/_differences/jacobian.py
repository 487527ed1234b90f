"""A constraint's Jacobian by central differences that stay inside the bounds."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._core.arrays import some
from .._core.checks import flat, numeric_array
from .._core.deadline import halt_if_late, has_deadline
from .._core.region import radius_at
from .._core.separable import Separable
from .._core.vectors import EPS, ROUNDINGS, TINY, Array, largest
from .._matrices.local import BLOCK_ENTRIES
from . import three_point
from .gradient import Differencing
from .three_point import (
    IMAGINARY_STEP,
    RESPONSE_BAND,
    StepSearch,
    derivatives,
    nodes,
    shifted_copies,
)

TARGET = 1e5  # second difference over the noise, which balances that against the third derivative
NOISY_TARGET = 500  # the least, at which any response that serves stands out from measured noise
CURVED = 1e-4  # second difference over the first, up to which a long step does no harm
MEMORY = 1e-3  # of a value's largest size so far: constants that cancel in it may be that large
MOST_DIFFERENCED = 2e8  # entries; several arrays of them are held, at 1.6 GB each
SAME = 1e-9  # relative: Jacobians at two points that agree so well are taken to be constant


class DifferencedJacobian:
    """Each variable's step follows the response of the constraint, and not the size of x."""

    def __init__(
        self,
        values: Callable[[Array], Array],
        box: Separable,
        shape: tuple[int, int],
        precision: float,
        given: Any,
        name: str,
        options: Differencing,
    ) -> None:
        """The constraint's own settings go before the `options`."""
        self.values, self.shape = values, shape
        self.is_complex = given.jac == "cs" or (not given.jac and options.method == "cs")
        # Coarser values need longer steps, but cannot afford as many digits.
        self.precision, self.target = precision, TARGET * (EPS / precision) ** 0.4
        self.slope_share = three_point.SLOPE_SHARE * (precision / EPS) ** 0.3
        self.lower, self.upper = (end + np.zeros(shape[1]) for end in (box.lower, box.upper))
        self.relative = given.finite_diff_rel_step
        if self.relative is not None:
            name_of_step = f"{name[1:-1]}.finite_diff_rel_step"
            relative = numeric_array(name_of_step, self.relative)
            self.relative = flat(name_of_step, relative, shape[1:])
        self.absolute = options.absolute_step if self.relative is None else None
        self.relative = options.relative_step if self.relative is None else self.relative
        if given.finite_diff_jac_sparsity is None and shape[0] * shape[1] > MOST_DIFFERENCED:
            raise ValueError(
                f"{name} would need a dense Jacobian of {shape[0]} by {shape[1]}. Give it a sparse "
                "`jac`, or make it a NonlinearConstraint with `finite_diff_jac_sparsity`."
            )
        self.pattern = _pattern(given.finite_diff_jac_sparsity, shape, name)
        self.movable = (self.lower < self.upper).nonzero()[0]
        self.groups = [] if self.pattern is None else colour_columns(self.pattern, self.movable)
        self.steps = np.full(shape[1], three_point.FIRST_STEP)
        self.sizes = self.noise = np.zeros(shape[0])
        self.known: tuple[Array, Array, Any] | None = None  # x, the values and the Jacobian
        self.is_constant = self.is_carried = False

    def at(self, x: Array, values: Array) -> Any:
        """Return the Jacobian; the last one, if the constraint has been and still is straight."""
        if self.known is not None and self.is_constant:
            old, old_values, J = self.known
            allowed = abs(J) @ (SAME * np.abs(x - old) + ROUNDINGS * self.precision * np.abs(x))
            if (np.abs(values - old_values - J @ (x - old)) <= allowed + self._noise(values)).all():
                self.is_carried = True
                return J
        J = self._measure(x, values)
        self.is_constant = self.known is not None and not some(
            ~(abs(J - self.known[2]) @ self.steps <= SAME * (abs(J) @ self.steps))
        )
        self.known, self.is_carried = (x, values, J), False
        return J

    def forget(self) -> bool:
        self.is_constant = self.is_constant and not self.is_carried
        return self.is_carried

    def assume(self, noise: Array) -> None:
        """Steps that have shrunk into this noise are of no use."""
        if some(noise):
            self.noise, self.known = noise, None
            coarseness = largest(noise / np.maximum(self.sizes, noise + TINY)) / EPS
            self.target = max(TARGET * coarseness**-0.4, NOISY_TARGET)
            self.slope_share = three_point.SLOPE_SHARE * coarseness**0.3
            self.steps = np.maximum(self.steps, three_point.FIRST_STEP)

    def _noise(self, size: Array) -> Array:
        return self.precision * np.maximum(np.abs(size), MEMORY * self.sizes) + self.noise

    def _measure(self, x: Array, values: Array) -> Any:
        """Work on J', entry by entry: all of them, or those of the pattern."""
        (m, n), pattern = self.shape, self.pattern
        least = three_point.STEP_ULPS * self.precision * np.abs(x)
        steps = self.steps if self.relative is None else abs(self.relative) * np.maximum(abs(x), 1)
        steps = steps if self.absolute is None else self.absolute + 0 * x
        steps = np.maximum(steps, three_point.MOST_CHANGE * least)
        search = StepSearch(steps, x, least, (self.upper - self.lower) / 3, radius_at(x))
        first, second = np.zeros((2, n, m) if pattern is None else (2, pattern.nnz))
        index = self.movable
        for _ in range(three_point.MAX_INTERVALS):
            steps = search.steps.copy()
            self._parabolas(x, values, index, steps, first, second)
            divisors = steps + (steps == 0)
            if pattern is None:
                J = (first / divisors[:, None]).T
            else:
                data = first / divisors.repeat(np.diff(pattern.indptr))
                J = scipy.sparse.csc_array((data, pattern.indices, pattern.indptr), self.shape)
            size = np.abs(values) + np.where((terms := abs(J) @ np.abs(x)) < np.inf, terms, 0.0)
            if self.is_complex or self.relative is not None or self.absolute is not None:
                break
            miss, is_curved = self._misses(np.abs(first), np.abs(second), self._noise(size))
            miss = np.where(is_curved, miss, np.minimum(miss, 1))  # straight, at any length
            miss[miss == 0] = self.known is not None  # an unused variable is searched for once
            if not (index := search.revise(index, miss[index])).size:
                break
        self.steps = np.where(abs(J).sum(axis=0) > 0, steps, self.steps)
        self.sizes = np.maximum(self.sizes, size)
        return J if pattern is None else J.tocsr()

    def _misses(self, first: Array, second: Array, noise: Array) -> tuple[Array, Array]:
        """Return each variable's strongest response over its target, and if it is curved."""
        pattern = self.pattern
        noise = noise if pattern is None else noise[pattern.indices]
        target = self.target * np.maximum(noise, self.precision * first) + TINY
        miss = np.fmin((second + self.slope_share * first) / target, 1e30)
        is_curved = ~(second <= np.maximum(CURVED * first, RESPONSE_BAND[1] * target))
        if pattern is None:
            return miss.max(axis=1, initial=0), is_curved.max(axis=1, initial=False)
        columns = np.arange(self.shape[1]).repeat(np.diff(pattern.indptr))
        strongest = np.zeros(self.shape[1])
        np.maximum.at(strongest, columns, miss)
        return strongest, np.bincount(columns, is_curved, self.shape[1]) > 0

    def _parabolas(
        self, x: Array, values: Array, index: Array, steps: Array, first: Array, second: Array
    ) -> None:
        """Fill in the first and second differences of these variables, and of their groups."""
        if self.is_complex:
            ends: Any = (x + 1j * IMAGINARY_STEP * steps,)
        else:
            ends = nodes(x, steps, self.lower, self.upper)
        for entries, own, rises in self._rises(x, values, index, ends):
            if self.is_complex:
                first[entries] = rises[0].imag / IMAGINARY_STEP
            else:
                a, b = (((end - x) / steps)[own] for end in ends)
                first[entries], second[entries] = derivatives(a, rises[0], b, rises[1])

    def _rises(
        self, x: Array, values: Array, index: Array, ends: tuple[Array, ...]
    ) -> Iterator[tuple[Array, Array, list[Array]]]:
        """Yield entries of J', the variable of each, and their rises when it moves to each end."""

        def rises(groups: list[Any], end: Array) -> Array:
            found, is_timed = [], has_deadline()
            for shifted in shifted_copies(x.astype(end.dtype), groups, [end[k] for k in groups]):
                if is_timed:
                    halt_if_late()
                found.append(self.values(shifted))
            return np.array(found) - values

        if (pattern := self.pattern) is None:
            for first in range(0, index.size, height := 1 + BLOCK_ENTRIES // (values.size or 1)):
                part = index[first : first + height]
                yield part, part[:, None], [rises(part.tolist(), end) for end in ends]
            return
        is_open = np.bincount(index, minlength=x.size) > 0
        for group in (group for group in self.groups if some(is_open[group])):
            starts, counts = pattern.indptr[group], np.diff(pattern.indptr)[group]
            entries = np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)
            rows = pattern.indices[entries]
            yield entries, group.repeat(counts), [rises([group], end)[0, rows] for end in ends]


def _pattern(given: Any, shape: tuple[int, int], name: str) -> Any:
    if given is None:
        return None
    pattern = given if scipy.sparse.issparse(given) else np.atleast_2d(given)
    if pattern.shape != shape:
        raise ValueError(f"The `finite_diff_jac_sparsity` of {name} must have shape {shape}.")
    return scipy.sparse.csc_array(pattern != 0)


def colour_columns(pattern: Any, columns: Array) -> list[Array]:
    """Give each column the first colour that none of its rows has met yet."""
    met, colours = [0] * pattern.shape[0], []
    starts, all_rows = pattern.indptr.tolist(), pattern.indices.tolist()
    for j in columns.tolist():
        rows, taken = all_rows[starts[j] : starts[j + 1]], 0
        for i in rows:
            taken |= met[i]
        bit = ~taken & (taken + 1)
        for i in rows:
            met[i] |= bit
        colours.append(bit.bit_length())
    return [columns[np.equal(colours, colour)] for colour in sorted(set(colours))]
