"""Replace tall least squares by an equal problem with one more row than it has columns."""

import math

import numpy as np

from .._core.smooth import Noise, Point
from .._matrices.gram import normalised
from .._matrices.local import Dense
from .._objectives.duality import StoredConvexRegression
from .._objectives.losses import SquaredLoss
from .._objectives.regression import RegressionOracle
from .._objectives.stored_regression import StoredRegression


def compressed(f: RegressionOracle, origin: Point) -> RegressionOracle:
    """Return an oracle with the values, gradients and gaps of `f`; or `f`, if none is cheaper.

    All three depend only on the Gram matrix of [A b], which a triangular root reproduces.
    """
    m, n = f.A.shape
    if not (isinstance(f, StoredRegression) and f.is_quadratic and f.width == 1):
        return f
    A = f.A
    if m <= n + 1 or n > A.gram_limit or n * n > A.product_cost:
        return f
    gram = np.empty((n + 1, n + 1))
    gram[:n, :n] = f.curvature.gram(A, f.loss.weights)
    gram[n, :n] = gram[:n, n] = -f.gradient(origin)
    gram[n, n] = 2 * f.value(origin)
    try:
        root = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        cosines, norms = normalised(gram)
        values, vectors = np.linalg.eigh(cosines)
        root = (vectors * np.sqrt(np.maximum(values, 0))).T * norms * (gram.diagonal() > 0)
    loss = SquaredLoss(root[:, n].copy(), None)
    B = Dense(np.asfortranarray(root[:, :n]))
    small = StoredConvexRegression(B, loss, False, f.layout, math.inf, gram=gram[:n, :n].copy())
    small.assume(Noise(8 * small.noise(f.value(origin))))  # the Gram matrix's own rounding
    return small
