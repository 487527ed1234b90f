"""The same systems by their normal equations, H + J' inv(D) J, for a sparse J with short rows.

They are smaller and need no pivots, but keep the digits of H only while D is not tiny.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs

from .._core.vectors import EPS, Array, Product
from .banded import band_order
from .quasidefinite import minimum_degree, unpivoted

WIDEST_BAND = 60  # up to here, LAPACK's speed makes up for the zeros in the band
DAMPING = 16 * EPS  # of the diagonal, so that columns which repeat each other leave a pivot


class NormalEquations:
    order = None

    def __init__(self, H: Any, J: Any) -> None:
        """Both are CSR arrays; H may be None, for 0."""
        (m, n), self.J, self.transposed = J.shape, J, J.T.tocsr()
        # Each entry of the matrix is a sum over `sources`: rows of J, the diagonal, and H.
        lengths = np.diff(J.indptr)
        rows = np.arange(m).repeat(lengths)
        first = np.arange(J.nnz).repeat(counts := lengths[rows])
        second = np.arange(first.size) + (J.indptr[rows] - counts.cumsum() + counts).repeat(counts)
        index = np.arange(n)
        parts = [
            (J.data[first] * J.data[second], J.indices[first], J.indices[second], rows[first]),
            (np.ones(n), index, index, m + index),
        ]
        if H is not None:
            parts.append(
                (H.data, index.repeat(np.diff(H.indptr)), H.indices, np.full(H.nnz, m + n))
            )
        data, i, j, sources = map(np.concatenate, zip(*parts, strict=True))
        self.places, self.width = band_order(i, j, n)
        if self.width <= WIDEST_BAND:
            i, j = self.places[i], self.places[j]
            data, slots, sources = (a[i >= j] for a in (data, j * self.width + i, sources))
            size, self.on_diagonal = n * (self.width + 1), index * (self.width + 1)
        else:
            self.places = np.argsort(minimum_degree(i, j, n))
            keys, slots = np.unique(self.places[j] * n + self.places[i], return_inverse=True)
            self.pattern = keys % n, np.searchsorted(keys, n * np.arange(n + 1))
            size, self.on_diagonal = keys.size, np.searchsorted(keys, index * (n + 1))
        self.gather = scipy.sparse.csr_array((data, (slots, sources)), (size, m + n + 1))
        self.inverse_places = np.argsort(self.places)

    def factor(self, used: Array, diagonal: Array, *_: Any) -> Product:
        """Return a solver on all the variables and the `used` rows, with this added diagonal."""
        (m, n), rows = self.J.shape, used[self.J.shape[1] :] - self.J.shape[1]
        weights, rows = np.zeros(m + n + 1), slice(m) if rows.size == m else rows
        weights[rows], weights[m:-1], weights[-1] = -1 / diagonal[n:], diagonal[:n], 1
        entries = self.gather @ weights
        entries[self.on_diagonal] *= 1 + DAMPING
        normal, penalties = self._factored(entries), weights[rows]

        def solve(r: Array) -> Array:
            pulls = np.zeros((m, *r.shape[1:]))
            pulls[rows] = (r[n:].T * penalties).T
            z = normal((r[:n] + self.transposed @ pulls)[self.inverse_places])[self.places]
            return np.concatenate([z, (((self.J @ z)[rows] - r[n:]).T * penalties).T])

        return solve

    def _factored(self, entries: Array) -> Product:
        n = self.places.size
        if self.width > WIDEST_BAND:
            if (lu := unpivoted(scipy.sparse.csc_matrix((entries, *self.pattern), (n, n)))) is None:
                raise np.linalg.LinAlgError
            return lu.solve
        band, failure = dpbtrf(entries.reshape(n, -1).T, lower=1, overwrite_ab=1)
        if failure:
            raise np.linalg.LinAlgError
        return lambda r: dpbtrs(band, r, lower=1)[0]
