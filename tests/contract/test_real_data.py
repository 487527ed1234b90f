"""Plain functions on scikit-learn's data, against specialised solvers."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.linear_model import Lasso, LogisticRegression

from scipy_restart import LeastSquares, minimize, prox


def plain(A, b):
    return {"fun": lambda x: ((A @ x - b) ** 2).sum() / 2, "jac": lambda x: A.T @ (A @ x - b)}


def structured(A, b):
    return {"fun": LeastSquares(A, b)}


@pytest.mark.parametrize("form", [plain, structured])
@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("share", [0.3, 0.01, 0.001])
def test_lasso_on_diabetes(form, polish, share):
    A, b = load_diabetes(return_X_y=True)
    weight = share * np.abs(A.T @ b).max()
    x = Lasso(weight / len(b), fit_intercept=False, tol=1e-14, max_iter=10**5).fit(A, b).coef_
    options = {"prox": prox.L1(weight), "polish": polish}
    result = minimize(x0=np.zeros(10), options=options, **form(A, b))
    assert result.success
    assert result.fun == pytest.approx(plain(A, b)["fun"](x) + weight * abs(x).sum(), rel=1e-10)
    assert_array_equal(result.x != 0, x != 0)


@pytest.mark.parametrize("form", [plain, structured])
@pytest.mark.parametrize("columns", [30, 300, 1700])
def test_non_negative_least_squares_on_digits(form, columns):
    images = load_digits().data
    A, b = images[:columns].T, images[-1]
    x, norm = scipy.optimize.nnls(A, b)
    result = minimize(x0=np.zeros(columns), bounds=[(0, None)], **form(A, b))
    assert result.success
    assert result.fun == pytest.approx(norm**2 / 2, rel=1e-9)
    assert_array_equal(result.x > 0, x > 0)


def test_badly_scaled_logistic_regression():
    A, labels = load_breast_cancer(return_X_y=True)
    y = 2.0 * labels - 1

    def fun(x):
        return np.logaddexp(0, -y * (A @ x)).sum() + x @ x / 2, x - A.T @ (y * expit(-y * (A @ x)))

    newton = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-12).fit(A, y)
    result = minimize(fun, np.zeros(30), jac=True)
    assert result.success
    assert result.fun == pytest.approx(fun(newton.coef_[0])[0], rel=1e-9)
    assert 0 < result.npolish <= result.nit < 1000


def test_backtracking_costs_about_one_evaluation_an_iteration():
    A, b = load_diabetes(return_X_y=True)
    result = minimize(x0=np.zeros(10), options={"polish": False}, **plain(A, b))
    assert result.success
    assert result.nrestart > 0
    assert result.nfev < 1.25 * result.nit
    assert result.step > 0.2 / np.linalg.norm(A, 2) ** 2
