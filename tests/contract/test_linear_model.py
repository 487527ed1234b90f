"""LinearModel: a loss of the user's, against statsmodels and the conditions of optimality."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import statsmodels.api as sm
from generated import generators
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import aslinearoperator

from benchmarks.problems import losses
from benchmarks.problems.losses import TARGETS, biweight, cauchy, gamma, huber, poisson, targets
from scipy_restart import LinearModel, Poisson, minimize, prox, regularization_path

LOG = sm.families.links.Log()
FAMILIES = {
    gamma: sm.families.Gamma(LOG),
    losses.gamma_by_inverse: sm.families.Gamma(),
    losses.tweedie: sm.families.Tweedie(LOG, var_power=1.5),
    losses.negative_binomial: sm.families.NegativeBinomial(alpha=0.5),
}


def sample(loss, m=120, n=6, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    return A, targets(loss, A, rng)


def violation(A, y, loss, x, intercept, weight):
    """Of the conditions for a minimum under l1, over the weight."""
    slopes = loss(A @ x + intercept, y)[1]
    g = A.T @ slopes
    excess = np.where(x, abs(g + weight * np.sign(x)), abs(g) - weight)
    return max((excess / weight).max(), abs(slopes.sum()) / abs(slopes).sum())


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator, da.from_array])
def test_it_agrees_with_statsmodels(loss, form):
    (A, y), rng = sample(loss), np.random.default_rng(1)
    offset, weights = rng.uniform(0, 0.5, 120), rng.integers(1, 4, 120)
    model = sm.GLM(y, sm.add_constant(A), FAMILIES[loss], offset=offset, freq_weights=weights)
    f = LinearModel(form(A), y, loss, offset=offset, sample_weight=weights, intercept=True)
    result = minimize(f, np.zeros(6))
    assert result.success and "gap" not in result
    assert_allclose([result.intercept, *result.x], model.fit(tol=1e-13).params, atol=2e-5)


@settings(max_examples=60)
@given(generators, st.sampled_from([*TARGETS]), st.sampled_from([(200, 8), (60, 60), (30, 150)]))
def test_every_loss_with_l1_on_awkward_columns(rng, loss, shape):
    A = rng.standard_normal(shape)
    A[:, 0], A[:, 1], A[:, 2] = 0, A[:, 3], rng.random(shape[0]) < 0.05
    y, units = targets(loss, A, rng), 10 ** rng.uniform(-3, 3, shape[1])
    f = LinearModel(A * units, y, loss, intercept=True)
    weight = 0.1 * abs(f.gradient(0 * units) / units).max()
    options = {"prox": prox.L1(weight * units)}
    result = minimize(f, 0 * units, options=options)
    assert result.success and minimize(f, result.x, options=options).success
    assert violation(A, y, loss, result.x * units, result.intercept, weight) < 1e-3
    assert f(result.x) + options["prox"](result.x) == pytest.approx(result.fun)


@pytest.mark.parametrize(
    "term",
    [
        prox.GroupL2(20, 2),
        prox.L1Ball(0.5),
        prox.Simplex(),
        prox.Nuclear(10, (2, 3)),
        prox.TotalVariation(5) + prox.L1(5),
        prox.Composite(prox.L1(9), b=np.arange(6) / 10),
        prox.Composite(prox.L1(9), np.tri(6)),
    ],
)
def test_every_term_has_the_answer_of_the_built_in_loss(term):
    A, y = sample(poisson)
    ours, known = LinearModel(A, y, poisson, intercept=True), Poisson(A, y, intercept=True)
    result, expected = (minimize(f, np.zeros(6), options={"prox": term}) for f in (ours, known))
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-4)


def test_constraints_and_scipys_own_methods():
    f, row = LinearModel(*sample(huber), huber), LinearConstraint(np.ones(6), 1, 1)
    theirs = scipy.optimize.minimize(f, np.zeros(6), jac=f.gradient, constraints=row, tol=1e-12)
    result = minimize(f, np.zeros(6), constraints=row)
    assert result.success and result.fun == pytest.approx(theirs.fun, rel=1e-8)


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_a_loss_that_is_straight_at_every_row_of_the_start(size):
    A, y = sample(huber)
    result = minimize(LinearModel(A, size * y, huber), np.zeros(6))
    deviations = scipy.optimize.linprog(-y, A_eq=A.T, b_eq=np.zeros(6), bounds=(-1, 1)).fun
    assert result.success
    assert result.fun == pytest.approx(-1.35 * size * deviations, rel=1 / size)


@pytest.mark.parametrize("loss", [cauchy, biweight])
def test_a_loss_that_is_concave_in_places_ignores_outliers(loss):
    A, noise = np.random.default_rng(0).standard_normal((2, 200, 3))
    y = 1000 + A @ [1, -1, 0.5] + 0.1 * noise[:, 0] + 50 * (np.arange(200) < 30)
    result = minimize(LinearModel(A, y, loss, intercept=True), np.zeros(3))
    assert result.success
    assert_allclose([*result.x, result.intercept], [1, -1, 0.5, 1000], atol=0.04)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_summit_is_no_minimum(intercept):
    f = LinearModel(np.ones((2, 1)) * (not intercept), [-3, 3], cauchy, intercept=intercept)
    result = minimize(f, [0])
    assert result.success and abs(result.x[0] + result.get("intercept", 0)) == pytest.approx(8**0.5)


def test_a_start_far_up_an_exponential():
    f = LinearModel(*sample(gamma), gamma, intercept=True)
    result = minimize(f, np.full(6, 60.0))
    assert result.success and result.fun == pytest.approx(minimize(f, np.zeros(6)).fun)


def test_standard_errors_use_the_negative_curvature_too():
    A, y = sample(cauchy)
    result = minimize(LinearModel(A, y, cauchy), np.zeros(6), options={"refine_hess_inv": True})
    H = A.T * cauchy(A @ result.x, y)[2] @ A
    assert_allclose(result.hess_inv.todense() @ H, np.eye(6), atol=1e-4)


def test_a_loss_without_a_minimum_gets_no_success():
    def falling(z, y):
        return -y * z, -y + 0 * z, 0 * z

    for intercept in False, True:
        assert not minimize(
            LinearModel(np.eye(2), [1, 2], falling, intercept=intercept), [0, 0]
        ).success


@pytest.mark.parametrize("polish", [True, False])
def test_the_loss_is_called_within_the_bounds_and_not_on_rows_without_weight(polish):
    A, lowest = abs(sample(huber)[0]), []

    def watched(z, y):
        lowest.append(min(z.min(), y.min()))
        z -= y  # the arrays are its own
        y[:] = -9
        return z**2 / 2, z, z**0

    y = np.r_[-9, abs(A[1:] @ [1, -2, 0, 1, 0, -1])]
    f = LinearModel(A, y, watched, sample_weight=y >= 0)
    result = minimize(f, np.ones(6), bounds=Bounds(0, np.inf), options={"polish": polish})
    assert result.success and min(lowest) > -1e-3  # but for the check of its derivatives
    assert_allclose(result.x, scipy.optimize.nnls(A[1:], y[1:])[0], atol=1e-4)


def test_a_target_with_several_columns():
    def censored(z, y):
        exposure = y[:, 0] * np.exp(z)
        return exposure - y[:, 1] * z, exposure - y[:, 1], exposure

    f = LinearModel(
        [[0], [0], [1], [1]], [[2, 1], [6, 0], [1, 1], [3, 1]], censored, intercept=True
    )
    result = minimize(f, [0])
    assert_allclose(np.exp([result.intercept, result.x[0]]), [1 / 8, 4], rtol=1e-6)


@pytest.mark.parametrize("kind", ["float32", "rounded", "fresh"])
def test_a_loss_with_noise(kind):
    (A, y), rng = sample(gamma), np.random.default_rng(0)

    def noisy(z, y):
        if kind == "float32":
            return gamma(z.astype("f"), y.astype("f"))
        value, *rest = gamma(z, y)
        return value.round(6) if kind == "rounded" else value + rng.normal(0, 1e-6, z.size), *rest

    result, exact = (
        minimize(LinearModel(A, y, L, intercept=True), np.zeros(6)) for L in (noisy, gamma)
    )
    assert result.success
    assert_allclose(result.x, exact.x, atol=1e-2)


def scaled(loss, part, factor):
    return lambda z, y: [v * factor ** (k == part) for k, v in enumerate(loss(z, y))]


@pytest.mark.parametrize(
    ("loss", "named"),
    [
        (lambda z, y: gamma(z, y)[:2], "three real arrays"),
        (lambda z, y: (z.sum(), z, z), r"shapes \[\(\), "),
        (lambda z, y: [v[:, None] for v in gamma(z, y)], "shape of z"),
        (lambda z, y: 1.0, "a float"),
        (lambda z, y: z * z, "three real arrays"),
        (scaled(gamma, 0, 2), "first derivative that"),
        (scaled(gamma, 1, -1), "first derivative that"),
        (scaled(gamma, 1, 1.01), "first derivative that"),
        (scaled(gamma, 2, 0.5), "second derivative that"),
        (scaled(lambda z, y: huber(z, y + 50), 2, 2), "second derivative that"),  # not at the start
    ],
)
@pytest.mark.parametrize("intercept", [False, True])
def test_a_wrong_loss_is_named(loss, named, intercept):
    A, y = sample(gamma)
    f = LinearModel(np.c_[A, np.ones(120)], y, loss, intercept=intercept)
    with pytest.raises(ValueError, match=named):
        minimize(f, np.zeros(7))
    with pytest.raises(ValueError, match="`loss`"):
        regularization_path(f, n_weights=3)


def test_a_loss_must_be_a_function():
    with pytest.raises(TypeError, match="`loss`"):
        LinearModel(np.eye(2), [1, 2], "huber")


@pytest.mark.parametrize("loss", [huber, cauchy, losses.tweedie, losses.gamma_by_inverse])
def test_a_path_meets_the_conditions_of_optimality(loss):
    A, y = sample(loss, 60, 30)
    path = regularization_path(
        LinearModel(A, y, loss, intercept=True), n_weights=12, min_ratio=0.02
    )
    assert path.success and np.isnan(path.gap).all()
    assert abs(path.x[0]).max() == 0 < abs(path.x[1]).max()
    for x, intercept, weight in zip(path.x, path.intercept, path.weights, strict=True):
        assert violation(A, y, loss, x, intercept, weight) < 1e-3


def test_it_pickles_and_watching_does_not_change_it():
    f = LinearModel(*sample(gamma), gamma, intercept=True)
    stored = pickle.dumps(f)
    assert b"scipy_restart._" not in stored
    watched = minimize(pickle.loads(stored), np.zeros(6), options={"history": True})
    assert_array_equal(watched.x, minimize(f, np.zeros(6)).x)
