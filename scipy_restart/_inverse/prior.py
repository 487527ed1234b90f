"""Read `hess_inv0` as the model to start from."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._core.iterate import Evidence
from .._core.plan import Memory, Plan
from .._core.vectors import Array
from .._secants.bfgs import BFGS
from .._secants.lbfgs import LimitedMemoryBFGS, limited
from .public import LARGEST_DENSE, InverseHessian

DOUBTED = 0.05  # near a solution curvature hardly changes, so only a gross miss is a reason


def prior_model(given: Any, plan: Plan) -> BFGS | LimitedMemoryBFGS | None:
    """Return the model, or None unless `given` is positive definite and of the right shape."""
    try:
        if not hasattr(given, "shape"):
            given = np.asarray(given, float)
        return _model(given, plan) if given.shape == (plan.size, plan.size) else None
    except (TypeError, ValueError, np.linalg.LinAlgError):
        return None


def _model(given: Any, plan: Plan) -> BFGS | LimitedMemoryBFGS | None:
    n, is_ours = plan.size, isinstance(given, InverseHessian)
    is_limited = plan.memory is not Memory.FULL
    if is_limited and is_ours and not len(given._root) and given._sign > 0:
        return _limited(given._variances, plan, given._moves, given._changes)
    if is_limited and hasattr(given, "sk"):  # L-BFGS-B's
        S, Y = np.asarray(given.sk, float), np.asarray(given.yk, float)
        return _limited(np.ones(n), plan, S, Y)
    if n > LARGEST_DENSE:
        diagonal = given._diagonal if is_ours else getattr(given, "diagonal", None)
        return diagonal and _limited(np.asarray(diagonal(), float), plan)
    is_opaque = isinstance(given, LinearOperator) or scipy.sparse.issparse(given)
    H = given @ np.eye(n) if is_opaque and not is_ours else np.asarray(given)
    if H.dtype.kind == "c":
        return None
    H = np.array(H, float)
    scale = _scales(H.diagonal())
    if scale is None:
        return None
    known = np.flatnonzero((H.diagonal() > 0) & (H.diagonal() < np.inf))
    block = H[np.ix_(known, known)] / scale[known] / scale[known, None]
    root = np.zeros((known.size, n))
    root[:, known] = np.linalg.cholesky((block + block.T) / 2 + 1e-14 * np.eye(known.size)).T
    if not np.isfinite(root).all():
        return None
    return BFGS.from_evidence(Evidence(np.inf, scale, factor=root * scale), scale, DOUBTED)


def _scales(variances: Array) -> Array | None:
    """A refined matrix has 0 for a variable on a bound, and inf for one that is undetermined."""
    is_known = (variances > 0) & (variances < np.inf)
    if not (is_known.any() and (variances >= 0).all()):
        return None
    return np.sqrt(np.where(is_known, variances, variances[is_known].min()))


def _limited(variances: Array, plan: Plan, *history: Array) -> LimitedMemoryBFGS | None:
    if (scale := _scales(variances)) is None:
        return None
    model = limited(plan, scale if np.ptp(scale) else None, len(history[0]) if history else 0)
    model.start_at(1.0 if np.ptp(scale) else scale[0] ** 2)
    for s, y in zip(*history, strict=True):
        model.add(s, y)
    return model
