"""Data as they come: offsets, rounding, single precision and other libraries' types."""

import dask.array as da
import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

from scipy_restart import LeastSquares, Logistic, Quadratic, minimize, prox, regularization_path

stored_forms = pytest.mark.parametrize(
    "form", [np.asarray, sp.csr_array, lambda A: da.from_array(A, chunks=(40, -1))]
)


def data(m=90, n=4, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    return A, A @ rng.standard_normal(n) + rng.standard_normal(m)


def solve(f, n, **keywords):
    result = minimize(f, np.zeros(n), **keywords)
    assert result.success, result.message
    return result


@stored_forms
@pytest.mark.parametrize("constant", [0.1, 7e5])
def test_constant_column_is_left_to_the_intercept(form, constant):
    A, b = data()
    result = solve(LeastSquares(form(np.c_[A, np.full(90, constant)]), b, intercept=True), 5)
    expected = np.linalg.lstsq(np.c_[A, np.ones(90)], b, rcond=None)[0]
    assert_allclose([*result.x, result.intercept], [*expected[:4], 0, expected[4]], atol=1e-8)


@stored_forms
@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
def test_an_offset_changes_only_the_intercept(form, kind):
    A, b = data()
    A[:, 0], offset = np.round(1e3 * A[:, 0]), np.array([2e9, 0, 0, 0])
    near, far = (
        regularization_path(kind(form(M), b > 0, intercept=True), [5, 0.2]) for M in (A, A + offset)
    )
    assert far.success
    assert_allclose(far.x, near.x, rtol=1e-4)
    assert_allclose(far.intercept + far.x @ offset, near.intercept, atol=1e-4)


@pytest.mark.parametrize("weight", np.geomspace(1e-4, 1, 9))
def test_rare_columns_that_saturate_their_rows(weight):
    rng = np.random.default_rng(2)
    A = sp.random(400, 600, 0.006, "csc", random_state=2) @ sp.diags(10 ** rng.uniform(0, 2, 600))
    y = rng.random(400) < 0.15
    result = solve(Logistic(A, y, intercept=True), 600, options={"prox": prox.L1(weight)})
    slopes = A.T @ (expit(A @ result.x + result.intercept) - y)
    assert np.abs(slopes).max() <= 1.001 * weight
    assert_allclose(slopes[result.x != 0], -weight * np.sign(result.x[result.x != 0]), rtol=1e-3)


SAVED = {
    "six decimals": lambda C: C.round(6),
    "seven digits": lambda C: np.char.mod("%.6e", C).astype(float),
    "float32 frame": lambda C: pd.DataFrame(C.astype(np.float32)),
    "sparse": lambda C: sp.csr_array(C.round(7)),
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_singular_q_that_was_rounded(saved):
    A, q = data(12, 30)[0], data(30)[1]
    exact, result = (
        solve(Quadratic(Q, q), 30, bounds=Bounds(-1, 1)) for Q in (A.T @ A, saved(A.T @ A))
    )
    assert result.fun == pytest.approx(exact.fun, rel=1e-4)
    with pytest.raises(ValueError, match="semidefinite"):
        solve(Quadratic(saved(A.T @ A - 1e-2 * np.eye(30)), q), 30, bounds=Bounds(-1, 1))


@pytest.mark.parametrize("form", [np.array, sp.csc_array])
def test_entries_changed_between_solves(form):
    A, b = data()
    held = form(A)
    f = LeastSquares(held, b)
    first = solve(f, 4)
    (held.data if sp.issparse(held) else held)[...] *= -3
    assert_allclose(solve(f, 4).x, first.x / -3)


@pytest.mark.parametrize("kinds", [("f8", "f4"), ("c16", "c8")])
def test_single_precision_operator_costs_no_more(kinds):
    A, b = data(60, 120)
    runs = []
    for kind in kinds:
        M = (A + (1j * A[::-1] if "c" in kind else 0)).astype(kind)
        operator = LinearOperator(
            A.shape,
            lambda v, M=M: M @ v.astype(M.dtype),
            lambda r, M=M: M.conj().T @ r.astype(M.dtype),
            dtype=kind,
        )
        runs.append(solve(LeastSquares(operator, b), 120, options={"prox": prox.L1(60)}))
    assert runs[1].fun == pytest.approx(runs[0].fun, rel=1e-5)
    assert runs[1].nfev <= 2 * runs[0].nfev


@pytest.mark.parametrize("divisor", [1, 90], ids=["as it is", "averaged in double"])
def test_single_precision_behind_a_python_float(divisor):
    A, b = (part.astype(np.float32) for part in data())

    def fun(x):
        return float(((A @ x.astype(np.float32) - b) ** 2).sum()) / divisor

    result = solve(fun, 4, options={"maxfun": 2000})
    assert_allclose(result.x, np.linalg.lstsq(A, b, rcond=None)[0], atol=5e-3)


@pytest.mark.parametrize(
    "operator",
    [
        pylops.FirstDerivative(6, kind="forward") + pylops.Identity(6) * 3,
        pylops.Diagonal(np.arange(1, 7) * (1 - 2j)),
    ],
    ids=["real", "complex, declared real"],
)
def test_pylops_operator_with_complex_data(operator):
    x = np.arange(6) + 1j * np.cos(np.arange(6))
    b = operator @ x.real + 1j * (operator @ x.imag)
    assert_allclose(solve(LeastSquares(operator, b), 6).x, x, atol=1e-6)


def test_operator_that_is_linear_only_over_the_reals():
    operator, x = pylops.signalprocessing.FFT(10, real=True), np.cos(np.arange(10))
    result = solve(LeastSquares(operator, operator @ x), 10, bounds=Bounds(-0.5, 2))
    assert_allclose(result.x, x.clip(-0.5, 2), atol=1e-6)


def test_dask_array_of_objects():
    A, b = data()
    result = solve(LeastSquares(da.from_array(A.astype(object), chunks=(45, 4)), b), 4)
    assert_allclose(result.x, np.linalg.lstsq(A, b, rcond=None)[0])


@pytest.mark.parametrize("name", ["A", "b", "sample_weight"])
def test_masked_dask_input_is_refused(name):
    A, b = data()
    parts = {"A": A, "b": b, "sample_weight": np.abs(b)}
    parts[name] = da.ma.masked_greater(da.from_array(parts[name]), 1)
    with pytest.raises(TypeError, match=f"`{name}`.*masked"):
        minimize(LeastSquares(**parts), np.zeros(4))
