"""Flat directions are neither followed nor held against a point; nearly flat ones are measured."""

import numpy as np
import pytest
import scipy.optimize
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit

from benchmarks.problems.scalable import chained, powell
from scipy_restart import minimize


@pytest.mark.parametrize("n", [5, 40, 400])
def test_repeated_columns_end_at_the_shortest_solution(n):
    rng = np.random.default_rng(n)
    A, b = rng.standard_normal((3 * n, n)), rng.standard_normal(3 * n)
    A[:, 0] = A[:, 1] - A[:, 2]
    result = minimize(lambda x: (np.sum((A @ x - b) ** 2), 2 * (A @ x - b) @ A), [0] * n, jac=True)
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-4)


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_paired_comparisons_keep_their_mean(seed, has_gradient):
    rng = np.random.default_rng(seed)
    D = np.eye(10)[rng.integers(10, size=400)] - np.eye(10)[rng.integers(10, size=400)]
    D *= np.where(rng.random(400) < expit(D @ rng.normal(0, 0.7, 10)), 1, -1)[:, None]

    def slopes(x):
        return -expit(-D @ x) @ D

    jac = slopes if has_gradient else None
    result = minimize(lambda x: np.logaddexp(0, -D @ x).sum(), np.zeros(10), jac=jac)
    assert result.success
    assert np.abs(slopes(result.x)).max() < 1e-2
    assert abs(result.x.mean()) < (1e-6 if has_gradient else 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_curve_of_minima_is_a_success(seed):
    """Only the product of the two factors is determined."""
    M = np.random.default_rng(seed).uniform(1, 3, (4, 5))
    result = minimize(lambda z: np.sum((np.outer(z[:4], z[4:]) - M) ** 2), np.arange(1, 10) / 5)
    assert result.success
    assert result.fun == pytest.approx(np.sum(np.linalg.svd(M)[1][1:] ** 2), rel=1e-8)


@pytest.mark.parametrize("count", [20, 35])
def test_a_likelihood_with_rounding_noise_is_a_success(count):
    t = np.linspace(0, 6, count)
    y = np.cos(1.5 * t)

    def deviance(logs):
        K = np.exp(logs[0] - ((t[:, None] - t) / np.exp(logs[1])) ** 2 / 2) + 1e-10 * np.eye(count)
        try:
            factor = cho_factor(K)
        except np.linalg.LinAlgError:
            return np.inf
        return y @ cho_solve(factor, y) + 2 * np.log(np.diag(factor[0])).sum()

    result = minimize(deviance, [0.0, -0.5], bounds=[(-5, 5)] * 2)
    peer = scipy.optimize.minimize(deviance, result.x, method="Nelder-Mead")
    assert result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-4)


@pytest.mark.parametrize("n", [8, 400, 4000])
def test_a_singular_minimum_of_zero_is_a_success(n):
    problem = chained(powell, [2.0, -1, 0.5, 1], n, 4, 4)
    result = minimize(**problem, jac=True, options={"maxfun": 1500})
    assert result.success
    assert result.fun < 1e-9


@pytest.mark.parametrize("n", [15, 30, 120, 350])
@pytest.mark.parametrize("gap", [1e-3, 1e-4])
def test_nearly_equal_columns_hide_no_decrease(n, gap):
    rng = np.random.default_rng(n)
    A, b = rng.normal(size=(3 * n, n)) + rng.normal(size=(3 * n, 1)), rng.normal(size=3 * n)
    A[:, 3] = A[:, 7] + gap * rng.normal(size=3 * n)
    result = minimize(lambda x: (np.sum((A @ x - b) ** 2), 2 * (A @ x - b) @ A), [0] * n, jac=True)
    assert result.success
    assert result.fun == pytest.approx(np.linalg.lstsq(A, b, rcond=None)[1][0], rel=1e-7)


@pytest.mark.parametrize("side", [4, 15, 200])
@pytest.mark.parametrize("bounds", [None, scipy.optimize.Bounds(0, np.inf)])
def test_equal_factors_are_left_for_the_best_fit(side, bounds):
    """From a symmetric start all gradients keep the two columns equal, which ends at a saddle."""
    rng = np.random.default_rng(side)
    B = rng.random((side, 2)) + 2 * np.eye(2)[np.arange(side) % 2]
    M = B @ B.T

    def both(z):
        U = z.reshape(side, 2)
        R = U @ U.T - M
        return np.sum(R**2) / 4, (R @ U).ravel()

    result = minimize(both, np.ones(2 * side), jac=True, bounds=bounds)
    assert result.success
    assert result.fun < 1e-10 * np.sum(M**2)
