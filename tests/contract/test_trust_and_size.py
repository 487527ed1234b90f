"""`hess_inv` says when it cannot be trusted, stays linear in n, and serves several threads."""

import pickle
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeWarning
from scipy.special import expit

from scipy_restart import InverseHessian, Logistic, Quadratic, minimize

REFINE = {"refine_hess_inv": True}


@pytest.mark.parametrize("n", [3, 15, 35, 90])
@pytest.mark.parametrize("kind", ["gradient", "gtol", "structured"])
def test_standard_errors_are_right_or_warned_of(n, kind):
    rng = np.random.default_rng(n)
    A = (rng.standard_normal((800, n)) + rng.standard_normal((800, 1))) / 2
    f = Logistic(A, rng.random(800) < expit(A @ rng.standard_normal(n) / n**0.5))
    fun, tol = f if kind == "structured" else f.__call__, 1e-4 if kind == "gtol" else None
    result = pickle.loads(pickle.dumps(minimize(fun, np.zeros(n), jac=f.gradient, tol=tol)))
    p = expit(A @ result.x)
    if kind == "structured" or (kind == "gradient" and n <= 20):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            variances = np.diag(result.hess_inv)
        assert_allclose(variances, np.diag(np.linalg.inv(A.T * p * (1 - p) @ A)), rtol=0.03)
    else:
        with pytest.warns(OptimizeWarning, match="refine_hess_inv") as caught:
            np.diag(2 * result.hess_inv)
        assert caught[0].filename == __file__


@pytest.mark.parametrize("has_gradient", [False, True])
def test_refinement_in_single_precision(has_gradient):
    waits = np.random.default_rng(0).exponential(4, (2, 300)).astype(np.float32)

    def fun(rates):
        rates = rates.astype(np.float32)[:, None]
        return float((rates * waits - np.log(rates)).sum())

    jac = (
        (lambda rates: waits.sum(axis=1) - 300 / rates.astype(np.float32)) if has_gradient else None
    )
    result = minimize(fun, [1, 1], jac=jac, bounds=Bounds(1e-3, np.inf), options=REFINE)
    assert_allclose(np.diag(result.hess_inv), result.x**2 / 300, rtol=0.05)


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize("span", [0.3, 3.0])
def test_refinement_in_a_curved_valley_is_right_or_says_so(has_gradient, span):
    t, truth = np.linspace(8, 8 + span, 100), np.array([900.0, 30.0, 1.2])

    def model(b):
        return b[0] * (b[1] + t) ** -b[2]

    def slopes(b):
        return model(b)[:, None] * np.c_[1 / b[0] + 0 * t, -b[2] / (b[1] + t), -np.log(b[1] + t)]

    y = model(truth)
    jac = (lambda b: (model(b) - y) @ slopes(b)) if has_gradient else None
    result = minimize(lambda b: 1 + np.sum((model(b) - y) ** 2) / 2, truth, jac=jac, options=REFINE)
    exact = (np.linalg.inv(np.linalg.qr(slopes(truth), mode="r")) ** 2).sum(axis=1)
    assert "`hess_inv`" in result.message or np.allclose(np.diag(result.hess_inv), exact, 0.05)
    assert "`hess_inv`" not in result.message or span < 1 or not has_gradient


def test_refinement_at_a_kink_is_not_trusted():
    result = minimize(lambda x: 1 + np.abs(x) @ np.abs(x) ** 0.5, [1, 2], options=REFINE)
    assert "do not trust `hess_inv`" in result.message


def factored(n):
    rng = np.random.default_rng(0)
    moves, variances = rng.standard_normal((3, n)), rng.uniform(1, 2, n)
    return InverseHessian(variances, np.eye(2, n), moves, moves * rng.uniform(1, 2, n))


USES = [
    lambda H, v: -H @ v,
    lambda H, v: (-2 * H + H / -4 - H) @ v,
    lambda H, v: np.negative(np.multiply(H, 3)).diagonal(),
    lambda H, v: np.dot(H, v) + np.dot(v, H) + np.matmul(H.copy(), v),
    lambda H, v: (H + sp.identity(v.size)) @ v,
    lambda H, v: [np.trace(H), H.trace(), H.sum(), H.size, np.ndim(H), *np.shape(H)],
    lambda H, v: H[:, 5] + H[-1] + next(iter(H)),
    lambda H, v: H[:3, 1:4] + H[np.ix_([9, 0, 4], [1, 1, 2])],
    lambda H, v: H[np.arange(v.size), np.arange(v.size)],
]


@pytest.mark.parametrize("use", USES)
def test_ordinary_operations_on_a_large_one_form_no_matrix(use):
    H, v = factored(2100), np.linspace(1, 2, 2100)
    tracemalloc.start()
    found = use(H, v)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * v.nbytes
    assert_allclose(np.ravel(found), np.ravel(use(H.todense(), v)), atol=1e-9)


def test_a_matrix_that_cannot_fit_is_refused_by_name():
    with pytest.raises(MemoryError, match="`hess_inv @ v`"):
        np.asarray(factored(10**5))


def test_the_pickle_of_few_free_variables_among_many_is_small():
    q = np.where(np.arange(20_000) % 100, 1.0, -1.0)
    result = minimize(Quadratic(4 * sp.identity(q.size), q), 0 * q, bounds=Bounds(0, np.inf))
    stored = pickle.dumps(result)
    assert len(stored) < 10 * q.nbytes
    assert_allclose(pickle.loads(stored).hess_inv @ q, q / 4)


def test_threads_may_be_the_first_to_read_it():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(3) as pool:
            for _ in range(100):
                H = minimize(lambda x: (x @ x + 1, 2 * x), [1, 2], jac=True).hess_inv
                assert_allclose(list(pool.map(np.diag, [H] * 3)), 0.5)
    finally:
        sys.setswitchinterval(interval)
