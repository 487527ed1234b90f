"""A pytest plugin that sends the L-BFGS-B calls in SciPy's own tests to our method."""

import functools
import json
import os

import pytest
import scipy.optimize

from scipy_restart import nesterov_restart

original = scipy.optimize.minimize
state = {"reached": False}
outcomes = {}


@functools.wraps(original)
def rerouted(fun, x0, args=(), method=None, *rest, **keywords):
    if isinstance(method, str) and method.lower() == "l-bfgs-b":
        state["reached"], method = True, nesterov_restart
    return original(fun, x0, args, method, *rest, **keywords)


@pytest.fixture(autouse=True)
def reroute(request, monkeypatch):
    state["reached"] = False
    callers = [scipy.optimize.basinhopping, scipy.optimize.dual_annealing]
    for namespace in [vars(scipy.optimize), vars(request.module), *(c.__globals__ for c in callers)]:
        if namespace.get("minimize") is original:
            monkeypatch.setitem(namespace, "minimize", rerouted)


def pytest_collection_modifyitems(items):
    def is_wanted(item):
        is_slow = item.get_closest_marker("slow") or item.get_closest_marker("xslow")
        return not is_slow and "TestBrute" not in item.nodeid

    items[:] = filter(is_wanted, items)


def pytest_runtest_logreport(report):
    if report.when == "call" and state["reached"] and not report.skipped:
        outcomes[report.nodeid] = report.longreprtext if report.failed else ""


def pytest_sessionfinish():
    with open(os.environ["REROUTE_REPORT"], "w") as file:
        json.dump(outcomes, file)
