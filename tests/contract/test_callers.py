"""The method inside other libraries' optimisers and estimators."""

import inspect

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from scipy_restart import minimize, nesterov_restart, shgo_method

BOX = [(-2, 2), (-1, 1)]
LEAST = -1.031628453489877  # of the six-hump camel function


def camel(x):
    u, v = x
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + 4 * (v**2 - 1) * v**2


def test_basinhopping():
    local = {"method": nesterov_restart}
    result = scipy.optimize.basinhopping(camel, [1.7, -0.8], 30, 1, 1.5, local, seed=0)
    assert result.minimization_failures == 0
    assert result.fun == pytest.approx(LEAST, abs=1e-12)


def test_dual_annealing():
    local = {"method": nesterov_restart, "bounds": BOX}
    result = scipy.optimize.dual_annealing(camel, BOX, maxiter=30, minimizer_kwargs=local, seed=0)
    assert result.fun == pytest.approx(LEAST, abs=1e-12)


def test_shgo():
    local = {"method": shgo_method}
    result = scipy.optimize.shgo(camel, BOX, n=64, sampling_method="sobol", minimizer_kwargs=local)
    assert result.fun == pytest.approx(LEAST, abs=1e-10)
    assert (np.abs(result.xl) <= [2, 1]).all()


@pytest.mark.skipif(
    "polish : {bool, callable}" not in inspect.getdoc(scipy.optimize.differential_evolution),
    reason="needs SciPy 1.17",
)
def test_differential_evolution():
    result = scipy.optimize.differential_evolution(camel, BOX, maxiter=3, polish=minimize, seed=0)
    assert result.fun == pytest.approx(LEAST, abs=1e-12)


def spector():
    data = sm.datasets.spector.load()
    return sm.Logit(data.endog, sm.add_constant(data.exog))


def cancer():
    X, y = load_breast_cancer(return_X_y=True)
    return sm.Logit(y, sm.add_constant(X[:, :3]))


def counts():
    data = sm.datasets.randhie.load()
    return sm.Poisson(data.endog, sm.add_constant(data.exog))


@pytest.mark.parametrize(
    ("build", "limit"), [(spector, {}), (cancer, {"maxiter": 200}), (counts, {"maxiter": 200})]
)
def test_statsmodels(build, limit):
    fit = build().fit(method="minimize", min_method=nesterov_restart, disp=0, **limit)
    assert fit.mle_retvals["converged"]
    assert_allclose(fit.params, build().fit(method="newton", disp=0).params, rtol=1e-4)


def test_gaussian_process():
    def optimizer(objective, theta, bounds):
        result = minimize(objective, theta, jac=True, bounds=bounds)
        assert result.success
        return result.x, result.fun

    X, y = load_diabetes(return_X_y=True)
    kernel = ConstantKernel() * RBF() + WhiteKernel()
    ours, theirs = (
        GaussianProcessRegressor(kernel, optimizer=o, normalize_y=True).fit(X[:120], y[:120])
        for o in (optimizer, "fmin_l_bfgs_b")
    )
    assert ours.log_marginal_likelihood_value_ >= theirs.log_marginal_likelihood_value_ - 1e-9
