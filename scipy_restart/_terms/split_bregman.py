"""ADMM for the prox of total variation on an image: split Bregman (Goldstein and Osher, 2009).

With z = D x, a cosine transform solves its step in I + rho D'D, so flat patches settle at once.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import dctn, idctn

from .._core.separable import Separable
from .._core.vectors import Array, inner
from .dual import Discs, Transform

ADMM_RELAXATION = 1.8  # speeds it up by nearly this factor
BALANCE = 100  # of the gap's two parts, from x's roughness and from its distance to the dual's x
PENALTIES = 1.0, 1e4  # over the pull on a typical difference
STEPS_A_PENALTY = 10


class SplitBregman:
    """Splits z = D x and, with bounds, w = x. It goes on from x and its dual variable p."""

    def __init__(self, D: Transform, shape: tuple[int, ...], box: Separable, x: Array) -> None:
        self.D, self.discs, self.box = D, Discs(len(shape)), box
        waves = np.ix_(*(np.pi * np.arange(side) / (2 * side) for side in shape))
        self.spectrum = np.asarray(sum(4 * np.sin(wave) ** 2 for wave in waves))
        self.z, self.w, self.penalty = D.dot(x), x, 30.0
        self.rest, self.pause, self.change = 1, 1, 1.0
        self.q: Array | None = None  # the bounds' multiplier

    def advance(self, v: Array, pull: float, p: Array) -> Array:
        """Take some steps, and return x. `p` is updated in place."""
        D, box, z = self.D, self.box, self.z
        rho = self.penalty * pull / (self.discs.primal_value(D.dot(v)) / v.size or pull)
        tie, reach = rho**0.5 * box.has_box, pull / rho
        if tie and self.q is None:
            self.q = (nearest := v - pull * D.adjoint_dot(p)) - box.clip(nearest.copy())
        for _ in range(STEPS_A_PENALTY):
            x = v + D.adjoint_dot(rho * z - pull * p)
            if self.q is not None:
                x += tie * self.w - self.q
            x = dctn(x.reshape(self.spectrum.shape), norm="ortho", overwrite_x=True)
            x /= 1 + tie + rho * self.spectrum
            x = idctn(x, norm="ortho", overwrite_x=True).reshape(-1)
            z *= (1 - ADMM_RELAXATION) / reach
            z += D.dot(x * (ADMM_RELAXATION / reach))
            z += p
            p[:] = z
            self.discs.prox(p, 1.0)
            z -= p
            z *= reach
            if self.q is not None:
                loose = ADMM_RELAXATION * x + (1 - ADMM_RELAXATION) * self.w + self.q / tie
                self.w = box.clip(loose.copy())
                self.q = (loose - self.w) * tie
        x = box.clip(x)
        self.rest -= 1
        if self.rest <= 0:
            self._balance(x, v, pull, p)
        return x

    def _balance(self, x: Array, v: Array, pull: float, p: Array) -> None:
        """Too high a penalty would keep x from following v, and too low a one leave it rough."""
        slopes = self.D.dot(x)
        rough = pull * (-inner(p, slopes) + self.discs.primal_value(slopes))
        del slopes  # vectors may be long
        nearest = v - pull * self.D.adjoint_dot(p)
        best = self.box.clip(nearest.copy())
        nearest -= best
        best -= x
        astray = BALANCE * (inner(best, best) / 2 + inner(best, nearest))
        change = 1.5 if rough > astray else 0.5 if 10 * rough < astray else 1
        # ADMM converges only if the penalty settles, so each reversal makes changes rarer.
        self.pause *= 2 if (change - 1) * (self.change - 1) < 0 else 1
        self.rest, self.change = self.pause, self.change if change == 1 else change
        self.penalty = min(max(self.penalty * change, PENALTIES[0]), PENALTIES[1])
