"""`maxtime`, on a clock that the tests advance themselves."""

from itertools import count

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, rosen, rosen_der

from benchmarks.problems import control
from scipy_restart import LeastSquares, Quadratic, minimize, prox
from scipy_restart._core import deadline

RNG = np.random.default_rng(0)
A, B, IMAGE = RNG.standard_normal((130, 200)), RNG.standard_normal(130), RNG.random((40, 40))
LINKS = sum(sp.eye(4000, format="csr")[RNG.permutation(4000)] for _ in range(4))
BALL = {"type": "ineq", "fun": lambda x: 1 - x @ x}


@pytest.fixture
def readings(monkeypatch):
    """Each reading of the clock takes a second."""
    ticks = count()
    monkeypatch.setattr(deadline, "monotonic", lambda: next(ticks))
    return ticks


def denoising(x):
    return np.sum((x - IMAGE) ** 2) / 2, x - IMAGE


CALLS = {
    "gradient": {"fun": rosen, "x0": np.zeros(8), "jac": rosen_der},
    "differences": {"fun": rosen, "x0": np.zeros(8)},
    "named": {"fun": rosen, "x0": np.zeros(8), "jac": rosen_der, "options": {"polish": False}},
    "lasso": {"fun": LeastSquares(A, B), "x0": np.zeros(200), "options": {"prox": prox.L1(0.01)}},
    "inner prox": {
        "fun": denoising,
        "x0": IMAGE,
        "jac": True,
        "options": {"prox": prox.TotalVariation(0.5)},
    },
    "differenced rows": {"fun": rosen, "x0": np.zeros(8), "constraints": BALL},
    "QP": {
        "fun": Quadratic(A[:, :80].T @ A[:, :80], -B @ A[:, :80]),
        "x0": np.zeros(80),
        "constraints": LinearConstraint(RNG.standard_normal((150, 80)), -0.1, 0.1),
    },
    "many sides": {
        "fun": LeastSquares(A[:, :20], A[:, 20:]),
        "x0": np.zeros((20, 180)),
        "bounds": Bounds(0, np.inf),
    },
    "sparse QP": {
        "fun": Quadratic((LINKS.T @ LINKS).tocsr(), RNG.standard_normal(4000)),
        "x0": np.zeros(4000),
        "bounds": Bounds(-9, 9),
    },
    "barrier": control.rocket(400)[0] | {"jac": True},
}


@pytest.mark.parametrize("seconds", [0, 3, 12])
@pytest.mark.parametrize("kind", CALLS)
def test_cuts_every_kind_of_run_short(kind, seconds, readings):
    call = CALLS[kind]
    options = call.get("options", {})
    result = minimize(**call | {"options": options | {"maxtime": seconds}})
    start = minimize(**call | {"options": options | {"maxiter": 0}})
    assert result.status == 1
    assert "`maxtime`" in result.message
    assert next(readings) < seconds + 15
    assert result.fun <= start.fun or start.constr_violation > 0


@pytest.mark.parametrize("kind", ["many sides", "QP"])
def test_an_inner_solve_that_is_cut_short_returns_its_progress(kind, readings):
    call = CALLS[kind] | {"x0": CALLS[kind]["x0"] + 1}
    result = minimize(**call, options={"maxtime": 15})
    assert result.status == 1
    assert result.fun < call["fun"](call["x0"]) / 2


@pytest.mark.parametrize("jac", [None, rosen_der])
def test_returns_the_best_point_and_counts_the_calls_made(jac, monkeypatch):
    values = []

    def fun(x):
        values.append(rosen(x))
        return values[-1]

    monkeypatch.setattr(deadline, "monotonic", lambda: len(values))
    for seconds in range(1, 32, 3):  # up to the test's probes
        values.clear()
        result = minimize(fun, [-1.2, 1], jac=jac, options={"maxtime": seconds})
        assert result.nfev == len(values) <= seconds + 1
        assert result.fun == rosen(result.x) <= min(values) * (1 + 1e-3 * (jac is None))


def test_ample_time_changes_nothing_and_a_nested_solve_has_its_own(readings):
    def outer(x):
        assert minimize(rosen, [0, 0], jac=rosen_der).success
        return rosen(x)

    assert minimize(outer, [0, 0], jac=rosen_der, options={"maxtime": 3}).status == 1
    timed = minimize(rosen, [0, 0], options={"maxtime": np.inf})
    assert np.array_equal(timed.x, minimize(rosen, [0, 0]).x)


@pytest.mark.parametrize("bad", [-1, np.nan, "long"])
def test_a_bad_limit_is_named(bad):
    with pytest.raises((TypeError, ValueError), match="`maxtime`"):
        minimize(rosen, [0, 0], options={"maxtime": bad})


def test_a_prox_that_the_function_calls_is_never_cut_short(readings):
    term = prox.TotalVariation(0.3)
    whole, seen = term.prox(IMAGE[:12, :12], 1.0), []

    def fun(x):
        seen.append(term.prox(IMAGE[:12, :12], 1.0))
        return rosen(x)

    assert minimize(fun, [0, 0], jac=rosen_der, options={"maxtime": 1}).status == 1
    np.testing.assert_allclose(seen, [whole] * len(seen), atol=1e-6)


@pytest.mark.parametrize("where", ["workers", "constraint"])
def test_the_clock_is_read_within_a_gradient_and_a_jacobian(where, monkeypatch):
    calls = []

    def counted(x):
        calls.append(None)
        return rosen(x)

    for clock in ("monotonic", "time"):
        monkeypatch.setattr(deadline, clock, lambda: len(calls))
    if where == "workers":
        result = minimize(counted, np.zeros(100), options={"maxtime": 10, "workers": map})
    else:
        rows = {"type": "ineq", "fun": counted}
        result = minimize(
            rosen, np.zeros(100), jac=rosen_der, constraints=rows, options={"maxtime": 10}
        )
    assert result.status == 1
    assert len(calls) <= 14
