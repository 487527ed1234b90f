"""What a library that switches relies on: its callback, its tolerances and its budget."""

from functools import partial

import numpy as np
import pyproximal
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logsumexp, softmax

from scipy_restart import minimize, nesterov_restart, prox


def logistic(n, dtype=float):
    rng = np.random.default_rng(n)
    A = (rng.standard_normal((5 * n + 50, n)) + rng.standard_normal((5 * n + 50, 1))).astype(dtype)

    def both(x):
        z = A @ x.astype(dtype) + 1
        return float(np.logaddexp(0, z).mean()) + x @ x / 200, expit(z) @ A / len(A) + x / 100

    return {"fun": both, "x0": np.zeros(n), "jac": True}


@pytest.mark.parametrize("n", [10, 350])
@pytest.mark.parametrize("options", [{}, {"polish": False}])
def test_the_result_is_the_last_point_that_the_callback_saw(n, options):
    for steps in range(1, 7):
        seen = []
        result = minimize(**logistic(n), callback=seen.append, options=options | {"maxiter": steps})
        assert len(seen) == steps
        assert_array_equal(result.x, seen[-1])


@pytest.mark.parametrize("n", [3, 30, 350])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_a_callers_tolerances_cost_about_what_they_do_in_scipy(n, dtype):
    call = logistic(n, dtype) | {"options": {"gtol": 1e-5, "ftol": 1e-14}}
    ours, theirs = minimize(**call), scipy.optimize.minimize(**call, method="L-BFGS-B")
    assert ours.success
    assert ours.optimality <= 1e-5
    assert ours.nfev <= 1.3 * theirs.nfev + 2


@pytest.mark.parametrize(("has_gradient", "most"), [(True, 10), (False, 45)])
def test_a_start_at_the_answer_is_cheap(has_gradient, most):
    call = logistic(3)
    call["x0"], both = minimize(**call).x, call["fun"]
    result = minimize(**call) if has_gradient else minimize(lambda x: both(x)[0], call["x0"])
    assert result.success
    assert result.nfev <= most


def test_a_gtol_out_of_reach_ends_the_run():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((60, 60)), 100 * rng.standard_normal(60)

    def both(x):
        return np.sum((A @ x - b) ** 2) / 2 + x @ x / 2, (A @ x - b) @ A + x

    result = minimize(both, np.zeros(60), jac=True, tol=1e-17)
    assert "does not reach `gtol`" in result.message
    assert result.nit < 400
    assert_allclose(result.x, np.linalg.solve(A.T @ A + np.eye(60), b @ A), rtol=1e-8)


def test_the_classes_of_a_softmax_fit_keep_a_sum_of_zero():
    rng = np.random.default_rng(0)
    A = np.c_[rng.standard_normal((100, 4)) / 12, np.ones(100)]
    Y = np.eye(3)[rng.integers(3, size=100)]

    def both(W):
        return logsumexp(A @ W, axis=1).sum() - np.vdot(Y, A @ W), A.T @ (softmax(A @ W, 1) - Y)

    assert_allclose(
        minimize(both, np.zeros((5, 3)), jac=True, tol=1e-7).x.sum(axis=1), 0, atol=1e-9
    )


def test_conjugate_pairs_end_a_quadratic_in_about_n_steps():
    d = np.geomspace(1, 30, 10)
    result = minimize(
        lambda x: (d @ (x - 1) ** 2 / 2, d * (x - 1)), np.zeros(10), jac=True, tol=1e-9
    )
    assert_allclose(result.x, 1)
    assert result.nit <= 13


def test_the_value_and_the_gradient_may_come_in_one_array():
    result = minimize(lambda x: np.array([np.cosh(x[0] - 2), np.sinh(x[0] - 2)]), [0], jac=True)
    assert_allclose(result.x, 2)


BOX, TILT = pyproximal.Box(-1.0, 1.0), np.array([0.5, 0.25])


@pytest.mark.parametrize(
    ("term", "value"),
    [
        (BOX + TILT, -TILT @ [-1, 1]),
        (BOX.postcomposition(3.0), 0),
        ((BOX + TILT).postcomposition(2.0), -2 * TILT @ [-1, 1]),
        (pyproximal.VStack([BOX.postcomposition(3.0), BOX + TILT[1:]], nn=[1, 1]), -0.25),
    ],
)
def test_a_wrapped_indicator_of_pyproximal_adds_nothing(term, value):
    centre = np.array([3.0, -4.0])
    result = minimize(lambda x: np.sum((x - centre) ** 2), [0, 0], options={"prox": term})
    assert_array_equal(result.x, [1, -1])
    assert result.fun == pytest.approx(13 + value)


@pytest.mark.parametrize("options", [{"prox": prox.L1(1)}, {"projection": np.abs}])
def test_a_call_that_goes_to_scipy_refuses_a_term(options):
    row = {"type": "ineq", "fun": np.sum}
    for call in {"method": "L-BFGS-B"}, {"method": None, "constraints": row}:
        with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
            minimize(lambda x: (x - 2) @ (x - 2), [0.0], options=options, **call)


def test_a_custom_method_is_given_the_term():
    method, options = partial(nesterov_restart, maxiter=50), {"prox": prox.L1(1)}
    result = minimize(lambda x: (x - 2) @ (x - 2), [0.0], method=method, options=options)
    assert result.x == pytest.approx([1.5])
