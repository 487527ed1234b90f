"""Points without a slope that are no minima, objectives without one, and who is blamed."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, approx_fprime, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

from scipy_restart import Logistic, Quadratic, minimize, nesterov_restart, prox

with_and_without_gradient = pytest.mark.parametrize("exact", [True, False])
FLAT_STARTS = {
    "maximum": (lambda x: ((x**2 - 1) ** 2).sum(), lambda x: 4 * x * (x**2 - 1)),
    "product": (lambda x: (x.prod() - 1) ** 2, lambda x: 2 * (x.prod() - 1) * x[::-1]),
}


@with_and_without_gradient
@pytest.mark.parametrize("bounds", [None, Bounds(0, np.inf)], ids=["free", "on a bound"])
@pytest.mark.parametrize("name", FLAT_STARTS)
def test_start_without_a_slope(name, bounds, exact):
    fun, jac = FLAT_STARTS[name]
    arguments = {"jac": jac if exact else None, "bounds": bounds}
    result = minimize(fun, [0, 0], **arguments)
    assert result.success
    assert result.fun < 1e-10
    named = minimize(fun, [0, 0], **arguments, options={"polish": False})
    assert not named.success or named.fun < 1e-10


def test_zero_multipliers_among_many_variables():
    fun, jac = FLAT_STARTS["maximum"]
    result = minimize(fun, np.arange(500) % 2 * 1.5, jac=jac, bounds=Bounds(0, np.inf))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


def test_inflection():
    result = minimize(lambda x: x[0] ** 3, [0], jac=lambda x: 3 * x**2, bounds=[(-2, 2)])
    assert (result.success, result.x[0]) == (True, -2)


@pytest.mark.parametrize("n", [5, 30, 330])
@pytest.mark.parametrize("form", ["function", "matrix", "operator"])
@pytest.mark.parametrize("is_bounded", [True, False])
def test_singular_quadratic(n, form, is_bounded):
    rng = np.random.default_rng(n)
    B, b = rng.standard_normal((n // 2, n)), rng.standard_normal(n // 2)
    Q, q = B.T @ B, -b @ B + (not is_bounded) * rng.standard_normal(n)
    f = Quadratic(aslinearoperator(Q) if form == "operator" else Q, q)
    result = minimize(f.__call__ if form == "function" else f, np.zeros(n), jac=f.gradient)
    assert (result.success, "unbounded" in result.message) == (is_bounded, not is_bounded)
    assert not is_bounded or result.fun == pytest.approx(-b @ b / 2)


@with_and_without_gradient
def test_unbounded_valley(exact):
    def jac(x):
        return 2 * (x[0] + 3 * x[1]) * np.array([1, 3]) + [0, 2]

    result = minimize(lambda x: (x[0] + 3 * x[1]) ** 2 + 2 * x[1], [1, 1], jac=exact and jac)
    assert "unbounded" in result.message


def test_a_tail_is_not_unbounded():
    result = minimize(lambda x: (1 / x).sum(), [1, 2], jac=lambda x: -(x**-2), bounds=[(1, None)])
    assert result.success
    assert result.fun < 1e-12


@pytest.mark.parametrize("intercept", [False, True])
def test_separable_labels_are_named(intercept):
    A = np.random.default_rng(3).standard_normal((30, 2))
    f = Logistic(A, intercept < A @ [2, -1], intercept=intercept)
    result = minimize(f, [0, 0])
    assert result.success
    assert "no finite optimum" in result.message
    assert "separable" not in minimize(f, [0, 0], options={"prox": prox.L1(1e-3)}).message


@pytest.mark.parametrize("outside", [np.inf, 1e12, 1e308])
def test_any_huge_value_marks_the_edge_of_the_domain(outside):
    sample = np.random.default_rng(0).exponential(0.01, 50)

    def fun(x):
        return 50 * np.log(x[0]) + sample.sum() / x[0] if x[0] > 0 else outside

    result = minimize(fun, [3.0])
    assert result.success
    assert result.nfev < 300
    assert_allclose(result.x, sample.mean(), rtol=1e-5)


@with_and_without_gradient
def test_a_wall_is_no_minimum_and_no_fault_of_jac(exact):
    def fun(x):
        return ((x - 3) ** 2).sum() if x @ x <= 1 else np.inf

    result = minimize(fun, [0.7, -0.6], jac=(lambda x: 2 * (x - 3)) if exact else None)
    assert not result.success or result.fun == pytest.approx(2 * (3 - 0.5**0.5) ** 2)
    assert "jac" not in result.message


def test_a_biased_gradient_is_blamed():
    result = minimize(rosen, [-1.2, 1], jac=lambda x: rosen_der(x) + np.array([0, 0.2]))
    assert not result.success
    assert "`jac`" in result.message


def test_a_gradient_by_the_users_own_differences_serves():
    result = minimize(rosen, [-1.2, 1], jac=lambda x: approx_fprime(x, rosen))
    assert result.success
    assert result.fun < 1e-10


@pytest.mark.parametrize("maxfun", range(4, 60, 7))
def test_result_is_as_good_as_any_point_seen(maxfun):
    seen = []

    def fun(x):
        seen.append(rosen(x))
        return seen[-1], rosen_der(x)

    assert minimize(fun, [-3, 2, 1], jac=True, options={"maxfun": maxfun}).fun == min(seen)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [1, 4, 5])
def test_likelihood_that_turns_to_noise(seed):
    """Counts without overdispersion: the best negative binomial is the Poisson limit."""
    rng = np.random.default_rng(seed)
    X = sm.add_constant(rng.standard_normal((150, 2)))
    counts = rng.binomial(6, 1 / (1 + np.exp(-X @ [-0.5, 0.3, 0.2])))
    model = sm.NegativeBinomial(counts, X)
    fit = model.fit(method="minimize", min_method=nesterov_restart, disp=0, maxiter=500)
    assert fit.llf == pytest.approx(sm.Poisson(counts, X).fit(disp=0).llf, abs=0.02)
