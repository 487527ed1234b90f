"""The calls that scikit-learn and statsmodels make, at their own options, against SciPy's method.

Each model is fitted with SciPy. Every call of a gradient method on the way is also given to us.
"""

import sys
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import scipy.optimize
import statsmodels.api as sm
from sklearn import datasets, gaussian_process, linear_model, neighbors, neural_network
from sklearn.preprocessing import scale

from scipy_restart import minimize

from ..harness import geometric_mean, start, timed

SCIPYS = scipy.optimize.minimize
METHODS = {"l-bfgs-b", "bfgs", "slsqp"}


def scikit_learn_fits():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    wine, cultivar = datasets.load_wine(return_X_y=True)
    patients, progress = datasets.load_diabetes(return_X_y=True)
    digits, digit = datasets.load_digits(return_X_y=True)
    X, wine, patients = scale(X), scale(wine), scale(patients)
    kernels = gaussian_process.kernels
    kernel = 1.0 * kernels.RBF(np.ones(4)) + kernels.WhiteKernel()
    network = neural_network.MLPClassifier(8, solver="lbfgs", alpha=1.0, random_state=0)
    models = {
        "logistic": (linear_model.LogisticRegression(), X, y),
        "logistic, weak penalty": (linear_model.LogisticRegression(C=100, max_iter=1000), X, y),
        "softmax, wine": (linear_model.LogisticRegression(), wine, cultivar),
        "softmax, digits": (linear_model.LogisticRegression(max_iter=1000), digits / 16, digit),
        "Huber": (linear_model.HuberRegressor(), patients, progress),
        "Poisson": (linear_model.PoissonRegressor(), patients, progress),
        "gamma": (linear_model.GammaRegressor(alpha=0.01), patients, progress),
        "positive ridge": (linear_model.Ridge(positive=True), patients, progress),
        "Gaussian process": (
            gaussian_process.GaussianProcessRegressor(kernel, normalize_y=True),
            patients[:150, :4],
            progress[:150],
        ),
        "Gaussian process classifier": (
            gaussian_process.GaussianProcessClassifier(1.0 * kernels.RBF()),
            X[:150, :5],
            y[:150],
        ),
        "network": (network, wine, cultivar),
        "neighbourhood components": (neighbors.NeighborhoodComponentsAnalysis(2), wine, cultivar),
    }
    for name, (model, *data) in models.items():
        yield name, lambda model=model, data=data: model.fit(*data)


def statsmodels_fits():
    spector, visits = sm.datasets.spector.load(), sm.datasets.randhie.load()
    grades = spector.endog, sm.add_constant(spector.exog)
    counts = visits.endog[::10], sm.add_constant(visits.exog[::10])
    votes = sm.datasets.anes96.load()
    flow = sm.datasets.nile.load().data["volume"].to_numpy()
    spots = sm.datasets.sunspots.load().data["SUNACTIVITY"].to_numpy()
    models = {
        "logit": sm.Logit(*grades),
        "probit": sm.Probit(*grades),
        "multinomial logit": sm.MNLogit(votes.endog, sm.add_constant(votes.exog)),
        "counts": sm.Poisson(*counts),
        "negative binomial": sm.NegativeBinomialP(*counts),
        "ARIMA": sm.tsa.SARIMAX(flow, order=(1, 1, 1)),
        "autoregression": sm.tsa.SARIMAX(spots, order=(2, 0, 1), trend="c"),
        "local level": sm.tsa.UnobservedComponents(flow, "local level"),
    }
    for name, model in models.items():
        for method in ("BFGS", "L-BFGS-B"):
            settings = {"method": "minimize", "min_method": method, "maxiter": 500, "disp": False}
            yield f"{name}, {method}", lambda model=model, settings=settings: model.fit(**settings)


def counted(solver, fun, x0, args, **arguments):
    """Return the solver's result, its calls of the function and its least time in three runs."""
    calls = []

    def counting(x, *args):
        calls.append(None)
        return fun(x, *args)

    runs = [timed(lambda: solver(counting, x0.copy(), args, **arguments)) for _ in range(3)]
    return runs[0][1], len(calls) / 3, min(seconds for seconds, _ in runs)


def compare(fit):
    """Return a row for each call that the fit makes."""
    rows = []

    def both(fun, x0, args=(), method=None, callback=None, **arguments):
        if str(method).lower() in METHODS:
            x0 = np.asarray(x0)
            peer, peer_calls, peer_time = counted(SCIPYS, fun, x0, args, method=method, **arguments)
            ours, calls, time = counted(minimize, fun, x0, args, **arguments)
            higher = ours.fun > peer.fun + 1e-6 * max(abs(peer.fun), 1)
            lost = peer.success and not ours.success
            rows.append((x0.size, calls / peer_calls, time / peer_time, higher, lost))
        return SCIPYS(fun, x0, args, method, callback=callback, **arguments)

    with ExitStack() as patches:
        for name, module in list(sys.modules.items()):
            client = name == "scipy.optimize" or name.startswith(("sklearn", "statsmodels"))
            if client and vars(module).get("minimize") is SCIPYS:
                patches.enter_context(patch.object(module, "minimize", both))
        fit()
    return rows


def main():
    args, everything = start(__doc__), []
    print(f"{'fit':32}{'n':>6}{'calls':>8}{'time':>8}")
    for name, fit in [*scikit_learn_fits(), *statsmodels_fits()]:
        for row in compare(fit) if args.only in name else ():
            everything.append(row)
            n, calls, time, higher, lost = row
            remarks = "  ends higher" * bool(higher) + "  success lost" * bool(lost)
            print(f"{name:32}{n:6}{calls:8.2f}{time:8.2f}{remarks}", flush=True)
    _, calls, time, higher, lost = np.transpose(everything)
    for name, ratios in (("evaluations", calls), ("time", time)):
        print(f"{name}: geometric mean {geometric_mean(ratios):.2f}, worst {ratios.max():.1f}")
    print(f"of {calls.size} calls, {higher.sum():.0f} end higher and {lost.sum():.0f} lose success")
