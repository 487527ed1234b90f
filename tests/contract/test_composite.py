"""`prox.Composite` against a dual QP, closed forms, and the terms that it can restate."""

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from generated import generators
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.isotonic import isotonic_regression

from scipy_restart import LeastSquares, minimize, prox

FORMS = [np.asarray, sp.csr_array, aslinearoperator]


def differences(n, order):
    return np.diff(np.eye(n), order, axis=0)


def denoised(seen, term, **given):
    f = LeastSquares(sp.identity(seen.size), seen)
    result = minimize(f, 0 * seen, options={"prox": term}, **given)
    assert result.success, result.message
    return result


def by_slsqp(f, A, b, weight, bounds):
    """The same problem with a variable above each |A x - b|."""
    m, n = A.shape
    rows = LinearConstraint(np.block([[A, np.eye(m)], [-A, np.eye(m)]]), np.r_[b, -b], np.inf)
    return scipy.optimize.minimize(
        lambda z: (f(z[:n]) + weight @ z[n:], np.r_[f.gradient(z[:n]), weight]),
        np.r_[np.zeros(n), abs(b)],
        jac=True,
        bounds=[bounds] * n + [(None, None)] * m,
        constraints=rows,
        options={"ftol": 1e-12, "maxiter": 500},
    )


@given(generators, st.sampled_from(FORMS), st.sampled_from([(None, None), (0, None), (-0.2, 0.3)]))
def test_generalised_lasso_agrees_with_slsqp(rng, form, bounds):
    m, n = rng.integers(1, 9, 2)
    A, b = rng.integers(-2, 3, (m, n)) * 1.0, rng.standard_normal(m) * rng.integers(2)
    f, weight = LeastSquares(rng.standard_normal((12, n)), rng.normal(0, 2, 12)), rng.random(m)
    term = prox.Composite(prox.L1(weight), form(A), b)
    result = minimize(f, np.zeros(n), bounds=[bounds], options={"prox": term})
    assert result.success
    assert result.fun == pytest.approx(f(result.x) + weight @ abs(A @ result.x - b))
    assert result.fun == pytest.approx(by_slsqp(f, A, b, weight, bounds).fun, rel=1e-7)


@pytest.mark.parametrize(("order", "n"), [(1, 120), (2, 120), (3, 60)])
def test_trend_filtering_agrees_with_its_dual(order, n):
    seen = np.sin(np.linspace(0, 5, n)) + np.random.default_rng(0).normal(0, 0.2, n)
    D = differences(n, order)
    dual = scipy.optimize.lsq_linear(D.T, seen, (-8, 8), "bvls", tol=1e-15, max_iter=5000).x
    result = denoised(seen, prox.Composite(prox.L1(8), sp.csr_array(D)))
    assert_allclose(result.x, seen - D.T @ dual, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_a_set_of_differences_is_isotonic_regression(form):
    seen = np.linspace(0, 2, 40) + np.random.default_rng(0).standard_normal(40)
    rising = prox.Composite(prox.NonNegative(), form(differences(40, 1)))
    result = denoised(seen, rising, bounds=Bounds(0.2, 1.5))
    assert_allclose(result.x, isotonic_regression(seen, y_min=0.2, y_max=1.5), atol=1e-7)
    assert (rising(result.x), rising(seen)) == (0, np.inf)


def test_an_empty_set_is_refused():
    nothing = prox.Composite(prox.NonNegative(), np.array([[1.0], [-1.0]]), [1, 0])
    with pytest.raises(ValueError, match="No x was found"):
        denoised(np.ones(1), nothing)


@pytest.mark.parametrize("term", [prox.L1(0.5), prox.GroupL2(1, 2), prox.L2Ball(1)], ids=repr)
@pytest.mark.parametrize("is_complex", [False, True])
def test_orthogonal_rows_take_one_step(term, is_complex):
    rng, calls = np.random.default_rng(0), []
    parts = rng.standard_normal((30, 9, 2)) @ [1, 1j if is_complex else 0]
    Q, v = np.linalg.qr(parts[:, :8])[0].conj().T, parts[:, 8]
    Q, v = (Q, v) if is_complex else (Q.real, v.real)
    A = LinearOperator(
        Q.shape, lambda x: calls.append(1) or 2 * Q @ x, lambda p: 2 * Q.conj().T @ p, dtype=Q.dtype
    )
    expected = v + Q.conj().T @ (term.prox(2 * Q @ v, 4 * 0.7) / 2 - Q @ v)
    assert_allclose(prox.Composite(term, A).prox(v, 0.7), expected, atol=1e-12)
    assert len(calls) < 10


def test_overlapping_groups_meet_the_conditions_of_optimality():
    groups, seen = [[0, 1, 2], [2, 3, 4], [4, 5, 0]], np.array([3.0, -2, 1, 4, 2, -1])
    x = denoised(seen, prox.Composite(prox.GroupL2(0.5, 3), np.eye(6)[np.ravel(groups)])).x
    pulls = sum(0.5 * x[g] @ np.eye(6)[g] / np.linalg.norm(x[g]) for g in groups)
    assert_allclose(x + pulls, seen, atol=1e-6)


def test_a_cost_of_turnover_keeps_holdings_exactly():
    held, wanted = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0.11, 0.9, -0.5, 0.39])
    cost = prox.Composite(prox.L1(0.05), b=held)
    assert denoised(wanted, cost, bounds=Bounds(0.07, 0.7)).x.tolist() == [0.1, 0.7, 0.07, 0.4]
    budget = denoised(wanted, cost, constraints=LinearConstraint(np.ones(4), 1, 1))
    assert_allclose(budget.x, np.array([0.32, 2.69, -1.21, 1.2]) / 3, atol=1e-6)


def test_a_ball_takes_bounds():
    result = denoised(np.array([3.0, -1, 4]), prox.Composite(prox.L2Ball(1)), bounds=Bounds(0, 0.7))
    assert_allclose(result.x, [0.7, 0, 0.7], atol=1e-8)


@pytest.mark.parametrize("form", [np.asarray, lambda A: da.from_array(A, chunks=(4, -1))])
def test_variation_of_a_transform(form):
    rng = np.random.default_rng(0)
    Q, v, b = np.linalg.qr(rng.standard_normal((6, 6)))[0], *rng.standard_normal((2, 6))
    variation = prox.TotalVariation(0.05, (2, 3))
    found = prox.Composite(variation, form(Q), b).prox(v, 1)
    assert_allclose(found, Q.T @ (variation.prox(Q @ v - b, 1) + b), atol=1e-7)


def test_each_column_of_a_matrix_is_transformed():
    V = np.random.default_rng(0).standard_normal((7, 3))
    expected = [prox.TotalVariation(0.4).prox(v, 1) for v in V.T]
    assert_allclose(
        prox.Composite(prox.L1(0.4), differences(7, 1)).prox(V, 1).T, expected, atol=1e-7
    )


@pytest.mark.parametrize(
    ("named", "build"),
    [
        ("term", lambda: prox.Composite(np.abs)),
        ("`A`", lambda: prox.Composite(prox.L1(), [[np.nan]])),
        ("columns", lambda: prox.Composite(prox.L1(), np.eye(3))(np.ones(6))),
        ("`b`", lambda: prox.Composite(prox.L1(), np.eye(3), [1, 2])(np.ones(3))),
        ("weight", lambda: prox.Composite(prox.L1([1, 2]), np.eye(3)).prox(np.ones(3), 1)),
    ],
)
def test_bad_input_is_named(named, build):
    with pytest.raises((ValueError, TypeError), match=named):
        build()


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_a_long_trend_of_third_differences_has_a_dual_certificate(form):
    t, weight = np.linspace(0, 1, 1500), 2000
    seen = np.sin(7 * t) + np.random.default_rng(0).normal(0, 0.1, t.size)
    D = sp.diags([-1.0, 3, -3, 1], range(4), (t.size - 3, t.size))
    result = denoised(seen, prox.Composite(prox.L1(weight), form(D)))
    dual = (result.x - seen).cumsum().cumsum().cumsum()[:-3].clip(-weight, weight)
    shift = D.T @ dual
    assert result.fun == pytest.approx(shift @ (seen - shift / 2), rel=1e-5)
    assert result.nit < 60


def test_a_convex_curve_agrees_with_a_sum_of_hinges():
    t = np.linspace(0, 1, 300)
    seen = (t - 0.4) ** 2 + np.random.default_rng(0).normal(0, 0.1, t.size)
    hinges = np.c_[np.maximum(t[:, None] - t[:-1], 0), t**0, -(t**0), -t]
    rival = scipy.optimize.lsq_linear(hinges, seen, (0, np.inf), "bvls", tol=1e-14)
    result = denoised(seen, prox.Composite(prox.NonNegative(), sp.csr_array(differences(300, 2))))
    assert_allclose(result.x, hinges @ rival.x, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_set_with_equations_and_repeated_rows_agrees_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    A, inside = np.vstack([differences(40, 1)] * 2 + [np.zeros(40)]), rng.standard_normal(40)
    below, above = rng.random((2, len(A))) * (rng.random((2, len(A))) < 0.7)
    lower, upper, seen = A @ inside - below, A @ inside + above, inside + rng.standard_normal(40)
    x = prox.Composite(prox.Box(lower, upper), sp.csr_array(A)).prox(seen, 1)
    ends = lower[:-1].reshape(2, -1).max(axis=0), upper[:-1].reshape(2, -1).min(axis=0)
    rival = scipy.optimize.minimize(
        lambda x: (np.sum((x - seen) ** 2) / 2, x - seen),
        inside,
        jac=True,
        constraints=[LinearConstraint(a, *pair) for a, *pair in zip(A[:39], *ends, strict=True)],
        options={"ftol": 1e-13},
    )
    assert_allclose(x, rival.x, atol=1e-6)
