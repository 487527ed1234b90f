"""Measure the inverse Hessian at the solution, well enough for standard errors."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._core.problem import Problem
from .._core.smooth import Point, Smooth
from .._core.vectors import EPS, Array, largest
from .._matrices.gram import inverse_root, normalised
from .._objectives.structured import Structured
from .._probes.equilibration import measure_scales
from .public import InverseHessian

PROBE_OVER_NOISE = 1e3, 1e7  # a probe's s'Hs over the noise in f: with a gradient, and by values
ABOVE_ROUNDING = 1e6, 1e7  # its length over the rounding in x, likewise
SINGULAR = 1e-13  # curvature, over that of the variables that make up the direction
RESOLVED = 1e-6  # of the strongest curvature: what one pass of probes can tell from none
EVEN = 1e3  # the spread of curvatures at which a pass has measured them all well
MAX_PASSES = 6
INVOLVED = 1e-4  # a variable's share in a singular direction, beyond the error in it


def refined(
    problem: Problem, point: Point, hessian: Callable[[Array], Array] | None
) -> InverseHessian:
    """Invert the free variables' block. Active ones get 0, and undetermined ones inf."""
    f, index = problem.smooth, np.flatnonzero(~problem.term.active(point.x))
    variances, root = np.zeros(point.x.size), np.zeros((index.size, point.x.size))
    if not index.size:
        return InverseHessian(variances)
    H = None if hessian is None else hessian(point.x)[np.ix_(index, index)]
    if H is None and isinstance(f, Structured):
        H = f.exact_hessian(point, index)
    if H is None:
        factor, scale = _by_probes(f, point, index)
    elif np.isfinite(H).all():
        cosines, norms = normalised((H + H.T) / 2)
        factor, scale = inverse_root(cosines, SINGULAR / 100) / norms, 1 / norms
    else:
        factor = H
    if not np.isfinite(factor).all():
        return InverseHessian(variances + np.nan)
    directions, lengths, _ = np.linalg.svd((factor / scale).T)
    is_flat = lengths**-2.0 < SINGULAR
    root[:, index] = (directions * lengths * ~is_flat).T * scale
    variances[index[np.linalg.norm(directions[:, is_flat], axis=1) > INVOLVED]] = np.inf
    return InverseHessian(variances, root)


def _by_probes(f: Smooth, point: Point, index: Array) -> tuple[Array, Array]:
    """Probe along rows that each pass makes more conjugate, so collinearity costs no digits."""
    scale = measure_scales(f, point, samples=2)[index]
    scale = np.where(scale < np.inf, scale, 1.0)
    factor, is_scaled = np.diag(scale), False
    for _ in range(MAX_PASSES):
        rounding = EPS * largest(point.x[index] / scale)
        curvature = PROBE_OVER_NOISE[f.differenced] * f.noise(f.value(point))
        length = max(math.sqrt(curvature), ABOVE_ROUNDING[f.differenced] * rounding)
        C = _curvatures(f, point, index, factor, length or math.sqrt(EPS))
        if not np.isfinite(C).all():
            return factor * np.nan, scale
        if not is_scaled:
            factors = np.where(C.diagonal() > 0, C.diagonal(), 1) ** -0.5
            scale, C = scale * factors, C * factors * factors[:, None]
            factor, is_scaled = np.diag(scale), largest(np.log(factors)) < math.log(EVEN) / 2
            if not is_scaled:
                continue
        factor = inverse_root(C, RESOLVED) @ factor
        directions, lengths, _ = np.linalg.svd((factor / scale).T)
        longest = (SINGULAR / 100) ** -0.5
        factor = (directions * np.minimum(lengths, longest)).T * scale
        unresolved = np.count_nonzero(np.linalg.eigvalsh(C) < 1 / EVEN)
        if unresolved <= np.count_nonzero(lengths >= longest):
            break
    return factor, scale


def _curvatures(f: Smooth, point: Point, index: Array, factor: Array, length: float) -> Array:
    """Return the Hessian on these rows, by central differences inside the bounds."""
    x, moves = point.x, np.zeros((len(factor), point.x.size))
    moves[:, index] = factor * length
    # Beside a bound, the probes keep their length and their centre gives way.
    shrinkage = np.minimum(
        ((f.upper - f.lower) / 4 / np.abs(moves)).min(axis=1, where=moves != 0, initial=1), 1
    )
    moves *= shrinkage[:, None]
    margin = 2 * np.abs(moves).max(axis=0)
    centre = np.minimum(np.maximum(x, f.lower + margin), f.upper - margin)

    def at(move: Array) -> Point:
        return f.near(centre + move)

    if f.differenced:
        base = f.value(at(0 * x))
        own = np.array([f.value(at(a)) + f.value(at(-a)) - 2 * base for a in moves])
        C = np.diag(own / 2)
        for i, j in zip(*np.tril_indices(len(moves), -1), strict=True):
            both = moves[i] + moves[j]
            C[i, j] = (f.value(at(both)) + f.value(at(-both)) - 2 * base - own[i] - own[j]) / 2
    else:
        C = np.array([f.gradient(at(a)) - f.gradient(at(-a)) for a in moves]) @ moves.T / 4
    return (C + C.T) / (length**2 * shrinkage * shrinkage[:, None])
