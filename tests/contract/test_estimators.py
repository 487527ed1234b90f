"""The estimators, against scikit-learn's own at a tight tolerance."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from scipy_restart import estimators
from scipy_restart.estimators import ElasticNet, ElasticNetCV, Lasso, LassoCV

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
FEW = {"n_alphas" if sklearn.__version__.startswith("1.6.") else "alphas": 8}
TIGHT = {"tol": 1e-13, "max_iter": 10**6}


def sample(m=50, n=12):
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(m, n)) * (rng.random((m, n)) < 0.6)
    X[:, 3] = 0
    return X, 5 + X[:, :3] @ [1, -2, 1] + rng.standard_normal(m), rng.integers(0, 4, m)


def assert_alike(ours, theirs):
    for name, expected in vars(theirs).items():
        if name.endswith("_"):
            assert np.shape(getattr(ours, name)) == np.shape(expected), name
            if name not in ("n_iter_", "dual_gap_", "feature_names_in_"):
                assert_allclose(getattr(ours, name), expected, 1e-3, 1e-4, err_msg=name)


@pytest.mark.parametrize("model", [Lasso(), ElasticNet(), LassoCV(**FEW), ElasticNetCV(**FEW)])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks(model):
    passed = [row["check_name"] for row in check_estimator(model) if row["status"] == "passed"]
    assert len(passed) > 50


@pytest.mark.parametrize("name", estimators.__all__)
@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix, sp.csr_array, pd.DataFrame])
@pytest.mark.parametrize("choice", [{}, {"positive": True}, {"fit_intercept": False}])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_only_the_import_changes(name, form, choice, is_weighted):
    X, y, weights = sample()
    weights, choice = weights if is_weighted else None, dict(choice)
    choice |= {"alphas": [0.01, 0.3, 0.05], "cv": 3} if "CV" in name else {"alpha": 0.05}
    ours = getattr(estimators, name)(**choice).fit(form(X), y, weights)
    theirs = getattr(linear_model, name)(**choice, **TIGHT).fit(X, y, weights)
    assert_alike(ours, theirs)
    assert_allclose(ours.predict(form(X)), theirs.predict(X), atol=1e-3)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert 0 <= ours.dual_gap_ < 1e-7


@pytest.mark.parametrize("shape", [(50, 12), (25, 60)])
def test_the_grid_and_the_choice_among_ratios(shape):
    X, y, weights = sample(*shape)
    choice = {"l1_ratio": [0.2, 1.0], "eps": 0.02, "cv": 3, **FEW}
    theirs = linear_model.ElasticNetCV(**choice, **TIGHT).fit(X, y, weights)
    assert_alike(ElasticNetCV(**choice).fit(X, y, weights), theirs)


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_several_targets(columns, fit_intercept):
    X, choice = sample()[0], {"alpha": 0.1, "fit_intercept": fit_intercept}
    Y = X[:, :columns] + X[:, 5:6]
    assert_alike(Lasso(**choice).fit(X, Y), linear_model.Lasso(**choice, **TIGHT).fit(X, Y))


def test_the_ends_of_the_penalty():
    X, y, _ = sample()
    assert_allclose(
        Lasso(0).fit(X, y).coef_, linear_model.LinearRegression().fit(X, y).coef_, atol=1e-7
    )
    assert_allclose(
        ElasticNet(0.1, l1_ratio=0).fit(X, y).coef_, linear_model.Ridge(5).fit(X, y).coef_
    )
    constant = LassoCV().fit(X, 0 * y + 3)
    assert not constant.coef_.any() and constant.intercept_ == pytest.approx(3)


def test_a_pipeline_in_a_grid_search():
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    ours, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), model), {"lasso__alpha": [0.1, 1, 10]}).fit(
            X, y
        )
        for model in (Lasso(), linear_model.Lasso(**TIGHT))
    )
    assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])
    assert_array_equal(pickle.loads(pickle.dumps(ours)).predict(X), ours.predict(X))
    assert list(LassoCV().fit(X, y).feature_names_in_) == list(X.columns)


def test_groups_reach_the_splitter():
    (X, y, weights), groups = sample(), np.arange(50) % 7
    with sklearn.config_context(enable_metadata_routing=True):
        routed = LassoCV(cv=GroupKFold(3), **FEW).fit(X, y, weights, groups=groups)
    listed = LassoCV(cv=[*GroupKFold(3).split(X, y, groups)], **FEW).fit(X, y, weights)
    assert_array_equal(routed.mse_path_, listed.mse_path_)
    with pytest.raises(ValueError, match="groups"):
        LassoCV().fit(X, y, groups=groups)


@pytest.mark.parametrize("model", [ElasticNet(1e-3), ElasticNetCV(alphas=[1e-3])])
def test_a_fit_that_has_not_converged_warns(model):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.set_params(max_iter=1).fit(*sample(150, 400)[:2])


def test_a_warm_start_and_single_precision():
    X, y, _ = sample(150, 400)
    model = ElasticNet(0.01, warm_start=True).fit(X, y)
    assert model.n_iter_ > 1 == model.fit(X, y).n_iter_
    assert Lasso().fit(X.astype("f"), y).predict(X.astype("f")).dtype == np.float32


@pytest.mark.parametrize(
    "model",
    [
        Lasso(alpha=-1),
        Lasso(max_iter=0),
        Lasso(positive="yes"),
        ElasticNet(l1_ratio=2),
        LassoCV(alphas=[1, -1]),
        LassoCV(eps=0),
        ElasticNetCV(l1_ratio=0),
    ],
)
def test_a_bad_parameter_is_named(model):
    name = repr(model).split("(")[1].split("=")[0]
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        model.fit(*sample())


def test_scikit_learn_is_imported_only_on_use():
    script = (
        "import sys, scipy_restart; print('sklearn' in sys.modules)\n"
        "sys.modules['sklearn'] = None; import scipy_restart.estimators"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "False\n" and "the `sklearn` extra" in run.stderr
