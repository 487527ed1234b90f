"""regularization_path against scikit-learn and against single solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import load_diabetes
from sklearn.linear_model import enet_path, lasso_path

from scipy_restart import LeastSquares, Logistic, minimize, prox, regularization_path
from scipy_restart._qp.lars import follow_knots


def test_default_path_on_diabetes():
    A, b = load_diabetes(return_X_y=True)
    alphas, coefficients, _ = lasso_path(A, b, tol=1e-14, max_iter=10**5)
    path = regularization_path(LeastSquares(A, b), tol=1e-12)
    assert path.success
    assert_allclose(path.weights, len(b) * alphas)
    assert_allclose(path.x, coefficients.T, atol=1e-3)
    assert_array_equal(path.x[:2].any(axis=1), [False, True])


@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(("n", "l2", "collinear"), [(8, 0, 0), (8, 0, 1), (8, 2, 1), (90, 0, 1)])
def test_path_equals_single_solves(kind, form, n, l2, collinear):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, n)) + 1
    if collinear:
        A[:, 1], A[:, 2], A[:, 3] = A[:, 0], 0, 5
    y = A[:, 0] + rng.standard_normal(50) > 1
    f = kind(form(A), y, sample_weight=rng.random(50), intercept=True)
    path = regularization_path(f, n_weights=6, min_ratio=0.02, l2=l2)
    assert path.success
    for weight, x, fun, gap, intercept in zip(
        path.weights, path.x, path.fun, path.gap, path.intercept, strict=True
    ):
        term = prox.ElasticNet(weight, l2)
        single = minimize(f, np.zeros(n), options={"prox": term})
        assert fun == pytest.approx(f(x) + term(x), rel=1e-12)
        assert -1e-8 * fun <= fun - single.fun <= gap
        assert intercept == pytest.approx(f.intercept(x))


def test_complex_matrix_of_coefficients():
    B = np.array([[3 + 4j, 1], [0, -2j]])
    path = regularization_path(LeastSquares(np.eye(2), B), [1, 5])
    assert_allclose(path.x, [0 * B, [[2.4 + 3.2j, 0], [0, -1j]]], atol=1e-6)


def test_knots_give_the_solutions_with_no_correction():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((70, 60)) @ rng.random((60, 60)), rng.standard_normal(70)
    weights = np.abs(A.T @ b).max() * np.geomspace(1, 1e-4, 30)
    with np.errstate(all="ignore"):
        X = np.array(list(follow_knots(A.T @ A, 0.0, A.T @ b, weights)))
    pull = (b - X @ A.T) @ A / weights[:, None]
    assert_allclose(pull[X != 0], np.sign(X[X != 0]), atol=1e-6)
    assert np.abs(pull).max() <= 1 + 1e-6
    assert ((X[:-1] != 0) & (X[1:] == 0)).any()


def test_a_missed_tolerance_is_no_success():
    assert not regularization_path(LeastSquares([[1, 1], [0, 3]], [3, 1]), [0.1], tol=0).success


@pytest.mark.parametrize(
    "bad", [{"weights": [1, 0]}, {"n_weights": 0}, {"min_ratio": 0}, {"l2": -1}, {"objective": sum}]
)
def test_bad_input_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        regularization_path(**{"objective": LeastSquares([[1]], [1]), **bad})


def test_the_number_of_weights_is_limited():
    with pytest.raises(ValueError, match=r"`n_weights`.*1000000"):
        regularization_path(LeastSquares(np.eye(2), [1, 1]), n_weights=10**7)


def test_elastic_net_path_is_glmnets():
    A, b = load_diabetes(return_X_y=True)
    alphas, coefficients, _ = enet_path(A, b, l1_ratio=0.3, tol=1e-14)
    path = regularization_path(LeastSquares(A, b), l1_ratio=0.3, tol=1e-13)
    assert_allclose(path.weights, len(b) * alphas)
    assert_allclose(path.x, coefficients.T, atol=1e-3)


@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
@pytest.mark.parametrize("n", [9, 90])
@pytest.mark.parametrize("ratio", [1, 0.5])
@pytest.mark.parametrize(("groups", "floor"), [(3, -np.inf), (3, 0), (None, 0)])
def test_group_and_bounded_paths_are_fixed_points(kind, n, ratio, groups, floor):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, n))
    f = kind(A, A[:, 0] - A[:, 4] + rng.standard_normal(50) > 0, intercept=True)
    settings = {"groups": groups, "bounds": [(floor, None)], "l1_ratio": ratio, "tol": 1e-12}
    path = regularization_path(f, n_weights=6, min_ratio=0.05, **settings)
    assert path.success
    assert_array_equal(path.x[:2].any(axis=1), [False, True])
    for weight, x in zip(path.weights, path.x, strict=True):
        stepped = np.maximum(x - (f.gradient(x) + weight * (1 - ratio) * x) / 50, floor)
        assert_allclose(
            prox.GroupL2(weight * ratio, groups or 1).prox(stepped, 1 / 50), x, atol=1e-6
        )
