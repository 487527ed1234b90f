"""The paper's loop is the floor under the default, and nothing is paid for before it is needed."""

import numpy as np
import pytest
import scipy.optimize
from scipy.special import logsumexp, softmax

from benchmarks.problems.awkward import SIZES, TERMS, faults, generate, mixture
from benchmarks.problems.scalable import network
from scipy_restart import LeastSquares, _solver, minimize, prox
from scipy_restart._stopping.first_order import FirstOrderTest


def lbfgsb(both, x0, **given):
    return scipy.optimize.minimize(both, x0, jac=True, method="L-BFGS-B", **given)


@pytest.mark.parametrize("kind", TERMS)
@pytest.mark.parametrize("n", [n for n in SIZES if n != 60])
def test_default_is_no_worse_than_momentum(kind, n):
    """A slice of benchmarks/counted/floor.py."""
    fit = generate(1000 * n + list(TERMS).index(kind), kind, n)
    assert faults(fit, budget=400)[0] == [], fit.name


@pytest.mark.parametrize("kind", ["none", "box", "l1", "groups", "simplex"])
def test_the_spine_solves_without_accelerators_or_probes(kind, monkeypatch):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((80, 12)), rng.standard_normal(80)
    term, bounds = TERMS[kind](12, 3.0)
    given = {"x0": np.zeros(12), "bounds": bounds, "options": {"prox": term}}
    exact = minimize(LeastSquares(A, b), **given)
    monkeypatch.setattr(_solver, "SecondOrderTest", FirstOrderTest)
    monkeypatch.setattr(_solver, "accelerators", lambda *_: iter(()))
    alone = minimize(lambda x: (np.sum((A @ x - b) ** 2) / 2, (A @ x - b) @ A), jac=True, **given)
    assert alone.success
    assert alone.npolish == 0
    assert alone.fun == pytest.approx(exact.fun, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_mixture_weights_reach_their_certificate(seed):
    both = mixture(np.random.default_rng(seed), 80)
    result = minimize(both, np.full(80, 1 / 80), jac=True, options={"prox": prox.Simplex()})
    slopes = both(result.x)[1]
    assert result.success
    assert slopes @ result.x - slopes.min() < 1e-4 * result.fun  # the Frank-Wolfe gap
    options = {"prox": prox.Simplex(), "polish": False, "maxiter": 3000}
    assert result.fun <= minimize(both, np.full(80, 1 / 80), jac=True, options=options).fun + 1e-6


def multinomial(seed, rows, columns, classes, ridge=0.0):
    """Word counts: most columns are rare, and some are empty."""
    rng = np.random.default_rng(seed)
    X = rng.poisson(np.geomspace(1e-3, 2, columns), (rows, columns)).astype(float)
    utility = X @ rng.normal(size=(columns, classes)) + rng.gumbel(size=(rows, classes))
    Y = np.eye(classes)[utility.argmax(axis=1)]

    def both(w):
        scores = X @ w.reshape(columns, classes)
        value = logsumexp(scores, axis=1).sum() - np.vdot(Y, scores) + ridge * w @ w / 2
        return value, (X.T @ (softmax(scores, axis=1) - Y)).ravel() + ridge * w

    return both, np.zeros(columns * classes)


@pytest.mark.parametrize("columns", [50, 90])
def test_group_lasso_on_rare_columns_meets_its_conditions(columns):
    both, x0 = multinomial(0, 250, columns, 4)
    result = minimize(both, x0, jac=True, options={"prox": prox.GroupL2(2.0, 4), "maxfun": 1000})
    W, G = result.x.reshape(-1, 4), both(result.x)[1].reshape(-1, 4)
    used = W.any(axis=1)
    assert result.success
    assert np.linalg.norm(G[~used], axis=1).max() <= 2
    directions = W[used] / np.linalg.norm(W[used], axis=1, keepdims=True)
    np.testing.assert_allclose(G[used], -2 * directions, atol=2e-3)


def test_rare_features_fit_in_twice_lbfgsbs_iterations():
    both, x0 = multinomial(1, 400, 120, 5, ridge=1.0)
    peer = lbfgsb(both, x0, options={"gtol": 1e-4, "ftol": 0})
    result = minimize(both, x0, jac=True, options={"gtol": 1e-4, "maxiter": 2 * peer.nit})
    assert result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_a_network_keeps_up_with_lbfgsb(seed):
    problem = network(np.random.default_rng(seed), rows=120, inputs=12, width=25)
    both, x0 = problem["fun"], problem["x0"]
    peer = lbfgsb(both, x0, options={"maxfun": 150})
    assert minimize(both, x0, jac=True, options={"maxfun": 300}).fun <= 1.05 * peer.fun


@pytest.mark.parametrize("n", [200, 2000])
def test_identity_plus_low_rank_takes_few_steps(n):
    rng = np.random.default_rng(n)
    U, centre = rng.standard_normal((3, n)) * np.arange(n), rng.standard_normal(n)

    def both(x):
        d = x - centre
        return (d @ d + np.sum((U @ d) ** 2) / n) / 2, d + (U @ d) @ U / n

    result = minimize(both, np.zeros(n), jac=True, options={"maxfun": 150 + 2 * min(n, 300)})
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=1e-4)


@pytest.mark.parametrize("columns", [8, 60, 200])
def test_ten_evaluations_go_into_descent(columns):
    both, x0 = multinomial(2, 300, columns, 3, ridge=0.1)
    start, peer = both(x0)[0], lbfgsb(both, x0, options={"maxfun": 10})
    result = minimize(both, x0, jac=True, options={"maxfun": 10})
    assert result.nfev <= 10
    assert start - result.fun > (start - peer.fun) / 2


def test_a_box_in_other_units_costs_about_the_same():
    rng = np.random.default_rng(0)
    A, b, unit = rng.normal(size=(900, 400)), rng.normal(size=900), 10 ** rng.uniform(-3, 3, 400)
    exact = scipy.optimize.lsq_linear(A, b, (0, 0.05), method="bvls")

    def both(x):
        residual = A @ (x / unit) - b
        return residual @ residual / 2, residual @ A / unit

    box = scipy.optimize.Bounds(0, 0.05 * unit)
    result = minimize(both, np.zeros(400), jac=True, bounds=box, options={"maxfun": 300})
    assert result.success
    assert result.fun == pytest.approx(exact.cost, rel=1e-9)


class Bisected:
    """Projects onto the simplex, to about six digits."""

    def __init__(self):
        self.calls = 0

    def __call__(self, v):
        self.calls += 1
        low, high = v.min() - 1, v.max()
        while high - low > 1e-7:
            middle = (low + high) / 2
            low, high = (middle, high) if np.maximum(v - middle, 0).sum() > 1 else (low, middle)
        return np.maximum(v - high, 0)


@pytest.mark.parametrize("seed", range(3))
def test_an_inexact_projection_succeeds_and_is_called_sparingly(seed):
    rng = np.random.default_rng(seed)
    f = LeastSquares(rng.standard_normal((60, 25)), rng.standard_normal(60))
    exact, projection = minimize(f, np.zeros(25), options={"prox": prox.Simplex()}), Bisected()
    result = minimize(f, np.zeros(25), options={"projection": projection})
    assert result.success
    assert projection.calls < 1000
    np.testing.assert_allclose(result.x, exact.x, atol=1e-3)


def test_a_small_completion_costs_no_more_decompositions_than_momentum(monkeypatch):
    rng, calls, svd = np.random.default_rng(0), [], np.linalg.svd
    M, seen = rng.normal(size=(16, 2)) @ rng.normal(size=(2, 15)), rng.random((16, 15)) < 0.5
    monkeypatch.setattr(np.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))

    def run(polish):
        calls.clear()
        options = {"prox": prox.Nuclear(0.2), "polish": polish}
        both = lambda X: (np.sum((seen * (X - M)) ** 2) / 2, seen * (X - M))  # noqa: E731
        return minimize(both, np.zeros(M.shape), jac=True, options=options), len(calls)

    (ours, our_calls), (paper, its_calls) = run(True), run(False)
    assert ours.success
    assert ours.fun == pytest.approx(paper.fun, rel=1e-8)
    assert 0 < our_calls <= 2 * its_calls
