"""Whether linear rows admit a point: either one, or a proof by Farkas's lemma that there is none.

The proof is a combination y of the rows whose value y'J d, for every move d within the bounds, lies
beyond what their ends allow. A linear program proposes y. Its tolerances are absolute and it drops
small entries, so y is checked here, each sum against the rounding of its own terms.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._core.separable import Separable
from .._core.smooth import Point
from .._core.vectors import Array, inner, largest
from .._matrices.jacobians import row_norms, scaled
from .._qp.linear_program import linear_program
from .rows import Rows

CANCELLED = 1e-11  # of its terms: a sum that is so small counts as 0, as the program's y is inexact
FARTHEST_END = 1e12  # times the violation; leaving out ends beyond cannot fake a proof
SWEEPS = 8  # of Ruiz's equilibration


class Finding(NamedTuple):
    is_empty: bool = False
    nearest: Point | None = None  # with the least violation


def examine_rows(h: Separable, rows: Rows, point: Point) -> Finding:
    J, c = scipy.sparse.csr_array(rows.jacobian(point)), rows.values(point)
    (m, n), (down, up) = J.shape, (h.lower - point.x, h.upper - point.x)
    weights, units = np.ones(m), np.ones(n)
    for _ in range(SWEEPS):
        across, along = row_norms(J, units) * weights, row_norms(J.T, weights) * units
        weights, units = (
            weights / (across + (across == 0)) ** 0.5,
            units / (along + (along == 0)) ** 0.5,
        )
    size = (
        largest(rows.excess(c) * weights) or 1.0
    )  # its tolerance is then a share of the violation
    A, unit = scaled(J, weights, units), np.ones((m, 1))
    ends = np.append(rows.upper - c, c - rows.lower) * np.tile(weights, 2) / size
    A = scipy.sparse.csr_array(scipy.sparse.bmat([[A, -unit], [-A, -unit]]))
    box = np.transpose([down, up]) / units[:, None] / size
    box, is_near = (
        np.where(np.abs(box) < FARTHEST_END, box, np.copysign(np.inf, box)),
        ends < FARTHEST_END,
    )
    found = linear_program(
        np.append(0 * units, 1), A[is_near], ends[is_near], bounds=[*box, (0, np.inf)]
    )
    if not found.success:
        return Finding()
    prices = np.zeros(2 * m)
    prices[is_near] = np.maximum(-found.ineqlin.marginals, 0)
    y = (prices[:m] - prices[m:]) * weights
    nearest = Point(h.clip(point.x + found.x[:n] * units * size))
    return Finding(_proves(y, J, rows, point, down, up), nearest)


def _proves(
    y: Array, J: scipy.sparse.csr_array, rows: Rows, point: Point, down: Array, up: Array
) -> bool:
    pulls, c = y @ J, rows.values(point)
    pulls *= np.abs(pulls) > CANCELLED * (np.abs(y) @ abs(J))
    least = np.where(pulls, pulls * np.where(pulls > 0, down, up), 0.0)
    allowed = np.where(y, y * (np.where(y > 0, rows.upper, rows.lower) - c), 0.0)
    doubt = CANCELLED * (np.abs(least).sum() + np.abs(allowed).sum())
    return bool(least.sum() - allowed.sum() > doubt + 2 * inner(np.abs(y), rows.rounding(point)))
