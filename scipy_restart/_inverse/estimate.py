"""The inverse Hessian that a run has learnt on its way, and a model to start another run from."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from .._core.problem import Problem
from .._core.smooth import Array, Point, inner, some
from .._driver.record import Record
from .._model.dense import MOST_VARIABLES, DenseSecants
from .public import InverseHessian

FRESH = 3  # iterations for which a test's measurements still speak of the last point
FEW_PAIRS = 10
SINGULAR = 1e-14  # of the diagonal: keeps the estimate finite


def estimate(problem: Problem, record: Record, point: Point) -> InverseHessian:
    """Return the best that is known without an evaluation. Held variables are uncoupled."""
    f, n, model = problem.smooth, point.x.size, record.model
    free = ~problem.term.held(point.x)
    if point.g is None or not np.isfinite(point.g).all():
        return InverseHessian(np.ones(n))
    is_small = np.count_nonzero(free) <= MOST_VARIABLES
    if is_small and (H := f.hessian_at_hand(point, free.nonzero()[0])) is not None:
        if (root := _inverse_root(H, free)) is not None:
            return _uncoupled(root, f.units(point) if len(root) < n else 1.0, free)

    unit: Any = record.step**0.5 if model is None else model.unit
    unit = known if f.is_convex and (known := f.units(point)) is not None else unit
    nit, evidence = record.measured
    if evidence.basis is not None and record.nit <= nit + FRESH:
        measured = DenseSecants.from_evidence(evidence, _finite(unit, free))
        return _uncoupled(measured.basis(free), measured.unit, free)
    points = [p for p in record.trace if p.g is not None]
    steps = [(b.x - a.x, b.g - a.g) for a, b in pairwise(points)]  # type: ignore[operator]
    # A move of a variable that is now held speaks of another problem.
    pairs = [(s, y * free) for s, y in (*steps, *record.pairs) if not some(s[~free])]
    history = [*map(np.array, zip(*(p for p in pairs if 1e-300 < inner(*p) < np.inf), strict=True))]
    if model is not None and model.is_dense:
        return _uncoupled(model.basis(free), unit, free, *history)
    if model is not None and len(pairs) < FEW_PAIRS:
        history = [*(model.history(free) or history)]
    return InverseHessian(_finite(unit, free) ** 2, None, *history)


def _inverse_root(H: Array, free: Array) -> Array | None:
    root = np.zeros((len(H), free.size))
    if H.size:
        H = H.copy()
        H.reshape(-1)[:: len(H) + 1] *= 1 + SINGULAR * len(H)
        lower, failure = dpotrf(H, lower=1)
        if failure:
            return None
        root[:, free] = dtrtri(lower, lower=1)[0]
    return root


def _finite(unit: Any, free: Array) -> Array:
    return np.where((unit > 0) & (unit < np.inf), unit, np.ones(free.size))


def _uncoupled(root: Array, unit: Any, free: Array, *history: Array) -> InverseHessian:
    return InverseHessian((_finite(unit, free) * ~root.any(axis=0)) ** 2, root, *history)
