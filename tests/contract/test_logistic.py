"""Offsets and proportions in Logistic, and its wide ridge."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from generated import generators
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from scipy_restart import LeastSquares, Logistic, minimize, prox, regularization_path


def trials_and_shares(rng, m=80, n=5):
    A, offset, trials = rng.standard_normal((m, n)), rng.normal(-1, 1, m), rng.integers(1, 9, m)
    return A, offset, trials, rng.binomial(trials, expit(A[:, 0] - A[:, 1] + offset)) / trials


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, da.from_array])
@pytest.mark.parametrize("intercept", [False, True])
def test_proportions_and_offsets_agree_with_statsmodels(form, intercept):
    A, offset, trials, y = trials_and_shares(np.random.default_rng(0))
    f = Logistic(form(A), y, offset=offset, sample_weight=trials, intercept=intercept)
    result, columns = minimize(f, np.zeros(5)), np.c_[A, np.ones((80, int(intercept)))]
    model = sm.GLM(y, columns, sm.families.Binomial(), offset=offset, var_weights=trials)
    assert result.success and "separable" not in result.message
    assert_allclose(
        [*result.x, *[f.intercept(result.x)] * intercept], model.fit().params, atol=1e-6
    )


@settings(max_examples=25)
@given(generators, st.sampled_from([5, 150]), st.booleans(), st.sampled_from([0, 30]))
def test_a_proportion_is_two_rows_and_keeps_its_certificate(rng, n, intercept, start):
    A, offset, trials, y = trials_and_shares(rng, n=n)
    f = Logistic(A, y, offset=offset, sample_weight=trials, intercept=intercept)
    weights, labels = np.r_[trials * y, trials * (1 - y)], np.repeat([1, -1], 80)
    both = Logistic(
        np.r_[A, A], labels, offset=np.tile(offset, 2), sample_weight=weights, intercept=intercept
    )
    x0, options = start * rng.standard_normal(n), {"prox": prox.L1(2)}
    least = minimize(both, 0 * x0, options=options).fun
    result = minimize(pickle.loads(pickle.dumps(f)), x0, options=options)
    assert result.success and result.fun == pytest.approx(least) and result.gap < 1e-8 * least
    early = minimize(f, x0, options={**options, "maxiter": 1})
    assert early.gap >= early.fun - least
    path = regularization_path(f, [9, 2])
    assert path.success and path.fun[1] == pytest.approx(least)


@pytest.mark.parametrize("y", [[0, 2], [-1, 0], [-0.5, 0.5]])
def test_other_targets_are_refused(y):
    with pytest.raises(ValueError, match="proportions"):
        Logistic(np.eye(2), y)


@settings(max_examples=25)
@given(generators, st.booleans(), st.booleans())
def test_a_wide_ridge_is_solved_among_its_rows(rng, intercept, is_uniform):
    A, y = rng.standard_normal((20, 300)) + 3, np.arange(20) % 2
    A[1], A[2], A[:, 0] = A[0], 0, 0
    ridge = 2.0 if is_uniform else 10 ** rng.uniform(-1, 1, 300)
    for kind, mean in (Logistic, expit), (LeastSquares, np.asarray):
        f, options = kind(A, y, intercept=intercept), {"prox": prox.ElasticNet(0, ridge)}
        result = minimize(f, rng.standard_normal(300) * rng.integers(2), options=options)
        residuals = y - mean(A @ result.x + result.get("intercept", 0))
        assert result.success and result.nit <= 2
        assert_allclose(ridge * result.x, A.T @ residuals, atol=1e-5)
