"""`Poisson`, against statsmodels' GLM and the conditions of optimality."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from scipy.special import kl_div

from scipy_restart import Poisson, minimize, prox, regularization_path


def claims(seed=0, m=200, n=6, rate=1.0):
    """Counts over unequal exposures. A tenth of the rows have no weight."""
    rng = np.random.default_rng(seed)
    A, offset = rng.standard_normal((m, n)) * rng.uniform(0.2, 5, n), rng.normal(0, 1, m)
    y = rng.poisson(rate * np.exp(A[:, :3] @ (0.5 / A[:, :3].std(axis=0)) + offset))
    return A, y, offset, rng.uniform(0.5, 2, m) * (rng.random(m) > 0.1)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array, aslinearoperator])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("rate", [0.1, 1e7])
def test_agrees_with_statsmodels(form, intercept, rate):
    A, y, offset, w = claims(rate=rate)
    offset += 0 if intercept else np.log(rate)
    f = Poisson(form(A), y, offset=offset, sample_weight=w, intercept=intercept)
    result = minimize(f, np.zeros(6), options={"refine_hess_inv": True})
    design = sm.add_constant(A, prepend=False) if intercept else A
    peer = sm.GLM(y, design, sm.families.Poisson(), offset, freq_weights=w).fit(tol=1e-12)
    assert result.success
    assert result.fun == pytest.approx(peer.deviance / 2, rel=1e-6)
    assert_allclose((result.x - peer.params[:6]) / peer.bse[:6], 0, atol=1e-3)
    assert_allclose(np.sqrt(np.diag(result.hess_inv)), peer.bse[:6], rtol=1e-3)
    assert result.get("intercept", 0) == pytest.approx(peer.params[6:].sum(), abs=1e-4)


@pytest.mark.parametrize("shape", [(200, 6), (60, 400)])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_lasso_meets_its_conditions_and_the_gap_bounds_the_excess(shape, intercept):
    A, y, offset, w = claims(1, *shape)
    A[:, -1], A[3:, -2] = 0, 0  # an empty column, and a rare one
    f = Poisson(A, y, offset=offset, sample_weight=w, intercept=intercept)
    weight, zero = np.abs(f.gradient(np.zeros(shape[1]))).max() / 10, np.zeros(shape[1])
    result = minimize(f, zero, options={"prox": prox.L1(weight)})
    rates = np.exp(A @ result.x + offset + result.get("intercept", 0))
    pull, is_used = A.T @ (w * (y - rates)), result.x != 0
    assert result.success
    assert result.fun == pytest.approx(w @ kl_div(y, rates) + weight * np.abs(result.x).sum())
    assert_allclose(pull[is_used], weight * np.sign(result.x[is_used]), rtol=1e-5)
    assert np.abs(pull[~is_used]).max() <= weight
    assert result.gap < 1e-6 * result.fun
    for steps in range(3):
        early = minimize(f, zero, options={"prox": prox.L1(weight), "maxiter": steps})
        assert 0 < early.fun - result.fun <= early.gap


@pytest.mark.parametrize("options", [{}, {"prox": prox.GroupL2(5, 2)}])
def test_a_start_whose_rates_overflow(options):
    A, y, *_ = claims()
    far, near = (minimize(Poisson(A, y), np.full(6, x), options=options) for x in (100.0, 0.0))
    assert far.success
    assert far.fun == pytest.approx(near.fun, rel=1e-8)


def test_a_path_equals_its_single_fits():
    A, y, offset, w = claims(2, 80, 40)
    f = Poisson(A, y, offset=offset, sample_weight=w, intercept=True)
    path = regularization_path(f, n_weights=8, min_ratio=0.02)
    single = minimize(f, np.zeros(40), options={"prox": prox.L1(path.weights[-1])})
    assert path.success
    assert not path.x[0].any()
    assert_allclose(path.x[-1], single.x, atol=1e-4)
    assert path.intercept[-1] == pytest.approx(single.intercept, abs=1e-4)


def test_a_category_without_counts_is_named():
    A, y = np.eye(2)[[0, 0, 1, 1]], [2, 4, 0, 0]
    result = minimize(Poisson(A, y), [0, 0])
    assert result.x[0] == pytest.approx(np.log(3))
    assert "no finite optimum" in result.message
    assert "no finite optimum" not in minimize(Poisson(A, [2, 4, 0, 1]), [0, 0]).message


def test_pickles():
    A, y, offset, _ = claims()
    f = Poisson(A, y, offset=offset)
    assert pickle.loads(pickle.dumps(f))(np.zeros(6)) == pytest.approx(
        kl_div(y, np.exp(offset)).sum()
    )


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({"y": [1, -1]}, "`y`"),
        ({"y": [1, 2, 3]}, "`y`"),
        ({"y": [0, 0], "intercept": True}, "`y`"),
        ({"offset": [0, -np.inf]}, "`offset`"),
        ({"offset": [0, 0, 0]}, "`offset`"),
        ({"sample_weight": [-1, 1]}, "`sample_weight`"),
    ],
)
def test_bad_input_is_named(given, name):
    with pytest.raises(ValueError, match=name):
        Poisson(np.eye(2), **{"y": [1, 2]} | given)
