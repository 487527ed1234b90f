"""The forms of BFGS, against the update as it is written in books."""

import numpy as np
from numpy.testing import assert_allclose
from parts import definite

from scipy_restart._core.separable import ZERO
from scipy_restart._secants.bfgs import BFGS
from scipy_restart._secants.lbfgs import LimitedMemoryBFGS, StoredVectors


def test_bfgs_learns_a_quadratic_from_conjugate_moves(rng):
    H, model, g = definite(rng, 6), BFGS(6), rng.standard_normal(6)
    for s in np.linalg.eigh(H)[1].T:
        model.add(s, H @ s)
    assert_allclose(model.step(0 * g, ZERO.orthant(0 * g, g), None), -np.linalg.solve(H, g))


def test_limited_memory_is_the_update_by_its_latest_pairs(rng):
    H, moves, g = definite(rng, 12), rng.standard_normal((7, 12)), rng.standard_normal(12)
    model = LimitedMemoryBFGS(12, 4, None, StoredVectors)
    for s in moves:
        model.add(s, H @ s)
    B = np.eye(12) * (s @ H @ H @ s) / (s @ H @ s)
    for s in moves[-4:]:
        B = B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(H @ s, H @ s) / (s @ H @ s)
    for free in (np.ones(12, bool), np.arange(12) % 3 > 0):
        expected = np.linalg.solve(B[free][:, free], g[free])
        assert_allclose(model.solver(free)(g)[free], expected, rtol=1e-8)
