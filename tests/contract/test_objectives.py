"""LeastSquares, Logistic and Quadratic: their data, their answers and their costs."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import expit
from sklearn.linear_model import ElasticNet, Lasso

from scipy_restart import LeastSquares, Logistic, Quadratic, minimize, prox

FORMS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": lambda A: A.repeat(2, axis=1)[:, ::2],
    "list": np.ndarray.tolist,
    "operator": aslinearoperator,
    "frame": pd.DataFrame,
    "sparse frame": lambda A: pd.DataFrame(A).astype(pd.SparseDtype(float, 0.0)),
    "csr_matrix": sp.csr_matrix,
} | {
    name: getattr(sp, f"{name}_array") for name in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
main_forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


def data(m=60, n=80, seed=0):
    rng = np.random.default_rng(seed)
    A = (1 + rng.standard_normal((m, n))) * (rng.random((m, n)) < 0.4)
    return A, A[:, :4] @ [3, -2, 1, -2] + rng.standard_normal(m) + 1, rng.uniform(0, 2, m)


def lasso_violation(x, g, weight):
    return np.where(x == 0, np.abs(g) - weight, np.abs(g + weight * x / (abs(x) + (x == 0)))).max()


@each_form
def test_weighted_elastic_net_with_intercept(form):
    A, b, w = data()
    peer = ElasticNet(8 / w.sum(), l1_ratio=0.75, tol=1e-14, max_iter=10**5).fit(A, b, w)
    f = LeastSquares(form(A), pd.Series(b), sample_weight=w, intercept=True)
    result = minimize(f, np.zeros(80), options={"prox": prox.ElasticNet(6, 2)})
    assert result.success
    assert_allclose(result.x, peer.coef_, atol=1e-6)
    assert result.intercept == pytest.approx(peer.intercept_, abs=1e-5)
    assert result.intercept == pytest.approx(f.intercept(result.x))


@each_form
@pytest.mark.parametrize("labels", [lambda y: y, lambda y: 2 * y - 1], ids=["0/1", "-1/1"])
def test_weighted_logistic_regression_with_intercept(form, labels):
    A, b, w = data()
    f = Logistic(form(A), labels(b > 1), sample_weight=w, intercept=True)
    result = minimize(f, np.zeros(80), options={"prox": prox.L1(1)})
    slopes = w * (expit(A @ result.x + result.intercept) - (b > 1))
    assert result.success
    assert abs(slopes.sum()) < 1e-9
    assert lasso_violation(result.x, A.T @ slopes, 1) < 1e-5


@each_form
def test_box_qp(form):
    A, b, _ = data(100, 70)
    peer = scipy.optimize.lsq_linear(A, b, (-0.05, 1), "bvls")
    result = minimize(Quadratic(form(A.T @ A), -A.T @ b), np.zeros(70), bounds=[(-0.05, 1)])
    assert result.success
    assert_allclose(result.x, peer.x, atol=1e-6)


@main_forms
@pytest.mark.parametrize("intercept", [False, True])
def test_complex_lasso(form, intercept):
    (A, b, w), (Ai, bi, _) = data(), data(seed=1)
    A, b = A + 1j * Ai, b - 1j * bi
    f = LeastSquares(form(A), b, sample_weight=w, intercept=intercept)
    result = minimize(f, np.zeros(80), options={"prox": prox.L1(20)})
    slopes = w * (A @ result.x + result.get("intercept", 0) - b)
    assert result.success
    assert lasso_violation(result.x, A.conj().T @ slopes, 20) < 1e-4
    assert not intercept or abs(slopes.sum()) < 1e-9
    assert result.gap <= 1e-7 * result.fun


@main_forms
@pytest.mark.parametrize("shape", [(80, 2), (160,)])
def test_several_right_hand_sides(form, shape):
    A, b, w = data()
    B = np.column_stack([b, b[::-1]])
    peer = Lasso(8 / w.sum(), tol=1e-14, max_iter=10**5).fit(A, B, w)
    f = LeastSquares(form(A), B, sample_weight=w, intercept=True)
    result = minimize(f, np.zeros(shape), options={"prox": prox.L1(8)})
    assert result.success
    assert_allclose(result.x, peer.coef_.T.reshape(shape), atol=1e-5)
    assert_allclose(result.intercept, peer.intercept_, atol=1e-4)


@main_forms
def test_degenerate_columns_and_weights(form):
    A, b, _ = data()
    A[:, 4], A[:, 5], A[:, 6] = A[:, 0], 0, A[:, 1] - A[:, 2]
    weight = np.r_[0, 2, 2, np.inf, 0, 0, np.full(74, 2.0)]
    result = minimize(LeastSquares(form(A), b), np.ones(80), options={"prox": prox.L1(weight)})
    assert result.success
    assert result.x[3] == 0
    free = np.isfinite(weight)
    assert lasso_violation(result.x[free], (A.T @ (A @ result.x - b))[free], weight[free]) < 1e-4


@main_forms
@pytest.mark.parametrize("rank", [0, 1, 20])
def test_singular_q(form, rank):
    A, q = data(rank, 50)[0], data(50)[1]
    Q = A.T @ A
    result = minimize(Quadratic(form(Q), q), np.zeros(50), bounds=[(-1, 1)])
    assert result.success
    assert_allclose((result.x - Q @ result.x - q).clip(-1, 1), result.x, atol=1e-5)


@main_forms
def test_unbounded_quadratic_is_named(form):
    f = Quadratic(form(np.array([[1.0, -1], [-1, 1]])), [-1, 0])
    result = minimize(f, [0, 0], bounds=[(0, None)])
    assert not result.success
    assert "unbounded" in result.message


@main_forms
def test_indefinite_q_is_refused(form):
    with pytest.raises(ValueError, match="semidefinite"):
        minimize(Quadratic(form(np.array([[1.0, 2], [2, 1]])), [0, 0]), [0, 0], bounds=[(-1, 1)])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_q_that_is_not_symmetric(form):
    f = Quadratic(form(np.array([[2.0, 2], [0, 2]])), [-3, -3])
    assert_allclose(minimize(f, [0, 0]).x, [1, 1])


def test_a_long_obstacle_problem_finds_its_contact_set():
    """Gradient projection would move the ends of that set by a few points a round."""
    n, depth = 4001, 0.02
    Q = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    floor = scipy.optimize.Bounds(-depth, np.inf)
    result = minimize(Quadratic(Q, np.ones(n)), np.zeros(n), bounds=floor, options={"maxiter": 30})
    t = np.arange(1, n + 1) / (n + 1)
    before_contact = np.maximum(np.sqrt(2 * depth) - np.minimum(t, 1 - t), 0)
    assert result.success
    assert_allclose(result.x, before_contact**2 / 2 - depth, atol=1e-7)


def test_objectives_are_plain_callables():
    A, b, w = data(80, 10)
    f = LeastSquares(A, b, sample_weight=w)
    result = scipy.optimize.minimize(f, np.zeros(10), jac=f.gradient, method="BFGS")
    assert_allclose(result.x, np.linalg.solve(A.T * w @ A, A.T @ (w * b)), atol=1e-5)


@pytest.mark.parametrize("scheme", [{"restart": "gradient"}, {"restart": "function"}])
def test_an_iteration_costs_one_product_each_way(scheme):
    (A, b, _), calls = data(), []
    operator = LinearOperator(
        A.shape,
        lambda x: calls.append("A") or A @ x,
        lambda r: calls.append("A'") or A.T @ r,
        dtype=float,
    )
    options = {"prox": prox.L1(0.1), "gtol": 0, "maxiter": 300, **scheme}
    for step, slack in ((np.linalg.norm(A, 2) ** -2, 5), (None, 47)):  # 2 test the adjoint
        calls.clear()
        minimize(LeastSquares(operator, b), np.zeros(80), options=options | {"step": step})
        assert 300 <= calls.count("A") <= 300 + slack
        assert 300 <= calls.count("A'") <= 300 + slack


def test_sparse_data_with_an_intercept_stay_sparse():
    rng, size = np.random.default_rng(0), 20_000
    A = sp.csc_array((rng.random(10 * size), rng.integers(size, size=(2, 10 * size))))
    b = 5 + A @ rng.standard_normal(A.shape[1])
    tracemalloc.start()
    f = LeastSquares(A, b, intercept=True)
    result = minimize(f, np.zeros(A.shape[1]), options={"prox": prox.L1(2)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert np.count_nonzero(result.x) > 4000  # too many for a Gram matrix
    assert peak < 10 * (A.data.nbytes + A.indices.nbytes)


def test_data_are_not_changed():
    A, b, w = data()
    repeated = sp.csc_array(([1.0, 2, 3], [1, 0, 0], [0, 3]), shape=(2, 1))
    for array in (A, b, w):
        array.flags.writeable = False
    f = LeastSquares(A, b, sample_weight=w, intercept=True)
    assert minimize(f, np.zeros(80), options={"prox": prox.L1(1)}).success
    assert_allclose(minimize(LeastSquares(repeated, [10, 2]), [0]).x, [2])
    assert_array_equal(repeated.indices, [1, 0, 0])


EYE, NAN = np.eye(2), np.array([[1, np.nan], [0, 1]])


@pytest.mark.parametrize(
    ("named", "build"),
    [
        ("`A`", lambda: LeastSquares(NAN, [1, 1])),
        ("`A`", lambda: LeastSquares(sp.csr_array(NAN), [1, 1])),
        ("`A`", lambda: LeastSquares([1, 1], [1, 1])),
        ("`A`", lambda: LeastSquares(pd.DataFrame({"a": ["x", "y"]}), [1, 1])),
        ("`A`", lambda: LeastSquares(np.ma.masked_equal(EYE, 0), [1, 1])),
        ("`b`", lambda: LeastSquares(EYE, [1, 1, 1])),
        ("`b`", lambda: LeastSquares(EYE, [1, np.inf])),
        ("`sample_weight`", lambda: LeastSquares(EYE, [1, 1], sample_weight=[1, -1])),
        ("`x0`", lambda: minimize(LeastSquares(EYE, [1, 1]), [0, 0, 0])),
        ("`y`", lambda: Logistic(EYE, [1, 2])),
        ("both labels", lambda: Logistic(EYE, [1, 1], intercept=True)),
        ("`Q`", lambda: Quadratic(np.ones((2, 3)), [1, 1])),
        ("`q`", lambda: Quadratic(EYE, [1])),
        ("symmetric", lambda: Quadratic(aslinearoperator(np.tri(2)), [1, 1])),
        ("rmatvec", lambda: minimize(LeastSquares(LinearOperator((1, 1), abs), [1]), [0])),
    ],
)
def test_bad_data_are_named(named, build):
    with pytest.raises((ValueError, TypeError), match=named):
        build()


@pytest.mark.parametrize("name", ["dask", "matvec", "sparse", "to_delayed"])
def test_the_names_of_columns_do_not_matter(name):
    frame = pd.DataFrame(np.eye(3), columns=["chunks", name, "shape"])
    assert_allclose(minimize(LeastSquares(frame, [1, 2, 3]), np.zeros(3)).x, [1, 2, 3])
