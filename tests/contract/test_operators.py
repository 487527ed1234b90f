"""Operators with a wrong adjoint, and a real x with complex data."""

import array_api_strict as xp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, nnls
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from scipy_restart import LeastSquares, Logistic, minimize, prox, regularization_path

RNG = np.random.default_rng(0)
A, ERROR, B = RNG.standard_normal((30, 12)), RNG.standard_normal((30, 12)), RNG.standard_normal(30)
ZERO, LASSO = np.zeros(12), {"prox": prox.L1(2), "maxfun": 2000}


def operator(back, forward=A):
    return LinearOperator(forward.shape, forward.dot, back.T.dot, dtype=float)


@pytest.mark.parametrize("back", [A + 0.3 * ERROR, A + 1e-3 * ERROR, A / 30, 2 * A])
@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
@pytest.mark.parametrize("polish", [False, True])
def test_a_wrong_adjoint_runs_but_earns_nothing(back, kind, polish):
    y, options = np.sign(B), LASSO | {"polish": polish}
    result = minimize(kind(operator(back), y), ZERO, options=options)
    assert not result.success and "`rmatvec`" in result.message
    assert result.gap >= result.fun - minimize(kind(A, y), ZERO, options=options).fun


def test_a_roughly_matched_adjoint_gets_close_and_solves_exact_data():
    f, x = LeastSquares(operator(A + 0.01 * ERROR), B), np.linalg.lstsq(A, B, rcond=None)[0]
    assert_allclose(minimize(f, ZERO).x, x, atol=0.02)
    result = minimize(LeastSquares(operator(A + 0.01 * ERROR), A @ x), ZERO)
    assert result.success
    assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize("factor", [1e-6, 30])
@pytest.mark.parametrize("bounds", [None, Bounds(0, 0.1)])
def test_a_factor_is_harmless_without_a_penalty(factor, bounds):
    result, true = (
        minimize(LeastSquares(K, B), ZERO, bounds=bounds) for K in (operator(factor * A), A)
    )
    assert result.success and result.fun == pytest.approx(true.fun, rel=1e-8)


def test_the_factor_is_named():
    f = LeastSquares(operator(A / 4), B)
    assert "0.25 times" in minimize(f, ZERO, options=LASSO).message
    path = regularization_path(f, n_weights=3)
    assert not path.success and "0.25 times" in path.message


def test_an_adjoint_has_to_be_right_only_where_it_is_used():
    seen = np.arange(30) % 3 > 0
    f = LeastSquares(operator(A, A * seen[:, None]), B * seen)
    result, true = (minimize(g, ZERO, options=LASSO) for g in (f, LeastSquares(A[seen], B[seen])))
    assert result.success and result.fun == pytest.approx(true.fun, rel=1e-8)


def test_a_term_with_a_wrong_adjoint():
    f, D = LeastSquares(A, B), np.diff(np.eye(12), axis=0)

    def solve(term, back):
        return minimize(f, ZERO, options={"prox": prox.Composite(term, operator(back, D))})

    with pytest.raises(ValueError, match="`rmatvec`"):
        solve(prox.L1(), -D)
    result = solve(prox.L1() + prox.L1(), D / 2)
    assert not result.success and "0.5 times" in result.message
    result = solve(prox.NonNegative(), D / 2)
    assert result.success and result.fun == pytest.approx(solve(prox.NonNegative(), D).fun)


COMPLEX, DATA, WEIGHTS = A + 1j * ERROR, B + 1j * B[::-1], RNG.random(30)


def stacked(intercept):
    roots, ones = np.sqrt(np.tile(WEIGHTS, 2)), np.repeat([1.0, 0], 30)[:, None]
    rows = np.c_[np.r_[A, ERROR], ones[:, :intercept]]
    return rows * roots[:, None], np.r_[DATA.real, DATA.imag] * roots


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator, da.from_array])
@pytest.mark.parametrize("intercept", [0, 1])
def test_a_real_unknown_with_complex_data(form, intercept):
    f = LeastSquares(
        form(COMPLEX), DATA, sample_weight=WEIGHTS, intercept=bool(intercept), real=True
    )
    result, expected = minimize(f, ZERO), np.linalg.lstsq(*stacked(intercept), rcond=None)[0]
    found = np.append(result.x, result.get("intercept", []))
    assert result.success and np.isrealobj(found) and np.isrealobj(f.gradient(ZERO))
    assert_allclose(found, expected, atol=1e-5)
    assert result.fun == pytest.approx(f(result.x))
    with pytest.raises(ValueError, match="`x0` must be real"):
        minimize(f, ZERO + 0j)


@pytest.mark.parametrize(
    "given",
    [
        {"bounds": Bounds(0, np.inf)},
        {"options": {"prox": prox.NonNegative()}},
        {"options": {"prox": prox.L1(0) + prox.Box(0)}},
    ],
)
def test_a_bound_makes_it_real(given):
    f = LeastSquares(COMPLEX, DATA, sample_weight=WEIGHTS)
    assert_allclose(minimize(f, ZERO, **given).x, nnls(*stacked(0))[0], atol=1e-7)
    assert np.iscomplexobj(minimize(f, ZERO).x)


@pytest.mark.parametrize("library", [np, xp])
def test_a_real_unknown_on_native_arrays(library):
    f = LeastSquares(library.asarray(COMPLEX), DATA, sample_weight=WEIGHTS, real=True)
    result = minimize(f, library.asarray(ZERO.astype("f")), options={"native": True})
    assert result.success
    assert_allclose(np.asarray(result.x), np.linalg.lstsq(*stacked(0), rcond=None)[0], atol=2e-3)
