"""A pytest plugin that sends one method's calls in SciPy's own tests to ours."""

import functools
import inspect
import json
import os
import sys

import numpy as np
import pytest
import scipy.optimize

from scipy_restart import nesterov_restart

METHOD = os.environ["REROUTE_METHOD"]
original = scipy.optimize.minimize
state = {"reached": False}
outcomes = {}


@functools.wraps(original)
def rerouted(fun, x0, args=(), method=None, *rest, **keywords):
    if isinstance(method, str) and method.lower() == METHOD:
        state["reached"], method = True, nesterov_restart
    return original(fun, x0, args, method, *rest, **keywords)


@pytest.fixture(autouse=True)
def reroute(request, monkeypatch):
    state["reached"] = False
    np.random.seed(0)  # some of the tests draw from the global generator
    callers = [scipy.optimize.basinhopping, scipy.optimize.dual_annealing]
    for module in [scipy.optimize, request.module, *(sys.modules[c.__module__] for c in callers)]:
        if getattr(module, "minimize", None) is original:
            monkeypatch.setattr(module, "minimize", rerouted)


def may_reach_us(item):
    if item.get_closest_marker("slow") or item.get_closest_marker("xslow"):
        return False
    if METHOD == "slsqp":
        return True
    parameters = getattr(getattr(item, "callspec", None), "params", {})
    if "method" in parameters:
        return str(parameters["method"]).lower() == METHOD
    text = f"{item.module.__name__} {item.name} {inspect.getsource(item.function)}".lower()
    return any(hint in text for hint in ("l-bfgs-b", "_methods", "basinhopping", "annealing"))


def pytest_collection_modifyitems(items):
    items[:] = filter(may_reach_us, items)


def pytest_runtest_logreport(report):
    if report.when == "call" and state["reached"] and not report.skipped:
        outcomes[report.nodeid] = report.longreprtext if report.failed else ""


def pytest_sessionfinish():
    with open(os.environ["REROUTE_REPORT"], "w") as file:
        json.dump(outcomes, file)
