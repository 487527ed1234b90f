"""Functions that are sampled, solved iteratively, level off or fail far away; and warm starts."""

import re
import zlib

import numpy as np
import pytest
import scipy.optimize
from scipy.integrate import solve_ivp
from scipy.ndimage import uniform_filter
from scipy.optimize import rosen, rosen_der
from scipy.sparse.linalg import LinearOperator
from scipy.special import logsumexp

from scipy_restart import LeastSquares, minimize, prox


def draws(x, size):
    return np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(size)


@pytest.mark.parametrize("shots", [1000, 10**6])
def test_a_sampled_probability_is_neither_unbounded_nor_falsely_solved(shots):
    def chance(x):
        return 0.5 + 0.2 * np.cos(x[0]) + 0.2 * np.cos(x[1] - x[2])  # at least 0.1

    for rng in map(np.random.default_rng, range(8)):
        result = minimize(lambda x, rng=rng: rng.binomial(shots, chance(x)) / shots, [1, 2, 0.5])
        assert result.status in (0, 2)
        assert "unbounded" not in result.message
        assert not result.success or chance(result.x) - 0.1 < 10 / shots**0.5


@pytest.mark.parametrize("size", [1e-7, 1e-4])
def test_the_message_gives_the_size_of_the_noise(size):
    result = minimize(lambda x: 1 + (x - 1) @ (x - 1) + size * draws(x, 1)[0], np.full(4, 3.0))
    assert result.success
    assert (result.x - 1) @ (result.x - 1) < 100 * size
    stated = re.search(r"noise\D*(\d[\d.]*(e-?\d+)?)", result.message)
    assert size / 10 < float(stated[1]) < size * 10


def test_noise_as_large_as_the_descent_is_no_success():
    result = minimize(lambda x: 1 + x @ x + draws(x, 1)[0], np.full(3, 0.5))
    assert result.status == 2
    assert "nois" in result.message


def test_a_slightly_noisy_gradient_costs_few_more_calls():
    weights = np.geomspace(1, 100, 30)

    def both(x, size=0.0):
        errors = size * draws(x, 31)
        return weights @ np.cosh(x) + 1e-3 * errors[0], weights * np.sinh(x) + errors[1:]

    exact, noisy = (minimize(both, np.ones(30), size, jac=True) for size in (0.0, 1e-3))
    assert noisy.success
    assert np.abs(noisy.x).max() < 1e-2
    assert noisy.nfev <= 4 * exact.nfev


def test_a_fit_through_an_adaptive_integrator_ends_near_the_truth():
    times, truth = np.linspace(0, 8, 17), np.array([1.5, 0.3])

    def swing(p, **accuracy):
        def rates(t, y):
            return y[1], -p[0] * np.sin(y[0]) - p[1] * y[1]

        return solve_ivp(rates, (0, 8), [2, 0], t_eval=times, **accuracy).y[0]

    seen = swing(truth, rtol=1e-10, atol=1e-10) + 0.01 * np.cos(7 * times)
    result = minimize(lambda p: np.sum((swing(p) - seen) ** 2), [1.3, 0.4], options={"maxfun": 900})
    assert result.status != 1
    np.testing.assert_allclose(result.x, truth, atol=0.02)


def test_one_minus_an_overlap_stops_at_its_rounding():
    rng = np.random.default_rng(0)
    A, target = rng.standard_normal((6, 80)), np.eye(6)[0]

    def infidelity(x):
        length = np.linalg.norm(state := A @ x)
        overlap = state @ target / length
        return 1 - overlap**2, -2 * overlap * (target - overlap * state / length) @ A / length

    result = minimize(infidelity, rng.standard_normal(80), jac=True)
    assert result.success
    assert result.fun < 1e-12
    assert result.nfev < 200


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_model_that_levels_off_is_not_called_far_away(has_gradient):
    def both(x):
        assert np.abs(x).max() < 1e5
        tail = (1 + x[1] ** 2) ** -2
        return 1 + (x[0] - 2) ** 2 + tail, [2 * (x[0] - 2), -4 * x[1] * tail**1.5, 0]

    result = minimize(both if has_gradient else lambda x: both(x)[0], [0, 1, 1], jac=has_gradient)
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-7)


def test_a_minimum_far_beyond_the_first_trust_region_is_reached():
    result = minimize(lambda x: ((x - 1e12) @ (x - 1e12), 2 * (x - 1e12)), np.zeros(3), jac=True)
    assert result.success
    np.testing.assert_allclose(result.x, 1e12, rtol=1e-8)


def test_particles_that_start_in_contact_are_not_thrown_out():
    def energy(x):
        gaps = x.reshape(-1, 1, 2) - x.reshape(-1, 2)
        squares = np.sum(gaps**2, axis=2) + np.diag(np.full(len(gaps), np.inf))
        six = squares**-3
        forces = np.einsum("ij,ijk->ik", 6 * (six - six * six) / squares, gaps)
        return np.sum(six * six / 2 - six) / 2, forces.ravel()

    x0 = np.random.default_rng(0).uniform(0, 13, 320)
    assert np.abs(minimize(energy, x0, jac=True, options={"maxfun": 500}).x).max() < 1e4


@pytest.mark.parametrize("n", [5, 60, 500])
def test_a_start_at_the_answer_succeeds_for_no_more_than_the_cold_run(n):
    A = np.random.default_rng(n).standard_normal((2 * n, n)) * np.geomspace(1, 0.03, n)

    def both(x):
        value = logsumexp(z := A @ x)
        return value + 1e-3 * x @ x, np.exp(z - value) @ A + 2e-3 * x

    cold = minimize(both, np.ones(n), jac=True)
    warm = minimize(both, cold.x, jac=True)
    assert cold.success
    assert warm.success
    assert warm.nfev <= 1.2 * cold.nfev


def test_a_reconstruction_resumes_for_about_the_cost_of_starting_again():
    def blur(x):
        return uniform_filter(x.reshape(40, 40), 3, mode="wrap").ravel()

    rng = np.random.default_rng(0)
    seen = blur(np.kron(rng.random((4, 4)), np.ones((10, 10)))) + rng.normal(0, 0.02, 1600)
    f, term = (
        LeastSquares(LinearOperator((1600, 1600), blur, blur), seen),
        prox.TotalVariation(0.005),
    )
    cold = minimize(f, np.zeros((40, 40)), options={"prox": term})
    half = minimize(f, np.zeros((40, 40)), options={"prox": term, "maxiter": cold.nit // 2})
    resumed = minimize(f, half.x, options={"prox": term})
    assert resumed.success
    assert resumed.fun == pytest.approx(cold.fun, rel=1e-6)
    assert resumed.nfev <= 2 * cold.nfev


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_start_without_a_gradient_reaches_the_minimum_of_a_group_penalty(seed):
    rng = np.random.default_rng(seed)
    A, x0 = rng.standard_normal((10, 4)), 7 * rng.standard_normal(4)

    def f(x):
        return np.cosh(A @ x - 1).sum()

    def whole(x):
        return f(x) + 0.1 * np.linalg.norm(x)

    least = scipy.optimize.minimize(whole, np.full(4, 0.1), method="BFGS", tol=1e-9).fun
    result = minimize(f, x0, options={"prox": prox.GroupL2(0.1, 4)})
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("term", [None, prox.GroupL2(0.1, 2), prox.TotalVariation(0.1)])
@pytest.mark.parametrize("watch", ["history", "return_all", "disp"])
def test_watching_changes_no_iterate(term, watch):
    plain, watched = (
        minimize(rosen, np.zeros(12), jac=rosen_der, options={"prox": term, watch: is_on})
        for is_on in (False, True)
    )
    assert np.array_equal(plain.x, watched.x)
    assert plain.nit == watched.nit
