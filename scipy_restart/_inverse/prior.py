"""Read `hess_inv0` as the model to start from."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._core.problem import Evidence
from .._core.smooth import Array
from .._model.dense import MOST_VARIABLES, DenseSecants
from .._model.limited import LimitedSecants, default_pairs
from .public import InverseHessian

DOUBTED = 0.05  # near a solution curvature hardly changes, so only a gross miss is a reason
LARGEST_DENSE = 2000  # variables; beyond, only the diagonal of a matrix is used


def prior_model(given: Any, n: int, pairs: int | None) -> DenseSecants | LimitedSecants | None:
    """Return the model, or None unless `given` is positive definite and of the right shape."""
    try:
        if not hasattr(given, "shape"):
            given = np.asarray(given, float)
        return _model(given, n, pairs or default_pairs(n)) if given.shape == (n, n) else None
    except (TypeError, ValueError, np.linalg.LinAlgError):
        return None


def _model(given: Any, n: int, pairs: int) -> DenseSecants | LimitedSecants | None:
    is_ours = isinstance(given, InverseHessian)
    if n > MOST_VARIABLES and is_ours and not len(given._root):
        return _limited(given._variances, pairs, given._moves, given._changes)
    if n > MOST_VARIABLES and hasattr(given, "sk"):  # L-BFGS-B's
        S, Y = np.asarray(given.sk, float), np.asarray(given.yk, float)
        return _limited(np.ones(n), pairs, S, Y)
    if n > LARGEST_DENSE:
        return (
            _limited(np.asarray(given.diagonal(), float), pairs)
            if hasattr(given, "diagonal")
            else None
        )
    is_opaque = isinstance(given, LinearOperator) or scipy.sparse.issparse(given)
    H = given @ np.eye(n) if is_opaque and not is_ours else np.asarray(given)
    if H.dtype.kind == "c":
        return None
    H = np.array(H, float)
    unit = _units(H.diagonal())
    if unit is None:
        return None
    known = np.flatnonzero((H.diagonal() > 0) & (H.diagonal() < np.inf))
    block = H[np.ix_(known, known)] / unit[known] / unit[known, None]
    root = np.zeros((known.size, n))
    root[:, known] = np.linalg.cholesky((block + block.T) / 2 + 1e-14 * np.eye(known.size)).T
    if not np.isfinite(root).all():
        return None
    model = DenseSecants.from_evidence(Evidence(np.inf, unit, basis=root * unit), unit)
    model.doubted = DOUBTED
    return model


def _units(variances: Array) -> Array | None:
    """A refined matrix has 0 for a variable on a bound, and inf for one that is undetermined."""
    is_known = (variances > 0) & (variances < np.inf)
    if not (is_known.any() and (variances >= 0).all()):
        return None
    return np.sqrt(np.where(is_known, variances, variances[is_known].min()))


def _limited(variances: Array, pairs: int, *history: Array) -> LimitedSecants | None:
    if (unit := _units(variances)) is None:
        return None
    model = LimitedSecants(
        unit.size, pairs + (len(history[0]) if history else 0), unit if np.ptp(unit) else None
    )
    model.start_at(1.0 if np.ptp(unit) else unit[0] ** 2)
    for s, y in zip(*history, strict=True):
        model.add(s, y)
    return model
