"""`hess_inv`, `refine_hess_inv` and `hess_inv0`, against Hessians in closed form."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

from scipy_restart import InverseHessian, LeastSquares, Logistic, Quadratic, minimize, prox

REFINE = {"refine_hess_inv": True}
X, Y = load_breast_cancer(return_X_y=True)
A = np.column_stack([X[:, :10], np.ones(len(Y))])
LOGISTIC = Logistic(A, Y)


def covariance(x):
    p = expit(A @ x)
    return np.linalg.inv(A.T * (p * (1 - p)) @ A)


def quadratic(n, seed=0):
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((2 * n, n))
    return Quadratic(B.T @ B, rng.standard_normal(n)), np.linalg.inv(B.T @ B)


@pytest.mark.filterwarnings("ignore:`hess_inv` is only an estimate")
@pytest.mark.parametrize("n", [4, 40, 400])
def test_serves_as_an_operator_and_as_an_array(n):
    f, v = quadratic(n)[0], np.arange(n)
    result = minimize(f.__call__, np.zeros(n), jac=f.gradient)
    H = pickle.loads(pickle.dumps(result)).hess_inv
    M = result.hess_inv.todense()
    assert isinstance(H, LinearOperator)
    assert np.linalg.eigvalsh(M)[0] > 0
    for use in [
        lambda H: H @ v,
        lambda H: v @ H,
        lambda H: H.dot(M),
        lambda H: H.T @ v,
        lambda H: np.sqrt(np.diag(H * 2 / np.float64(3))),
        lambda H: np.diag(np.float64(2) * H),
        lambda H: H.diagonal(),
        lambda H: [H[1, 2], H[2][1], H[-1, -1], H.trace(), len(H), *H[0, :2]],
        lambda H: H[:2, 1:],
        lambda H: np.linalg.inv(H) @ M + 1,
        lambda H: H / np.outer(v + 1, v + 1) + (H + H.T) - 3 * H,
        lambda H: np.dot(v, H) + np.abs(H).sum(axis=0),
    ]:
        assert_allclose(use(H), use(M), rtol=1e-7, atol=1e-10)
    assert_allclose(H * v, M @ v)


def test_the_pickle_names_the_public_class():
    assert b"_inverse" not in pickle.dumps(InverseHessian(np.ones(2)))


@pytest.mark.parametrize("n", [4, 40, 400])
@pytest.mark.parametrize("kind", ["plain", "structured", "named", "gtol"])
def test_is_closer_than_l_bfgs_bs(n, kind):
    f, truth = quadratic(n)
    options = {"named": {"polish": False}, "gtol": {"gtol": 1e-5}}.get(kind)
    fun = f if kind == "structured" else f.__call__
    ours = minimize(fun, np.zeros(n), jac=f.gradient, options=options)
    theirs = scipy.optimize.minimize(f, np.zeros(n), jac=f.gradient, method="L-BFGS-B")
    errors = [np.linalg.norm(r.hess_inv.todense() - truth) for r in (ours, theirs)]
    assert errors[0] <= errors[1]


def test_large_problems_keep_linear_memory():
    d = np.geomspace(1, 1e3, 100_000)
    H = minimize(lambda x: (d @ x**2 / 2, d * x), np.ones(d.size), jac=True).hess_inv
    assert len(pickle.dumps(H)) < 20 * d.nbytes
    assert np.diag(2 * H)[7] == pytest.approx(2 * H[7, 7])


def test_is_absent_where_it_has_no_meaning():
    f = LeastSquares(np.eye(2), [1, 2])
    assert "hess_inv" not in minimize(f, [0, 0], options={"prox": prox.L1(1)})
    assert "hess_inv" not in minimize(f, [0j, 0])
    with pytest.raises(ValueError, match="refine_hess_inv"):
        minimize(f, [0, 0], options={"prox": prox.L1(1)} | REFINE)


@pytest.mark.parametrize(
    "given",
    [
        {"fun": LOGISTIC},
        {"fun": LOGISTIC.__call__, "jac": LOGISTIC.gradient},
        {"fun": LOGISTIC.__call__},
        {"fun": Logistic(aslinearoperator(A), Y)},
    ],
    ids=["structured", "gradient", "values", "operator"],
)
def test_standard_errors_in_raw_units(given):
    result = minimize(**given, x0=np.zeros(11), options=REFINE)
    assert_allclose(np.diag(result.hess_inv) ** 0.5, np.diag(covariance(result.x)) ** 0.5, 1e-4)


@pytest.mark.parametrize(("constant", "origin"), [(1e6, 0), (0, 1e7)])
def test_standard_errors_ignore_a_constant_and_an_origin(constant, origin):
    def both(x):
        return np.cosh(x - origin).sum() + constant, np.sinh(x - origin)

    result = minimize(both, origin + np.array([1.0, 2]), jac=True, options=REFINE)
    assert_allclose(np.diag(result.hess_inv), 1, 1e-5)


def test_standard_errors_allow_for_an_intercept():
    result = minimize(Logistic(A[:, :-1], Y, intercept=True), np.zeros(10), options=REFINE)
    truth = covariance(np.append(result.x, result.intercept))[:-1, :-1]
    assert_allclose(result.hess_inv, truth, 1e-6)


@pytest.mark.parametrize(
    "given",
    [
        {"hess": rosen_hess},
        {"hess": lambda x: sp.csr_array(rosen_hess(x))},
        {"hessp": rosen_hess_prod},
    ],
)
def test_a_given_hessian_costs_no_evaluation(given):
    result = minimize(rosen, np.zeros(3), jac=rosen_der, options=REFINE, **given)
    assert result.nfev == minimize(rosen, np.zeros(3), jac=rosen_der).nfev
    assert_allclose(result.hess_inv, np.linalg.inv(rosen_hess(result.x)))


@pytest.mark.parametrize("kind", ["structured", "gradient", "values"])
def test_bounds_and_singular_hessians(kind):
    rng = np.random.default_rng(0)
    B = rng.standard_normal((30, 4))
    f = LeastSquares(B[:, [0, 1, 2, 3, 3]], B @ [1, -1, 1, 1] + rng.standard_normal(30) / 10)
    result = minimize(
        f if kind == "structured" else f.__call__,
        np.zeros(5),
        jac=None if kind == "values" else f.gradient,
        bounds=[(0, 9)] * 3 + [(None, None)] * 2,
        options=REFINE,
    )
    first, third, _ = np.diag(np.linalg.inv(B[:, [0, 2, 3]].T @ B[:, [0, 2, 3]]))
    assert_allclose(np.diag(result.hess_inv), [first, 0, third, np.inf, np.inf], 1e-4)
    assert "singular" in result.message


def test_refining_keeps_to_maxfun():
    spent = minimize(rosen, np.zeros(3), jac=rosen_der).nfev
    result = minimize(rosen, np.zeros(3), jac=rosen_der, options={"maxfun": spent + 2} | REFINE)
    assert result.success
    assert result.nfev <= spent + 2
    assert "no room to refine" in result.message


@pytest.mark.parametrize("form", [lambda H: H, np.array])
def test_a_refit_is_cheaper(form):
    first = minimize(LOGISTIC.__call__, np.zeros(11), jac=LOGISTIC.gradient)
    f, before = Logistic(A[5:], Y[5:]), first.hess_inv.todense()
    cold, warm = (
        minimize(f.__call__, first.x, jac=f.gradient, options={"hess_inv0": H})
        for H in (None, form(first.hess_inv))
    )
    assert warm.fun == pytest.approx(cold.fun, rel=1e-9)
    assert warm.nfev <= 0.7 * cold.nfev
    assert_array_equal(first.hess_inv, before)


@pytest.mark.parametrize("n", [3, 350])
@pytest.mark.parametrize(
    "make",
    [
        np.eye,
        lambda n: 1e-25 * np.eye(n),
        lambda n: 1e25 * sp.identity(n),
        lambda n: np.diag(np.geomspace(1e-9, 1e9, n)),
        lambda n: -np.eye(n),
        lambda n: np.eye(n + 1),
        lambda n: np.full((n, n), np.nan),
        lambda n: "identity",
        lambda n: (
            scipy.optimize.minimize(
                rosen, np.zeros(n), jac=rosen_der, method="L-BFGS-B", tol=0.1
            ).hess_inv
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_no_hess_inv0_breaks_a_call(n, make):
    f, inverse = quadratic(n)
    result = minimize(f.__call__, np.zeros(n), jac=f.gradient, options={"hess_inv0": make(n)})
    assert result.success
    assert result.fun == pytest.approx(f(-inverse @ f.gradient(np.zeros(n))), rel=1e-8)


def test_a_pickled_result_needs_no_private_module():
    for options in ({"history": True}, {"prox": prox.L1(1)}):
        assert b"scipy_restart._" not in pickle.dumps(
            minimize(LOGISTIC, np.zeros(11), options=options)
        )


def test_it_compares_entry_by_entry_and_says_what_a_root_needs():
    H = minimize(
        lambda x: x @ x + x[0] * x[1], [1.0, 2.0], options={"refine_hess_inv": True}
    ).hess_inv
    assert (H != 0).all() and (H > 0).tolist() == [[True, False], [False, True]]
    assert_allclose(H**2 @ np.eye(2), H.todense() @ H.todense())
    with pytest.raises(ValueError, match="todense"):
        H**0.5
