"""Isotropic total variation."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dctn, idctn

from .._core.checks import number, numeric_array
from .._core.problem import Layout
from .._core.term import Term
from .._core.vectors import EPS, ROUNDINGS, Array, Coefficient, inner
from .public import PublicTerm, require_real
from .separable import Separable

# The prox of an image is iterative, and its last digits are dear. These are shares of its value.
SMALL_IMAGE = 1024  # pixels, up to which it is taken as far as any other term
TV_ACCURACY = 1e-7
TV_RELAXATION = 1.8  # of ADMM; speeds it up by nearly this factor
BALANCE = 100  # of the gap's two parts, from x's roughness and from its distance to the dual's x
PENALTIES = 1.0, 1e4  # of ADMM, over the pull on a typical difference
GAP_EVERY = 10  # ADMM steps, between duality gaps
STEPS_IN_A_SOLVE = 10  # for each prox call: the next one goes on from there
STEPS_ALONE = 20_000


class TotalVariation(PublicTerm):
    """The isotropic total variation, ``weight * sum(|forward differences of x|_2)``.

    The norm is taken at each entry, over the axes; differences past the last entry are 0. It
    takes `bounds`. The prox of a signal is exact, and that of an image is iterative.

    Parameters
    ----------
    weight : float
        Non-negative.
    shape : tuple of ints, optional
        The shape of the image, if x is flat, as it is through `scipy.optimize.minimize`.
    """

    def __init__(self, weight: float, shape: tuple[int, ...] | None = None) -> None:
        self.weight = number("weight", weight, 0)
        sides = None if shape is None else np.atleast_1d(shape)
        if sides is not None and (
            sides.dtype.kind not in "iu" or sides.ndim != 1 or (sides < 1).any()
        ):
            raise ValueError(f"`shape` must be a tuple of positive integers, not {shape!r}.")
        self.shape = None if sides is None else tuple(sides.tolist())

    def __call__(self, x: ArrayLike) -> float:
        """Return the value at `x`."""
        x = numeric_array("x", x, real=True)
        return self._bind(Layout(x.shape), Separable()).value(x.reshape(-1))

    def prox(self, v: ArrayLike, step: float) -> Array:
        """Return ``argmin_x h(x) + |x - v|^2 / (2 step)``: the denoised `v`."""
        v = numeric_array("v", v, real=True)
        term = self._bind(Layout(v.shape), Separable())
        term.patience = STEPS_ALONE
        return term.prox(v.flatten(), step).reshape(v.shape)

    def _bind(self, layout: Layout, box: Separable) -> _Variation:
        require_real(self, layout)
        shape = layout.shape if self.shape is None else self.shape
        if math.prod(shape) != layout.size:
            raise ValueError(f"`shape` is {shape}, but x has {layout.size} entries.")
        return _Variation(self.weight, tuple(side for side in shape if side > 1) or (1,), box)


class _Variation(Term):
    """Keeps the state of its ADMM from one prox call to the next."""

    def __init__(self, weight: float, shape: tuple[int, ...], box: Separable) -> None:
        self.weight, self.shape, self.box, size = weight, shape, box, math.prod(shape)
        self.is_direct = len(shape) == 1 and box.is_uniform
        self.patience = STEPS_IN_A_SOLVE
        self.prox_cost = 1 + size / 30 if self.is_direct else 30.0
        if not self.is_direct:
            self.least_curvature = 1e-3  # the prox is too inexact to rule out less
            self.accuracy = TV_ACCURACY if size > SMALL_IMAGE else 0.0
        self.state: _Splitting | None = None

    def value(self, x: Array) -> float:
        return self.weight * float(_lengths(_differences(x.reshape(self.shape))).sum())

    def unblocked(self, move: Array) -> Array:
        return self.box.unblocked(move)

    def prox(self, v: Array, step: Any) -> Array:
        step = float(np.min(step))
        pull, self.prox_error = self.weight * step, 0.0
        if not pull > EPS**2 * np.abs(v).max(initial=0) or not np.isfinite(v).all() or not v.any():
            return self.box.clip(v)
        if self.is_direct:  # clipping keeps the order of neighbours, and so the optimality
            return self.box.clip(_denoised_signal(v, pull))
        image = v.reshape(self.shape)
        self.state = self.state or _Splitting(image, self.box)
        x, gap = self.state.solve(image, pull, max(self.accuracy / 4, 4 * EPS), self.patience)
        self.prox_error = gap / step
        return x.reshape(-1)


class _Splitting:
    """ADMM on z = Dx and, with bounds, w = x. The cosine transform diagonalises its linear step."""

    def __init__(self, v: Array, box: Separable) -> None:
        ends: list[Coefficient] = [
            np.reshape(e, v.shape) if np.ndim(e) else e for e in (box.lower, box.upper)
        ]
        self.box = Separable(lower=ends[0], upper=ends[1])
        waves = np.meshgrid(
            *(np.pi * np.arange(n) / (2 * n) for n in v.shape), indexing="ij", sparse=True
        )
        self.spectrum = sum(4 * np.sin(wave) ** 2 for wave in waves)
        self.z, self.w = _differences(v), self.box.clip(v.copy())
        # The multipliers, as shares of the pull, so that they outlast a change of step.
        self.p, self.q = np.zeros(self.z.shape), np.zeros(v.shape)
        self.penalty = 5.0

    def solve(self, v: Array, pull: float, share: float, patience: int) -> tuple[Array, float]:
        """Return x, and its duality gap for pull * TV(x) + |x - v|^2 / 2."""
        for _ in range(patience // GAP_EVERY):
            x = self.box.clip(self._advance(v, pull))
            slopes, nearest = _differences(x), v - pull * _adjoint(self.p)
            best = self.box.clip(nearest.copy())
            variation = float(_lengths(slopes).sum())
            rough = pull * (variation - _dot(self.p, slopes))
            astray = _dot(x - best, x + best - 2 * nearest) / 2
            gap = rough + astray
            # Too high a penalty would keep x from following v, and too low a one leave it rough.
            change = (
                1.5 if rough > BALANCE * astray else 0.5 if 10 * rough < BALANCE * astray else 1
            )
            self.penalty = min(max(self.penalty * change, PENALTIES[0]), PENALTIES[1])
            rounding = ROUNDINGS * EPS * pull * float(np.abs(x).sum())
            if gap <= share * (pull * variation + _dot(x - v, x - v) / 2) + rounding:
                break
        return x, max(gap, 0.0)

    def _advance(self, v: Array, pull: float) -> Array:
        rho = self.penalty * pull / (float(_lengths(_differences(v)).mean()) or pull)
        tie = rho**0.5 if self.box.has_box else 0.0
        inverse, reach = 1 / (1 + tie + rho * self.spectrum), pull / rho
        z, u = self.z, self.p * reach
        for _ in range(GAP_EVERY):
            known = v + rho * _adjoint(z - u)
            if tie:
                known += tie * self.w - pull * self.q
            x = idctn(
                dctn(known, norm="ortho", overwrite_x=True) * inverse,
                norm="ortho",
                overwrite_x=True,
            )
            z *= 1 - TV_RELAXATION
            z += _differences(TV_RELAXATION * x)
            z += u
            u = z * (reach / np.maximum(_lengths(z), reach))
            z -= u
            if tie:
                loose = TV_RELAXATION * x + (1 - TV_RELAXATION) * self.w + pull / tie * self.q
                self.w = self.box.clip(loose.copy())
                self.q = (loose - self.w) * (tie / pull)
        self.p = u / reach
        return x


def _differences(x: Array) -> Array:
    slopes = np.zeros((x.ndim, *x.shape))
    for axis in range(x.ndim):
        along = x.swapaxes(0, axis)
        np.subtract(along[1:], along[:-1], out=slopes[axis].swapaxes(0, axis)[:-1])
    return slopes


def _adjoint(p: Array) -> Array:
    total = -p.sum(axis=0)
    for axis, part in enumerate(p):
        total.swapaxes(0, axis)[1:] += part.swapaxes(0, axis)[:-1]
    return total


def _lengths(slopes: Array) -> Array:
    return np.sqrt(np.einsum("i...,i...->...", slopes, slopes))


def _dot(a: Array, b: Array) -> float:
    return inner(a.reshape(-1), b.reshape(-1))


def _denoised_signal(v: Array, pull: float) -> Array:
    """Return the exact prox, by dynamic programming in linear time.

    The derivative of the least cost so far, as a function of the latest entry, is piecewise
    linear. Passing it on clips it to [-pull, pull]; the clipping points later bound the entry.
    """
    centre = v.mean()  # the sums below then keep their digits
    sums = np.cumsum(v - centre)
    if np.abs(sums).max() <= pull:
        return np.full(v.size, centre)
    knots: deque[tuple[float, float, float]] = deque()  # place, and jumps in slope and intercept
    lows, highs, edge = [], [], 0.0
    values = (v - centre).tolist()
    for k, value in enumerate(values, 1 - len(values)):
        level = pull if k else 0.0
        slope, intercept = 1.0, -value - edge
        while knots and slope * knots[0][0] + intercept < -level:
            _, more_slope, more_intercept = knots.popleft()
            slope, intercept = slope + more_slope, intercept + more_intercept
        lows.append((-level - intercept) / slope)
        left = lows[-1], slope, intercept + level
        slope, intercept = 1.0, edge - value
        while knots and slope * knots[-1][0] + intercept > level:
            _, more_slope, more_intercept = knots.pop()
            slope, intercept = slope - more_slope, intercept - more_intercept
        highs.append((level - intercept) / slope)
        knots.appendleft(left)
        knots.append((highs[-1], -slope, level - intercept))
        edge = pull
    for k in range(len(values) - 2, -1, -1):
        lows[k] = min(max(lows[k + 1], lows[k]), highs[k])
    return np.array(lows) + centre
