"""Operations on the Jacobian of the constraints, which is held dense or as a CSR array."""

from typing import Any

import numpy as np
import scipy.sparse

from .._core.vectors import Array

Jacobian = Any

SMALL_JACOBIAN = 20_000  # entries; up to here a Jacobian is held dense
SPARSE_SHARE = 0.05  # of non-zero entries, below which a larger one is held sparse


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    """Return diag(rows) @ matrix @ diag(columns), dense or sparse as it came."""
    if isinstance(matrix, np.ndarray):
        result = matrix * columns
        result *= rows[:, None]
        return result
    data = matrix.data * columns[matrix.indices] * rows.repeat(np.diff(matrix.indptr))
    # SciPy sorts a matrix in place when it likes, which would spoil one that shared its indices.
    return scipy.sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def row_norms(J: Jacobian, scale: Array) -> Array:
    return np.sqrt((J * J).dot(scale * scale))


def stacked(parts: list[Jacobian]) -> Jacobian:
    if len(parts) == 1 and type(parts[0]) is np.ndarray and parts[0].size <= SMALL_JACOBIAN:
        return parts[0]
    size = sum(part.shape[0] for part in parts) * parts[0].shape[1]
    entries = (p.nnz if scipy.sparse.issparse(p) else np.count_nonzero(p) for p in parts)
    if size <= SMALL_JACOBIAN or sum(entries) >= SPARSE_SHARE * size:
        return dense(parts[0]) if len(parts) == 1 else np.concatenate(list(map(dense, parts)))
    parts = list(map(scipy.sparse.csr_array, parts))
    return parts[0] if len(parts) == 1 else scipy.sparse.csr_array(scipy.sparse.vstack(parts))


def pivots(A: Array, dependent: float) -> tuple[Array, Array]:
    """Return independent rows, the earlier ones first, and a column for each. A is overwritten."""
    sizes, rows, columns = np.abs(A).max(axis=1, initial=0), [], []
    for i, row in enumerate(A):
        j = np.abs(row).argmax()
        if abs(row[j]) > dependent * sizes[i]:
            rows.append(i)
            columns.append(j)
            A[i + 1 :] -= A[i + 1 :, j, None] * (row / row[j])
    return np.array(rows, int), np.array(columns, int)
