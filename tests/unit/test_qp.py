"""Each solver of a quadratic plus a term, against a planted solution or its conditions."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from parts import definite, planted

from scipy_restart._core.separable import ZERO, separable
from scipy_restart._core.settings import GREEDY
from scipy_restart._core.term import PricedRows
from scipy_restart._matrices.conjugate_gradients import conjugate_gradients
from scipy_restart._matrices.hessian import DenseHessian, Hessian, SparseHessian
from scipy_restart._matrices.kkt import KKT, CompactHessian
from scipy_restart._qp.active_set import ActiveSetNewton
from scipy_restart._qp.admm import ADMM
from scipy_restart._qp.lars import follow_knots, follow_wide
from scipy_restart._qp.lawson_hanson import Batch
from scipy_restart._qp.mehrotra import central_path
from scipy_restart._qp.priced import PricedProgram
from scipy_restart._qp.primal_dual import Hinges, Sizes
from scipy_restart._qp.quadratic_program import QuadraticProgram
from scipy_restart._terms.taut_string import TautString

HELD = {
    "dense": DenseHessian,
    "sparse": lambda H: SparseHessian(sp.csr_array(H)),
    "products": lambda H: Hessian(H.dot, H.diagonal(), H.size),
}


@pytest.mark.parametrize("held", HELD)
def test_active_set_newton_finds_the_planted_face(held, rng):
    H, (x, subgradient) = definite(rng, 40), planted(rng, 40, 0.3, 1.0)
    h = separable(0.3, 0.0, -1.0, 1.0)
    solver = ActiveSetNewton(HELD[held](H), h, np.zeros(40), -H @ x - subgradient, GREEDY)
    solver.finish(1e-12, rounds=50)
    assert_allclose(solver.x, x, atol=1e-8)
    assert_array_equal(h.active(solver.x), h.active(x))


def test_admm_reaches_the_minimum_and_bounds_its_own_excess(rng):
    H, (x, subgradient) = definite(rng, 15), planted(rng, 15, 0.3, 1.0)
    h, g = separable(0.3, 0.0, -1.0, 1.0), -H @ x - subgradient

    def model(z):
        return g @ z + z @ H @ z / 2 + h.value(z)

    solutions = ADMM(h).solutions(np.linalg.cholesky(np.linalg.inv(H)).T, np.zeros(15), g)
    for _, found in zip(range(200), solutions, strict=False):
        assert model(found.x) - model(x) <= found.excess + 1e-13
    assert_allclose(found.x, x, atol=1e-6)


def under_rows(rng, n, m, weight):
    """Return H, g, J, the rows' ends, the solution and its multipliers."""
    H, (x, subgradient) = definite(rng, n), planted(rng, n, weight, 2.0)
    J, kind = rng.standard_normal((m, n)), np.arange(m) % 3  # equal, on the upper end, loose
    y = np.choose(kind, [rng.standard_normal(m), rng.uniform(0.1, 1, m), 0])
    low, high = np.where(kind, -np.inf, J @ x), J @ x + (kind == 2)
    return H, -H @ x - subgradient - y @ J, J, low, high, x, y


@pytest.mark.parametrize("weight", [0.0, 0.4])
@pytest.mark.parametrize(("n", "m"), [(30, 4), (140, 18)])
def test_the_qp_solver_finds_the_point_and_its_multipliers(n, m, weight, rng):
    H, g, J, low, high, x, y = under_rows(rng, n, m, weight)
    B, h = CompactHessian(np.ones(n), H), separable(weight, 0.0, -2.0, 2.0)
    step = QuadraticProgram(B, h, np.zeros(n), g, J, np.full(m, 1e-14)).solve(low, high, 0 * y)
    assert step.is_optimal
    assert_allclose(step.end, x, atol=1e-5)
    assert_allclose(step.multipliers, y, atol=1e-5)


def test_the_qp_solver_sees_a_contradiction_and_can_price_it():
    B, J = CompactHessian(np.ones(1), np.ones(1)), np.ones((2, 1))
    ends = np.array([1, -np.inf]), np.array([np.inf, -1])
    qp = QuadraticProgram(B, ZERO, np.zeros(1), np.zeros(1), J, np.full(2, 1e-15))
    assert not qp.solve(*ends, np.zeros(2)).is_consistent
    # x^2 / 2 + 0.7 (1 - x) + 0.2 (x + 1)
    assert_allclose(qp.solve(*ends, np.zeros(2), caps=np.array([0.7, 0.2])).end, 0.5, atol=1e-7)


def test_mehrotras_method_alone_converges(rng):
    n, m = 30, 6
    H, g, J, low, high, x, y = under_rows(rng, n, m, 0.0)
    kkt, none = KKT(CompactHessian(np.ones(n), H), J), np.zeros(n + m)
    ends = np.append(np.full(n, -2.0), low), np.append(np.full(n, 2.0), high)
    *_, last = central_path(
        lambda *given: kkt.factor(np.arange(n), *given),
        J,
        lambda z, multipliers: g + H @ z + multipliers @ J,
        Hinges(*ends, none + np.inf, none, none),
        Sizes(none + 1, 10.0),
    )
    assert_allclose(last.on_face, x, atol=1e-6)
    assert_allclose(last.multipliers, y, atol=1e-6)


@pytest.mark.parametrize("n", [30, 400])
def test_both_proxes_of_differences_meet_their_conditions(n, rng):
    v, D = rng.standard_normal(n).cumsum(), sp.csr_array(np.diff(np.eye(n), axis=0))
    x, zeros = TautString(n).denoised(v, 2.0), np.zeros(n - 1)
    dual, jumps = np.cumsum(x - v), np.diff(x)
    assert np.abs(dual).max() <= 2 + 1e-9
    assert_allclose(dual[:-1][jumps != 0], 2 * np.sign(jumps[jumps != 0]))
    rows, H = PricedRows(D, zeros, zeros, zeros + 2, ZERO), CompactHessian(np.ones(n), np.ones(n))
    assert_allclose(PricedProgram(rows, H, v, 0 * v).solve(1e-15).x, x, atol=1e-6)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
@pytest.mark.parametrize(("method", "m", "n"), [("gram", 150, 70), ("wide", 20, 60)])
def test_least_angle_regression_meets_the_lassos_conditions(method, m, n, ridge, rng):
    B, b = rng.standard_normal((m, n)) + rng.standard_normal((m, 1)), rng.standard_normal(m)
    weights = np.abs(b @ B).max() * np.geomspace(0.9, 0.01, 8)
    follow, given = (follow_knots, B.T @ B) if method == "gram" else (follow_wide, B)
    for weight, x in zip(weights, follow(given, ridge, b @ B, weights), strict=True):
        pull = (b - B @ x) @ B - ridge * x
        assert np.abs(pull).max() <= weight * (1 + 1e-7)
        assert_allclose(pull[x != 0], weight * np.sign(x[x != 0]), rtol=1e-7)


@pytest.mark.parametrize("n", [8, 55])
def test_lawson_and_hanson_agrees_with_nnls(n, rng):
    A, B = rng.standard_normal((70, n)) + 1, rng.standard_normal((9, 70)) + 1
    found = Batch(A.T @ A, separable(lower=0.0)).solve(np.zeros((9, n)), -B @ A)
    assert_allclose(found, [scipy.optimize.nnls(A, b)[0] for b in B], atol=1e-9)


def test_conjugate_gradients_take_a_step_for_each_distinct_eigenvalue(rng):
    curvatures, r = rng.permutation(np.repeat([1.0, 3, 10], 7)), rng.standard_normal(21)
    steps = conjugate_gradients(lambda v: curvatures * v, r, lambda v: v)
    assert_allclose([next(steps) for _ in range(3)][-1].x, r / curvatures)


@pytest.mark.parametrize("folds", [False, True])
@pytest.mark.parametrize("is_curve", [True, False])
def test_sparse_kkt_systems_agree_with_a_dense_solve(rng, is_curve, folds):
    """A curve makes a band and a graph does not. Either may go by the normal equations."""
    n, eye = 300, sp.csr_array(sp.identity(300))
    J = sp.csr_array(
        eye[1:, :] - eye[np.arange(n - 1) if is_curve else rng.integers(n, size=n - 1)]
    )
    d, soft, r = rng.uniform(1, 2, n), rng.uniform(0.1, 1, n - 1), rng.standard_normal(2 * n - 1)
    kkt = KKT(CompactHessian(np.ones(n), d), J, folds=folds)
    solve = kkt.factor(np.arange(n), 0 * d, np.arange(n - 1), soft)
    whole = np.block([[np.diag(d), J.T.toarray()], [J.toarray(), -np.diag(soft)]])
    assert_allclose(whole @ solve(r), r, atol=1e-10)
