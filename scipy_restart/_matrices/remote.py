"""A Dask array split by rows. Blocks stay on the workers; only sums and vectors travel."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.checks import numeric_array
from .._core.vectors import Array
from .local import Dense, Stored, hold

FAN_IN = 4  # partial sums added by one task


def is_dask_array(A: Any) -> bool:
    return hasattr(type(A), "to_delayed") and hasattr(A, "chunks")


class Remote(Stored):
    """Each method is one pass, on whichever scheduler the user has set."""

    is_remote = True

    def __init__(self, data: Any) -> None:
        if data.ndim != 2 or not np.isfinite(data.shape).all() or 0 in data.shape:
            raise ValueError(
                f"The Dask array `A` must be 2-D, not empty and of known shape, not {data.shape}. "
                "For unknown sizes, call A.compute_chunk_sizes() first."
            )
        super().__init__(data.rechunk({1: -1}))
        ends = np.cumsum([0, *self.data.chunks[0]]).tolist()
        blocks = zip(self.data.to_delayed()[:, 0], pairwise(ends), strict=True)
        self.blocks = [(block, slice(*rows)) for block, rows in blocks if rows[1] > rows[0]]

    def _rows(self, rows: Array) -> Array:
        sample = self.data[rows].compute()
        # Sparse blocks would fill up.
        is_dense = isinstance(sample, np.ndarray)
        return numeric_array("A", sample) if is_dense else np.zeros((1, self.shape[1]))

    def dot(self, x: Array) -> Array:
        return np.concatenate(_compute(*self._map(_dot, x, lambda rows: ())))

    def adjoint_dot(self, r: Array) -> Array:
        return _compute(_sum(self._map(_adjoint_dot, None, lambda rows: (r[rows],))))[0]

    def sweep(self, x: Array, shift: Any, loss: Any) -> tuple[Array, Array]:
        """Return A x, and the gradient of loss(A x + shift)."""
        pairs = self._map(_sweep, x, lambda rows: (shift, loss.on_rows(rows)))
        gradient, *images = _compute(_sum([pair[1] for pair in pairs]), *(p[0] for p in pairs))
        return np.concatenate(images), gradient

    def gram(self, weights: Array | None, means: Array | None) -> Array:
        return self._sum_of("gram", weights, means)

    def gram_diagonal(self, weights: Array | None, means: Array | None) -> Array:
        return self._sum_of("gram_diagonal", weights, means)

    def _sum_of(self, method: str, weights: Array | None, means: Array | None) -> Array:
        parts = self._map(
            _centred, means, lambda rows: (method, None if weights is None else weights[rows])
        )
        return _compute(_sum(parts))[0]

    def _map(
        self, task: Callable[..., Any], shared: Any, own: Callable[[slice], tuple[Any, ...]]
    ) -> list[Any]:
        """Return task(block, shared, *own(rows)) for each block, not yet computed."""
        from dask.delayed import delayed

        shared = delayed(shared, traverse=False)  # sent once, however many blocks there are
        return [delayed(task)(block, shared, *own(rows)) for block, rows in self.blocks]


def _compute(*tasks: Any) -> tuple[Array, ...]:
    from dask.base import compute

    return tuple(compute(*tasks))


def _sum(parts: list[Any]) -> Any:
    """Add in a fixed tree, so that the result does not depend on the scheduling."""
    from dask.delayed import delayed

    while len(parts) > 1:
        parts = [delayed(sum)(parts[i : i + FAN_IN]) for i in range(0, len(parts), FAN_IN)]
    return parts[0]


def _held(block: Any) -> Any:
    if isinstance(block, np.ndarray):
        return Dense(numeric_array("A", block))
    return hold("A", block)


def _dot(block: Any, x: Array) -> Any:
    return _held(block).dot(x)


def _adjoint_dot(block: Any, _: None, r: Array) -> Any:
    return _held(block).adjoint_dot(r)


def _sweep(block: Any, x: Array, shift: Any, loss: Any) -> tuple[Array, Array]:
    A = _held(block)
    image = A.dot(x)
    return image, A.adjoint_dot(loss.evaluate(image + shift)[1])


def _centred(block: Any, means: Array | None, method: str, weights: Array | None) -> Any:
    return getattr(_held(block), method)(weights, means)
