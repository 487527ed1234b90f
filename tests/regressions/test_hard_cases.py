"""Small problems of the kinds that solvers get wrong, all at default options."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, rosen, rosen_der

from scipy_restart import LeastSquares, Quadratic, minimize, prox

A = np.array([[1.0, 1.0], [0.0, 1.0]])
b = np.array([3.0, 1.0])


def plain_lasso(A, b, weight):
    x0 = np.zeros(A.shape[1], A.dtype)
    return minimize(
        lambda x: (abs(A @ x - b) ** 2).sum() / 2,
        x0,
        jac=lambda x: A.conj().T @ (A @ x - b),
        options={"prox": prox.L1(weight)},
    )


def structured_lasso(A, b, weight):
    x0 = np.zeros(A.shape[1], A.dtype)
    return minimize(LeastSquares(A, b), x0, options={"prox": prox.L1(weight)})


both_lassos = pytest.mark.parametrize("lasso", [plain_lasso, structured_lasso])
with_and_without_gradient = pytest.mark.parametrize("exact", [True, False])


def assert_solved(result, x, tolerance=1e-6):
    assert result.success, result.message
    assert_allclose(result.x, x, rtol=tolerance, atol=0)


def test_nan_function_is_named():
    result = minimize(lambda x: np.nan, [0.0], jac=lambda x: 2 * (x - 1))
    assert (result.success, result.status) == (False, 3)
    assert "NaN" in result.message


def test_infinite_q_is_refused():
    with pytest.raises(ValueError, match="`q`"):
        Quadratic(np.eye(2), [1, np.inf])


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("start", [0.0, 1.0, -50.0])
def test_wrong_gradient_is_named(start, polish):
    result = minimize(
        lambda x: (x[0] - 3) ** 2, [start], jac=lambda x: -2 * (x - 3), options={"polish": polish}
    )
    assert not result.success
    assert result.fun <= (start - 3) ** 2
    assert "gradient" in result.message


@pytest.mark.parametrize("jac", [None, np.ones_like])
def test_unbounded_function_is_named(jac):
    result = minimize(np.sum, [0.0, 0.0], jac=jac)
    assert not result.success
    assert "unbounded" in result.message
    assert result.nfev < 2000


@with_and_without_gradient
@pytest.mark.parametrize("outside", [np.inf, np.nan])
def test_points_outside_the_domain(outside, exact):
    def fun(x):
        return 10 * x[0] - np.log(x[0]) if x[0] > 0 else outside

    assert_solved(minimize(fun, [0.9], jac=(lambda x: 10 - 1 / x) if exact else None), 0.1)


def test_function_that_raises_outside_its_bounds():
    def fun(x):
        assert 0 <= x[0] <= 1
        return (1 - x[0]) ** 1.5 - x[0]

    assert_solved(minimize(fun, [0.2], bounds=[(0, 1)]), 1, tolerance=0)


@with_and_without_gradient
def test_overflow(exact):
    jac = (lambda x: np.exp(x) - 1000) if exact else None
    assert_solved(minimize(lambda x: np.exp(x[0]) - 1000 * x[0], [0.0], jac=jac), np.log(1000))


@with_and_without_gradient
@pytest.mark.parametrize("f_scale", [1e-30, 1e-12, 1.0, 1e12])
@pytest.mark.parametrize("x_scale", [1e-8, 1.0, 1e8])
def test_scale_of_f_and_x(f_scale, x_scale, exact):
    target = np.array([1.0, 2.0])
    jac = (lambda x: 2 * f_scale * (x / x_scale - target) / x_scale) if exact else None
    result = minimize(lambda x: f_scale * ((x / x_scale - target) ** 2).sum(), [0, 0], jac=jac)
    assert_solved(result, x_scale * target, 1e-5)


@pytest.mark.parametrize("constant", [1e9, -1e9, 1e14])
def test_added_constant(constant):
    assert_solved(minimize(lambda x: constant + rosen(x), [-1.2, 1], jac=rosen_der), 1, 1e-5)


def test_huge_first_gradient():
    result = minimize(
        lambda x: np.cosh(x[0]) + (x[1] - 2) ** 2,
        [60.0, 0.0],
        jac=lambda x: np.array([np.sinh(x[0]), 2 * (x[1] - 2)]),
    )
    assert result.success
    assert_allclose(result.x, [0, 2], atol=1e-5)


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_warm_start(jac):
    first = minimize(rosen, [-1.2, 1], jac=jac)
    again = minimize(rosen, first.x, jac=jac)
    assert_solved(again, 1, 1e-5)
    assert (again.nfev if jac else again.njev) <= 30


def test_float32_value_without_gradient():
    assert_solved(minimize(lambda x: np.float32((x[0] - 3) ** 2), [1.0]), 3, 1e-3)


@both_lassos
def test_small_data(lasso):
    assert_solved(lasso(A * 1e-3, b * 1e-3, 5e-7), [1.5, 1])


@both_lassos
def test_float32_data(lasso):
    assert_solved(lasso(A.astype(np.float32), b.astype(np.float32), 0.5), [1.5, 1], 1e-5)


@both_lassos
def test_exact_zeros(lasso):
    result = lasso(np.eye(4), np.array([3, 0.5, -0.2, -2]), 1.0)
    assert_solved(result, [2, 0, 0, -1])
    assert result.fun == pytest.approx(4.145)


@both_lassos
@pytest.mark.parametrize(
    ("weight", "x"), [((0, 0.5), (2.5, 0.5)), (0, (2, 1)), (4, (0, 0)), ((0, np.inf), (3, 0))]
)
def test_weights(lasso, weight, x):
    assert_solved(lasso(A, b, weight), x)


@pytest.mark.parametrize("weight", [1e-6, 1e-8, 1e-10])
def test_tiny_weight(weight):
    wide = np.array([[1, 0, 0.6], [0, 1, 0.6]])
    assert_solved(structured_lasso(wide, np.ones(2), weight), [0, 0, 5 / 3], 1e-5)


@both_lassos
def test_complex(lasso):
    assert_solved(lasso(np.eye(3) + 0j, np.array([3 + 4j, 0, 0.6j]), 1.0), [2.4 + 3.2j, 0, 0])


def test_intercept():
    f = LeastSquares([[1], [2], [3]], [102, 104, 106], intercept=True)
    result = minimize(f, [0], options={"prox": prox.L1(1)})
    assert_solved(result, 1.5)
    assert result.intercept == pytest.approx(101)


@pytest.mark.parametrize("structured", [True, False])
def test_feasible_at_every_iteration_limit(structured):
    f = Quadratic([[2, 1], [1, 2]], [-4, 1])
    fun, box = f if structured else lambda x: f(x), Bounds(0, 1)
    for maxiter in range(6):
        x = minimize(fun, [-1, 3], jac=f.gradient, bounds=box, options={"maxiter": maxiter}).x
        assert_array_equal(x, x.clip(0, 1))
    assert_solved(minimize(fun, [-1, 3], jac=f.gradient, bounds=box), [1, 0], tolerance=0)


def test_fixed_variable():
    bounds = [(None, None), (5, 5), (None, None)]
    result = minimize(lambda x: ((x - [1, 2, 3]) ** 2).sum(), [0, 0, 0], bounds=bounds)
    assert_solved(result, [1, 5, 3])
    assert_array_equal(np.isnan(result.jac), [False, True, False])


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("maxfun", [1, 3, 12, 40])
def test_budget(maxfun, polish):
    result = minimize(rosen, np.zeros(4), options={"maxfun": maxfun, "polish": polish})
    assert result.status == 1
    assert result.nfev <= maxfun
    assert result.fun == rosen(result.x) <= rosen(np.zeros(4))


def test_kept_results_are_distinct_and_read_only_input_works():
    x0, kept = np.array([-1.2, 1.0]), []
    x0.flags.writeable = False

    def keep(intermediate_result):
        kept.append(intermediate_result)

    minimize(rosen, x0, jac=rosen_der, callback=keep)
    assert len({r.x.tobytes() for r in kept}) == len(kept) > 5
    assert [r.fun for r in kept] == [rosen(r.x) for r in kept]


@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-4])
def test_noisy_differences_give_no_false_success(noise):
    def fun(x):
        return ((x - [1, 2]) ** 2).sum() + noise * np.sin(1e9 * x).sum()

    result = minimize(fun, [-3.0, 5.0])
    assert not result.success or abs(result.x - [1, 2]).max() < 30 * noise**0.5
    assert result.fun <= fun(np.array([-3.0, 5.0]))


def test_kink_is_not_taken_for_a_minimum():
    def fun(x):
        return 10 * abs(x[0] - x[1]) + (x[0] + x[1] - 10) ** 2 / 100

    result = minimize(fun, [0.0, 1.0])
    assert not result.success or result.fun < 1e-4
