"""Pickles of every release load and work, and new ones name only what is public."""

import copy
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from stored import BUILDERS, WEIGHTS, A, B

from scipy_restart import LeastSquares, Quadratic, minimize, prox

RELEASES = "e66608d", "33623b8", "694e3ba"
FURTHER = {
    "operator": lambda: LeastSquares(aslinearoperator(A.astype(np.float32)), B),
    "Dask": lambda: LeastSquares(da.from_array(A, (5, 4)), B, intercept=True),
    "complex": lambda: LeastSquares(A + 1j, B),
    "single": lambda: Quadratic((A.T @ A).astype(np.float32), B @ A),
    "nested": lambda: prox.Composite(prox.Composite(prox.L1(0.1), A[:2]), A[4:8]),
}


def solution(thing):
    if hasattr(thing, "prox"):
        return minimize(LeastSquares(A, B), np.zeros(4), options={"prox": thing}).x
    return minimize(thing, np.zeros(4), options={"prox": prox.L1(0.1)}).x


@pytest.mark.parametrize("release", RELEASES)
def test_what_a_release_stored_still_works(release):
    stored = pickle.loads((Path(__file__).parent / f"pickles/{release}.pickle").read_bytes())
    assert len(stored["objectives"]) >= 4 <= len(stored["terms"])
    for kind in ("objectives", "terms"):
        for name, thing in stored[kind].items():
            expected = solution(BUILDERS[kind][name]())
            assert_allclose(solution(thing), expected, atol=1e-7, err_msg=name)
            assert_allclose(solution(pickle.loads(pickle.dumps(thing))), expected, atol=1e-7)
    result, method = stored["others"]["result"], stored["others"]["method"]
    assert_allclose(result.x, 1, atol=1e-4)
    assert "hess_inv" not in result or np.linalg.eigvalsh(result.hess_inv @ np.eye(2)).min() > 0
    assert scipy.optimize.minimize(lambda x: x @ x, [1.0], method=method).fun < 1e-12


EVERY = BUILDERS["objectives"] | BUILDERS["terms"] | FURTHER


@pytest.mark.parametrize("name", EVERY)
def test_a_pickle_names_no_private_module_and_changes_no_bit(name):
    thing = EVERY[name]()
    expected, text = solution(thing), pickle.dumps(thing)
    assert b"scipy_restart._" not in text
    assert_array_equal(solution(pickle.loads(text)), expected)
    assert_array_equal(solution(copy.deepcopy(thing)), expected)


class Named(LeastSquares):
    def __init__(self, name):
        super().__init__(A, B, sample_weight=WEIGHTS)
        self.name = name


def test_a_subclass_keeps_its_own_fields():
    loaded = pickle.loads(pickle.dumps(Named("fit")))
    assert (type(loaded), loaded.name) == (Named, "fit")
    assert loaded(np.zeros(4)) == pytest.approx(WEIGHTS @ B**2 / 2)
