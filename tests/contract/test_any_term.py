"""The fast paths for every term, against other solvers and in every form of the data."""

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from generated import generators
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import MultiTaskLasso

from scipy_restart import LeastSquares, Logistic, Quadratic, minimize, prox

TERMS = {
    "groups": (prox.GroupL2(6, 3), None),
    "sparse groups": (prox.GroupL2(4, 3, l1=2), None),
    "positive groups": (prox.GroupL2(6, 3), Bounds(0, np.inf)),
    "simplex": (prox.Simplex(), None),
    "capped simplex": (prox.Simplex(), Bounds(0.001, 0.2)),
    "l1 ball": (prox.L1Ball(2), None),
    "l2 ball": (prox.L2Ball(0.5), None),
}
FORMS = [sp.csr_array, aslinearoperator, lambda A: da.from_array(A, chunks=(20, -1))]


def data(rng, m=40, n=12):
    A = rng.standard_normal((m, n)) + rng.standard_normal((m, 1))
    return A, A[:, :4] @ [1, -1, 2, 1] + rng.standard_normal(m)


@pytest.mark.parametrize("name", TERMS)
@given(generators, st.sampled_from([0, 1, 3]), st.sampled_from([12, 90]))
def test_gap_is_true_on_the_way_and_small_at_the_end(name, rng, maxiter, n):
    (A, b), (term, bounds) = data(rng, n=n), TERMS[name]
    objectives = [LeastSquares(A, b, intercept=True), Logistic(A, b > np.median(b))]
    objectives += [Quadratic(A.T @ A, -A.T @ b)] * ("groups" not in name)
    f, x0 = objectives[rng.integers(len(objectives))], rng.random(n)
    best = minimize(f, x0, bounds=bounds, options={"prox": term})
    assert best.success
    assert best.gap <= 1e-6 * abs(best.fun)
    early = minimize(f, x0, bounds=bounds, options={"prox": term, "maxiter": maxiter})
    assert early.gap >= early.fun - f(best.x) - term(best.x)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("form", FORMS, ids=["sparse", "operator", "Dask"])
def test_every_form_agrees_with_the_papers_loop(name, form):
    (A, b), (term, bounds) = data(np.random.default_rng(0)), TERMS[name]
    result, expected = (
        minimize(LeastSquares(M, b), np.zeros(12), bounds=bounds, options={"prox": term} | more)
        for M, more in ((form(A), {}), (A, {"polish": False, "gtol": 1e-9}))
    )
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-8)


@given(generators, st.integers(5, 30))
def test_capped_simplex_agrees_with_slsqp(rng, n):
    v, box = rng.standard_normal(n), Bounds(rng.random(n) / n, (1 + rng.random(n)) / n)
    f, total = LeastSquares(np.eye(n), v), {"type": "eq", "fun": lambda x: x.sum() - 1}
    result = minimize(f, v, bounds=box, options={"prox": prox.Simplex()})
    expected = scipy.optimize.minimize(
        f, box.lb, jac=f.gradient, bounds=box, constraints=total, tol=1e-13
    )
    assert_allclose(result.x, expected.x, atol=1e-6)


@pytest.mark.parametrize("shape", [(40, 5), (15, 40)])
@pytest.mark.parametrize("form", [np.asarray, *FORMS], ids=["dense", "sparse", "operator", "Dask"])
def test_many_right_hand_sides_agree_with_nnls(shape, form):
    rng = np.random.default_rng(0)
    A, B = rng.random(shape), rng.random((shape[0], 30))
    result = minimize(LeastSquares(form(A), B), np.zeros((shape[1], 30)), bounds=Bounds(0, np.inf))
    least = sum(scipy.optimize.nnls(A, b)[1] ** 2 / 2 for b in B.T)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-8)
    assert result.get("gap", np.inf) >= result.fun - least


def test_multi_task_lasso_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((30, 120)), rng.standard_normal((30, 4))
    f = LeastSquares(A, B, intercept=True)
    result = minimize(f, np.zeros((120, 4)), options={"prox": prox.GroupL2(6, 4)})
    expected = MultiTaskLasso(6 / 30, tol=1e-13, max_iter=10**5).fit(A, B)
    assert_allclose(result.x, expected.coef_.T, atol=1e-5)


@pytest.mark.parametrize("term", [prox.GroupL2(6, 3), prox.L1Ball(2), prox.L2Ball(0.5)], ids=repr)
def test_complex_data(term):
    rng = np.random.default_rng(0)
    (A, b), (C, d) = data(rng), data(rng)
    f = LeastSquares(A + 1j * C, b + 1j * d)
    result = minimize(f, np.zeros(12), options={"prox": term})
    assert result.success
    assert_allclose(term.prox(result.x - f.gradient(result.x) / 100, 1 / 100), result.x, atol=1e-5)


@pytest.mark.parametrize("term", [prox.GroupL2(3, 3), prox.L1Ball(1)], ids=repr)
@pytest.mark.parametrize("is_foreign", [False, True])
def test_plain_functions_in_raw_units_need_few_evaluations(term, is_foreign):
    f = Logistic(*load_breast_cancer(return_X_y=True))
    options = {"prox": term.prox if is_foreign else term, "maxfun": 1000}
    result = minimize(f.__call__, np.zeros(30), jac=f.gradient, options=options)
    certified = minimize(f, np.zeros(30), options={"prox": term})
    assert result.success
    assert f(result.x) + term(result.x) <= (certified.fun - certified.gap) * (1 + 1e-6)


def test_variation_under_bounds_is_the_clipped_denoising():
    seen = np.repeat([-1.0, 0.5, 2], 10) + np.random.default_rng(0).normal(0, 0.2, 30)
    D, f = np.diff(np.eye(30), axis=0), LeastSquares(np.eye(30), seen)
    dual = scipy.optimize.lsq_linear(D.T, seen, (-0.4, 0.4), "bvls", tol=1e-14).x
    result = minimize(f, seen, bounds=[(0, 1)], options={"prox": prox.TotalVariation(0.4)})
    assert_allclose(result.x, np.clip(seen - D.T @ dual, 0, 1), atol=1e-6)


def test_deblurring_an_image_ends_in_success():
    def blur(x):
        return gaussian_filter(x.reshape(36, 36), 1.5, mode="wrap").ravel()

    rng = np.random.default_rng(0)
    seen = blur(np.kron(rng.random((6, 6)), np.ones((6, 6)))) + rng.normal(0, 0.01, 36**2)
    f = LeastSquares(LinearOperator((36**2, 36**2), blur, blur), seen)
    term = prox.TotalVariation(0.003, (36, 36))
    result = minimize(f, seen, options={"prox": term, "maxiter": 2000})
    stepped = term.prox(result.x - f.gradient(result.x), 1)
    assert result.success
    assert f(stepped) + term(stepped) >= result.fun * (1 - 1e-7)
