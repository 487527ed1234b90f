"""`penalty_factor` in a path, against single solves of the same terms."""

import numpy as np
import pytest
import scipy.sparse as sp
from generated import generators
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso

from benchmarks.problems.losses import huber
from scipy_restart import LeastSquares, LinearModel, Logistic, minimize, prox, regularization_path

OBJECTIVES = (
    lambda A, y: LeastSquares(A, y, intercept=True),
    lambda A, y: Logistic(A, y > np.median(y)),
    lambda A, y: LinearModel(A, y, huber, intercept=True),
)


def sample(rng, m, n):
    A = rng.standard_normal((m, n))
    return A, A[:, :6].sum(axis=1) + 2 * rng.standard_normal(m)


@settings(max_examples=40)
@given(
    generators,
    st.sampled_from(OBJECTIVES),
    st.sampled_from([np.asarray, sp.csr_array, aslinearoperator]),
    st.sampled_from([(90, 8), (40, 70)]),
    st.sampled_from([1, 0.4]),
    st.sampled_from([1, 2]),
    st.sampled_from([None, Bounds(0, np.inf)]),
)
def test_each_solution_is_that_of_its_own_term(rng, objective, form, shape, ratio, size, bounds):
    A, y = sample(rng, *shape)
    f, factors = objective(form(A), y), np.r_[0, np.inf, rng.uniform(0.2, 3, shape[1] // size - 2)]
    choices = {"l1_ratio": ratio, "l2": 0.3 * (ratio < 1), "bounds": bounds}
    choices["groups"] = size if size > 1 else None
    path = regularization_path(f, n_weights=5, min_ratio=0.1, penalty_factor=factors, **choices)
    assert path.success and not path.x[:, size : 2 * size].any()
    assert abs(path.x[0, size:]).max() == 0 < 1e-4 < abs(path.x[1, size:]).max()
    for weight, fun in zip(path.weights[::2], path.fun[::2], strict=True):
        finite = np.where(factors < np.inf, factors, 0).repeat(size)
        ridge = (1 - ratio) * weight * finite + choices["l2"]
        result = minimize(
            lambda x, ridge=ridge: (f(x) + ridge @ x**2 / 2, f.gradient(x) + ridge * x),
            np.zeros(shape[1]),
            jac=True,
            bounds=bounds,
            options={"prox": prox.GroupL2(ratio * weight * factors, size)},
        )
        assert fun == pytest.approx(result.fun, rel=1e-7)


def test_an_adaptive_lasso_is_a_lasso_on_scaled_columns():
    (A, y), factors = sample(np.random.default_rng(0), 60, 8), np.arange(1, 9.0)
    path = regularization_path(LeastSquares(A, y), [6], penalty_factor=factors)
    scaled = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(A / factors, y)
    assert_allclose(path.x[0], scaled.coef_ / factors, atol=1e-7)


def test_a_ridge_alone_still_holds_a_variable_at_zero():
    f = LeastSquares(np.eye(3), [2, 2, 2])
    path = regularization_path(f, [1], l1_ratio=0, l2=1, penalty_factor=[0, 2, np.inf])
    assert_allclose(path.x, [[1, 0.5, 0]])


@pytest.mark.parametrize("b", [[[3, -3], [4, 4], [5, 5]], [3j, 4, 5j]])
def test_several_right_hand_sides_and_complex_data(b):
    path = regularization_path(
        LeastSquares(np.eye(3), b), n_weights=2, min_ratio=0.5, penalty_factor=[0, 2, np.inf]
    )
    assert path.success and path.weights[0] == pytest.approx(2)
    assert_allclose(path.x[1].T, np.transpose(b) * [1, 0.5, 0], atol=1e-4)


@pytest.mark.parametrize(
    "choices",
    [{"penalty_factor": given} for given in ([1, 1], [1, -1, 1, 1], [np.nan] * 4)]
    + [{"penalty_factor": [1] * 4, "groups": 2}],
)
def test_bad_factors_are_named(choices):
    with pytest.raises(ValueError, match="`penalty_factor`"):
        regularization_path(LeastSquares(np.eye(4), np.ones(4)), **choices)
