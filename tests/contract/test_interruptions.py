"""Ctrl-C, parallel differences beside other threads, and results too large to hold."""

import threading

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der

from scipy_restart import LeastSquares, minimize, nesterov_restart, prox, regularization_path

BALL = {"type": "ineq", "fun": lambda x: 9 - x @ x}
KINDS = {
    "gradient": {"jac": rosen_der},
    "differences": {},
    "momentum": {"jac": rosen_der, "options": {"polish": False}},
    "groups": {"jac": rosen_der, "options": {"prox": prox.GroupL2(1e-9, 2)}},
    "constraints": {"jac": rosen_der, "constraints": BALL},
    "multipliers": {"jac": rosen_der, "constraints": BALL, "options": {"polish": False}},
}


def pressed_at(call):
    calls = []

    def fun(x):
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt
        return rosen(x)

    return fun, calls


@pytest.mark.parametrize("kind", KINDS)
def test_ctrl_c_is_raised_and_carries_the_result_so_far(kind):
    fun, calls = pressed_at(80 if kind == "differences" else 25)
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(fun, np.full(6, -1.0), **KINDS[kind])
    result = caught.value.result
    assert (result.success, result.status) == (False, 99)
    assert result.fun == pytest.approx(rosen(result.x))
    assert result.fun < rosen(np.full(6, -1.0)) / 10
    assert result.nfev == len(calls)


def test_ctrl_c_carries_its_result_through_scipy():
    with pytest.raises(KeyboardInterrupt) as caught:
        scipy.optimize.minimize(pressed_at(9)[0], [-1, 2], jac=rosen_der, method=nesterov_restart)
    assert caught.value.result.fun < rosen([-1, 2])


def test_workers_are_threads_while_another_thread_runs():
    callers, done, pair = set(), threading.Event(), threading.Barrier(2, timeout=20)

    def fun(x):  # no process could unpickle it
        caller = threading.current_thread()
        if caller is not threading.main_thread() and caller not in callers:
            callers.add(caller)
            pair.wait()  # passes only if two calls are under way at once
        return rosen(x)

    other = threading.Thread(target=done.wait)
    other.start()
    try:
        result = minimize(fun, np.zeros(4), options={"workers": 2})
    finally:
        done.set()
        other.join()
    assert np.array_equal(result.x, minimize(rosen, np.zeros(4)).x)
    assert len(callers) == 2


def test_a_path_that_cannot_fit_in_memory_is_refused_by_name():
    f = LeastSquares(sp.eye(3, 10**6, format="csr"), np.ones(3))
    with pytest.raises((ValueError, MemoryError), match=r"`\w+`"):
        regularization_path(f, weights=np.geomspace(1, 0.1, 10**7))
