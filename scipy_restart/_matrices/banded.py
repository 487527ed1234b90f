"""LU factors of [[H, J'], [J, -D]] where an order makes it a narrow band, as along a curve.

LAPACK pivots within the band, so neither H nor D has to be definite.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._core.vectors import Array, Product

NARROW = 14  # entries beside the diagonal; with more, a general sparse factor is as fast


def band_order(i: Array, j: Array, size: int) -> tuple[Array, int]:
    """Return each row's place in an order that makes a symmetric pattern narrow, and the width."""
    pattern = scipy.sparse.csr_matrix((np.ones(i.size, bool), (i, j)), (size, size))
    places = np.empty(size, int)
    places[reverse_cuthill_mckee(pattern, symmetric_mode=True)] = np.arange(size)
    return places, int((places[i] - places[j]).max(initial=0))


class Banded:
    order = None  # it is found again at little cost

    def __init__(self, data: Array, i: Array, j: Array, places: Array, width: int) -> None:
        self.places, self.width, self.i, self.j = places, width, places[i], places[j]
        self.slots = self.j * (3 * width + 1) + (2 * width + self.i - self.j)
        self.entries = np.bincount(self.slots, data, places.size * (3 * width + 1))

    def factor(self, used: Array, diagonal: Array, *_: Any) -> Product:
        """Return a solver on the `used` entries, with this added diagonal."""
        places, width, entries = self.places[used], self.width, self.entries.copy()
        band = entries.reshape(self.places.size, -1).T
        if used.size < self.places.size:  # the others get rows of the identity
            is_off = np.bincount(places, minlength=self.places.size) == 0
            entries[self.slots[is_off[self.i] | is_off[self.j]]] = 0
            band[2 * width, is_off] = 1
        band[2 * width, places] += diagonal
        band, pivots, failure = dgbtrf(band, width, width, overwrite_ab=True)
        if failure:
            raise np.linalg.LinAlgError

        def solve(r: Array) -> Array:
            whole = np.zeros((self.places.size, *r.shape[1:]), order="F")
            whole[places] = r
            return dgbtrs(band, width, width, whole, pivots, overwrite_b=True)[0][places]

        return solve
