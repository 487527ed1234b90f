"""Fits whose whole loss is a term of a transform, against `linprog` and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from generated import generators
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, linprog, lsq_linear
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from benchmarks.problems.transforms import differences, fused_lasso, pinball, skewed_sample
from scipy_restart import LeastSquares, Logistic, Poisson, Quadratic, minimize, prox

FORMS = st.sampled_from([np.asarray, sp.csr_array, aslinearoperator])


def nothing(x):
    return 0.0, np.zeros(x.shape)


def awkward_sample(rng):
    """It has a repeated or an empty column. The units are those of x and of y."""
    X, y = skewed_sample(rng, rng.integers(30, 120), rng.integers(3, 8))
    X[:, -1] = X[:, 1] * rng.integers(2)
    return X, y, 10 ** rng.uniform(-4, 4, X.shape[1]), 10 ** rng.uniform(-5, 5)


def least_pinball(X, y, quantile):
    return -linprog(-y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=(quantile - 1, quantile)).fun


@settings(max_examples=20)
@given(generators, FORMS, st.sampled_from([0.05, 0.5, 0.9]), st.booleans())
def test_quantile_regression_in_any_units(rng, form, quantile, has_gradient):
    X, y, units, size = awkward_sample(rng)
    both = pinball(X / units, size * y, quantile)
    fun, jac = (both, True) if has_gradient else (lambda x: both(x)[0], None)
    options = {"prox": prox.Composite(prox.L1(0.5), form(X / units), size * y)}
    result = minimize(fun, np.zeros(units.size), jac=jac, options=options)
    assert result.fun == pytest.approx(size * least_pinball(X, y, quantile), rel=1e-7)
    if has_gradient or not X[:, -1].any():  # differences may leave a slope along a repeated column
        assert result.success and minimize(fun, result.x, jac=jac, options=options).success


@settings(max_examples=15)
@given(generators, FORMS)
def test_the_chebyshev_fit_in_any_units(rng, form):
    X, y, units, size = awkward_sample(rng)
    ones, last = np.ones((y.size, 1)), np.eye(units.size + 1)[-1]
    rows, ends = np.block([[X, ones], [-X, ones]]), np.r_[y, -y]
    term = prox.Composite(prox.NonNegative(), form(rows / np.r_[units, 1]), size * ends)
    result = minimize(lambda x: (x[-1], last), 0 * last, jac=True, options={"prox": term})
    assert result.success, result.message
    least = linprog(last, -rows, -ends, bounds=(None, None)).fun
    assert result.fun == pytest.approx(size * least, rel=1e-6)


@pytest.mark.parametrize("ridge", [1e-3, 1, 100])
@pytest.mark.parametrize(("m", "n"), [(60, 5), (20, 400)])
def test_a_linear_svm_meets_its_conditions(m, n, ridge):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n))
    M = np.sign(X[:, :1] + rng.standard_normal((m, 1))) * X
    f = Quadratic(ridge * sp.identity(n), -M.sum(axis=0) / 2)
    result = minimize(f, np.zeros(n), options={"prox": prox.Composite(prox.L1(0.5), M, 1)})
    margins = M @ result.x
    is_on, is_inside = abs(margins - 1) < 1e-7, margins <= 1 - 1e-7
    rest = ridge * result.x - M[is_inside].sum(axis=0)
    assert result.success
    on = np.c_[M[is_on].T, 0 * rest]  # there may be no row on the margin
    assert lsq_linear(on, rest, (0, 1), "bvls").cost < 1e-12 * (1 + rest @ rest)


@pytest.mark.parametrize("options", [{"polish": False}, {"restart": "function"}])
def test_the_loop_alone_tells_no_lie_where_f_has_no_curvature(options):
    X, y = skewed_sample(np.random.default_rng(0), 80, 3)
    term = prox.Composite(prox.L1(0.5), X, y)
    result = minimize(pinball(X, y, 0.9), np.zeros(3), jac=True, options={"prox": term, **options})
    assert result.success
    assert result.fun == pytest.approx(least_pinball(X, y, 0.9), rel=1e-7)


def test_the_geometric_median_balances_its_directions():
    points = np.random.default_rng(0).standard_normal((30, 3))
    term = prox.Composite(prox.GroupL2(1, 3), np.tile(np.eye(3), (30, 1)), points.ravel())
    result = minimize(nothing, np.full(3, 50.0), jac=True, options={"prox": term})
    away = result.x - points
    assert result.success and result.nfev < 50
    assert_allclose((away.T / np.linalg.norm(away, axis=1)).sum(axis=1), 0, atol=1e-5)


def test_a_linear_function_on_an_ellipsoid_in_mixed_units():
    K, slope = (np.eye(5) + 0.8 * np.eye(5, k=1)) * np.geomspace(1e-3, 1e3, 5), np.ones(5)
    term = prox.Composite(prox.L2Ball(2), K)
    result = minimize(lambda x: (x.sum(), slope), slope, jac=True, options={"prox": term})
    assert result.success
    assert result.fun == pytest.approx(-2 * np.linalg.norm(np.linalg.solve(K.T, slope)), rel=1e-7)


def test_a_segmentation_is_the_level_set_of_the_denoised_image():
    seen = np.random.default_rng(0).normal(0, 0.5, (12, 12)) + np.tri(12) - 0.5
    term, box = prox.TotalVariation(0.3, axes=0) + prox.TotalVariation(0.3, axes=1), Bounds(0, 1)
    result = minimize(
        lambda x: (-(seen * x).sum(), -seen), 0 * seen, jac=True, bounds=box, options={"prox": term}
    )
    assert result.success
    assert_allclose(result.x, term.prox(seen, 1) > 0, atol=1e-5)


@pytest.mark.parametrize("term", [prox.L1(0.1), prox.GroupL2(0.1, 2), prox.NonNegative()], ids=repr)
def test_an_unbounded_problem_is_called_so(term):
    options = {"prox": prox.Composite(term, differences(5, 1))}
    result = minimize(lambda x: (-x.sum(), -np.ones(5)), np.zeros(5), jac=True, options=options)
    assert "unbounded" in result.message


@pytest.mark.parametrize("intercept", [False, True])
def test_a_wide_fused_lasso_takes_one_step(intercept):
    X, y, K = fused_lasso(np.random.default_rng(0), 30, 200)
    f = LeastSquares(X, y, intercept=intercept)
    result = minimize(f, np.zeros(200), options={"prox": prox.Composite(prox.L1(1), K)})
    exact = prox.L1(0.1) + prox.TotalVariation(1)
    assert (result.success, result.nit) == (True, 1)
    assert_allclose(exact.prox(result.x - 1e-4 * result.jac, 1e-4), result.x, atol=1e-8)


def test_a_plain_function_with_a_diagonal_hessian_gets_newton_steps():
    counts = np.random.default_rng(0).poisson(np.exp(2 + np.sin(np.linspace(0, 7, 600))))
    options = {"prox": prox.Composite(prox.L1(100), differences(600, 2))}

    def both(x):
        return (np.exp(x) - counts * x).sum(), np.exp(x) - counts

    plain = minimize(both, np.zeros(600), jac=True, options=options)
    known = minimize(Poisson(sp.identity(600), counts), np.zeros(600), options=options)
    assert plain.success and known.success and plain.nfev < 80
    assert_allclose(plain.x, known.x, atol=1e-5)


@pytest.mark.parametrize("kind", ["squares", "logistic", "counts", "quadratic", "plain", "values"])
def test_a_shifted_term_is_the_same_problem_in_other_variables(kind):
    rng, seen = np.random.default_rng(0), []
    A, y, held = rng.standard_normal((40, 6)), rng.integers(2, size=40), rng.uniform(0, 0.3, 6)
    f = {
        "logistic": Logistic(A, y, intercept=True),
        "counts": Poisson(A, y, intercept=True),
        "quadratic": Quadratic(A.T @ A, -y @ A),
    }.get(kind, LeastSquares(A + 1e3, y, intercept=True))
    fun = f if kind not in ("plain", "values") else lambda x: seen.append(x) or f(x)
    given = {"bounds": Bounds(0.01, 0.31), "constraints": LinearConstraint(np.ones(6), 0, 0.9)}
    given |= {"jac": f.gradient if kind == "plain" else None, "callback": seen.append}
    result, other = (
        minimize(fun, held, options={"prox": prox.Composite(prox.L1(2), K, held)}, **given)
        for K in (None, np.eye(6))
    )
    assert result.success and result.fun == pytest.approx(other.fun, rel=1e-7)
    assert result.fun == pytest.approx(f(result.x) + 2 * abs(result.x - held).sum())
    assert_array_equal(result.x == held, abs(other.x - held) < 1e-6)
    assert 0.01 <= np.min(seen) <= np.max(seen) <= 0.31
    assert result.get("intercept", 0) == pytest.approx(other.get("intercept", 0), rel=1e-4)


def test_a_shifted_set_may_just_meet_the_bounds():
    term, f = prox.Composite(prox.Box(-0.1, 0.1), b=[0.4, 0.2]), LeastSquares(np.eye(2), [0, 0])
    result = minimize(f, [0, 0], bounds=Bounds(0, 0.3), options={"prox": term})
    assert_allclose(result.x, [0.3, 0.1])


@pytest.mark.parametrize("polish", [False, True])
def test_an_operator_in_single_precision(polish):
    y, D = np.random.default_rng(0).standard_normal(12), np.diff(np.eye(12, dtype="f"), axis=0)
    single = LinearOperator(
        D.shape, lambda x: D @ x.astype("f"), lambda p: p.astype("f") @ D, dtype="f"
    )
    options = {"prox": prox.Composite(prox.L1(1), single), "polish": polish, "maxiter": 500}
    result = minimize(LeastSquares(np.eye(12), y), 0 * y, options=options)
    assert result.success
    assert_allclose(result.x, prox.TotalVariation(1).prox(y, 1), atol=1e-3)


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize("term", [prox.L1(1), prox.GroupL2(1, 3), prox.L2Ball(1)], ids=repr)
def test_watching_does_not_change_the_run(term, polish):
    rng = np.random.default_rng(0)
    f = LeastSquares(rng.standard_normal((20, 10)), rng.standard_normal(20))
    options = {"prox": prox.Composite(term, differences(10, 1)), "polish": polish, "maxiter": 60}
    plain, watched = (
        minimize(lambda x: f(x), np.zeros(10), jac=f.gradient, options=options | {"history": is_on})
        for is_on in (False, True)
    )
    assert_array_equal(plain.x, watched.x)


def test_a_time_limit_does_not_make_a_set_empty():
    y = np.random.default_rng(0).standard_normal(200)
    options = {"prox": prox.Composite(prox.NonNegative(), differences(200, 1)), "maxtime": 1e-9}
    assert minimize(LeastSquares(sp.identity(200), y), y, options=options).status == 1


@pytest.mark.parametrize("seed", range(3))
def test_newton_steps_finish_a_wide_fused_regression(seed):
    """Each after the first starts from active sets, whose set-up must leave the rows alone."""
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((40, 120)) < 0.08)
    f = Poisson(X, rng.poisson(np.exp(X[:, :20].sum(axis=1) / 2)), intercept=True)
    options = {"prox": prox.TotalVariation(0.1) + prox.L1(0.1)}
    result = minimize(f, np.zeros(120), options=options)
    alone = minimize(f, np.zeros(120), options={**options, "polish": False})
    assert result.success and result.nit < 40 < alone.nit
    assert result.fun == pytest.approx(alone.fun, rel=1e-8)
