"""Constrained minima against closed forms and other solvers; and runs that must not succeed."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from generated import generators
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import softmax
from sklearn.isotonic import isotonic_regression
from sklearn.svm import SVC

from scipy_restart import LeastSquares, Logistic, Quadratic, minimize, prox

CIRCLE = {"type": "eq", "fun": lambda x: x @ x - 1}
SUM = {"type": "eq", "fun": lambda x: x.sum() - 1}


def squares(x):
    return x @ x


@given(generators, st.integers(2, 12), st.booleans())
def test_linear_programs_agree_with_linprog(rng, n, is_structured):
    A, c = rng.integers(-2, 3, (2 * n, n)), rng.integers(-3, 4, n).astype(float)
    b = rng.integers(-1, 4, 2 * n)  # small integers make many vertices degenerate
    fun = Quadratic(np.zeros((n, n)), c) if is_structured else lambda x: c @ x
    rows = LinearConstraint(A, -np.inf, b)
    result = minimize(fun, np.ones(n), jac=lambda x: c, bounds=[(-5, 5)], constraints=rows)
    expected = scipy.optimize.linprog(c, A, b, bounds=(-5, 5))
    assert result.status == {0: 0, 2: 4}[expected.status]
    assert not result.success or result.fun == pytest.approx(expected.fun, abs=1e-7)


@pytest.mark.parametrize("n", [20, 400])
@pytest.mark.parametrize("form", ["linear", "dict", "sparsity"])
def test_monotone_fit(n, form):
    seen = np.linspace(0, 3, n) + np.random.default_rng(0).standard_normal(n)
    D = sp.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    rising = {
        "linear": LinearConstraint(D, 0, np.inf),
        "dict": {"type": "ineq", "fun": np.diff},
        "sparsity": NonlinearConstraint(np.diff, 0, np.inf, finite_diff_jac_sparsity=D),
    }[form]
    result = minimize(
        lambda x: (squares(x - seen), 2 * (x - seen)), seen, jac=True, constraints=rising
    )
    assert result.success
    assert_allclose(result.x, isotonic_regression(seen), atol=1e-6)


@pytest.mark.parametrize(("n", "steepness"), [(10_000, 5), (1000, 30)])
def test_maximum_entropy_in_linear_memory(n, steepness):
    powers = np.linspace(-1, 1, n) ** np.arange(3)[:, None]
    expected = softmax([0, 2, -steepness] @ powers)
    moments = LinearConstraint(powers, powers @ expected, powers @ expected)
    tracemalloc.start()
    result = minimize(
        lambda p: (p @ np.log(p), np.log(p) + 1),
        np.full(n, 1 / n),
        jac=True,
        bounds=Bounds(1e-30, 1),
        constraints=moments,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert_allclose(result.x, expected, rtol=1e-4, atol=1e-8)
    assert peak < 300 * 8 * n


@pytest.mark.parametrize("n", [60, 350])
@pytest.mark.parametrize("is_structured", [False, True])
def test_svm_dual_and_its_bias(n, is_structured):
    rng = np.random.default_rng(0)
    labels = rng.choice([-1.0, 1.0], n)
    X = rng.standard_normal((n, 4)) + labels[:, None] / 2
    f = Quadratic((X * labels[:, None]) @ (X.T * labels), -np.ones(n))
    result = minimize(
        f if is_structured else f.__call__,
        np.zeros(n),
        jac=f.gradient,
        bounds=Bounds(0, 1),
        constraints={"type": "eq", "fun": labels.dot},
    )
    expected = SVC(kernel="linear", tol=1e-9).fit(X, labels)
    assert result.success
    assert "gap" not in result
    assert np.count_nonzero(result.x) == len(expected.support_)
    assert_allclose(result.x * labels @ X, expected.coef_[0], atol=1e-4)
    assert_allclose(-result.multipliers, expected.intercept_, atol=1e-4)


@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"restart": "gradient"},
        {"prox": prox.L1(2)},
        {"prox": prox.ElasticNet(2, 1)},
        {"prox": prox.GroupL2(3, 2)},
        {"prox": prox.Simplex()},
        {"prox": prox.TotalVariation(1)},
        {"projection": lambda v: prox.L2Ball(0.7).prox(v, 1)},
    ],
)
def test_terms_and_objectives_meet_the_conditions_of_optimality(kind, options):
    rng = np.random.default_rng(1)
    f = kind(rng.standard_normal((40, 6)), rng.random(40) < 0.5, intercept=True)
    A, b = np.array([[1.0, 2, 0, 0, 1, 0], [0, 0, 1, -1, 0, 0]]), np.array([0.5, 0.2])
    rows = LinearConstraint(A, b, [b[0], np.inf])
    result = minimize(f, np.zeros(6), constraints=rows, options=options)
    x, (_, multiplier) = result.x, result.multipliers
    assert result.success
    assert "intercept" in result
    assert_allclose([A[0] @ x - b[0], min(A[1] @ x - b[1], multiplier)], 0, atol=1e-7)
    stepped = x - (f.gradient(x) - result.multipliers @ A) / 40
    stepped = options["prox"].prox(stepped, 1 / 40) if "prox" in options else stepped
    assert_allclose(options.get("projection", np.array)(stepped), x, atol=1e-5)


@pytest.mark.parametrize("n", [5, 400])
def test_a_quadratic_under_a_curved_constraint(n):
    q = np.linspace(1, 2, n)
    result = minimize(Quadratic(sp.identity(n), q), np.ones(n), constraints=CIRCLE)
    assert result.success
    assert_allclose(result.x, -q / np.linalg.norm(q), atol=1e-5)


@pytest.mark.parametrize("x0", [[1, 0, 0], [0, 1, 0], [0, 0, 0]])
def test_maxima_saddles_and_a_vanishing_jacobian_are_left(x0):
    result = minimize(lambda x: x**2 @ [3, 2, 1], x0, constraints=CIRCLE)
    assert result.success
    assert result.fun == pytest.approx(1)


def test_an_inequality_with_no_price_is_probed_inwards():
    ends = {"type": "ineq", "fun": lambda x: [x[0], 1 - x[0]]}
    assert minimize(lambda x: -squares(x), [0], constraints=ends).fun == pytest.approx(-1)


@pytest.mark.parametrize("constant", [0, 1])
def test_feasibility_alone(constant):
    result = minimize(lambda x: constant, [3, 1, 2], constraints=[CIRCLE, SUM])
    assert result.success
    assert_allclose([squares(result.x), result.x.sum()], 1, atol=1e-8)


def test_bounds_hold_for_constraint_functions():
    def inside(x):
        assert ((x >= [0, 0, 2]) & (x <= [1, 1, 2])).all()
        return x

    root = {"type": "ineq", "fun": lambda x: np.sqrt(inside(x)[0] + 1e-3) + x[1] - 1.5}
    box = [(0, 1), (0, 1), (2, 2)]
    for options in ({}, {"polish": False}):
        result = minimize(
            lambda x: inside(x) @ [4, 1, 0],
            [0, 0, 0],
            bounds=box,
            constraints=root,
            options=options,
        )
        assert result.success
        assert_allclose(result.x, [0.249, 1, 2], atol=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("n", [2, 400])
@pytest.mark.parametrize("options", [{}, {"prox": prox.L2Ball(99)}], ids=["plain", "ball"])
def test_infeasible_in_any_units(scale, n, options):
    rows = LinearConstraint(scale * np.eye(n)[[1, 0, 0]], [0, scale, -np.inf], [0, np.inf, 0])
    result = minimize(squares, np.ones(n), jac=lambda x: 2 * x, constraints=rows, options=options)
    assert (result.status, result.success) == (4, False)
    assert result.constr_violation == pytest.approx(scale / 2, rel=0.1, abs=0)
    assert "`constraints[0]`" in result.message
    assert "entry 0" not in result.message


@pytest.mark.parametrize(
    "problem",
    [
        {"constraints": {"type": "eq", "fun": lambda x: x @ x + 1}},
        {"constraints": [CIRCLE, {"type": "ineq", "fun": lambda x: x[0] - 3}]},
        {"constraints": SUM, "bounds": [(1, 2)]},
        {"constraints": SUM, "bounds": [(1, 1)]},
        {"constraints": SUM, "options": {"prox": prox.Simplex(2)}},
    ],
)
def test_infeasible(problem):
    result = minimize(squares, [0.3, 2], **problem)
    assert result.status == 4
    assert result.nfev < 3000


def test_a_constraint_in_single_precision():
    rough = {"type": "eq", "fun": lambda x: x.astype("f").sum() - np.float32(0.7)}
    result = minimize(squares, [1, 2, 3], jac=lambda x: 2 * x, constraints=rough)
    assert result.success
    assert_allclose(result.x, 0.7 / 3, atol=1e-3)


def test_ctol_admits_constraints_that_nearly_agree():
    rough = [SUM, {"type": "eq", "fun": lambda x: x.sum() - 1.0001}]
    assert minimize(squares, [0, 3], constraints=rough).status == 4
    result = minimize(squares, [0, 3], constraints=rough, options={"ctol": 1e-3})
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-3)


@pytest.mark.parametrize("fun", [lambda x: x[0], Quadratic(np.zeros((3, 3)), [1, 0, 0])])
def test_unbounded(fun):
    result = minimize(fun, [0, 1, 0], constraints=SUM)
    assert result.status == 2
    assert "unbounded" in result.message


def test_a_constraint_that_is_not_finite_is_named():
    result = minimize(squares, [-1, 1], constraints=[SUM, {"type": "eq", "fun": np.log}])
    assert result.status == 3
    assert "entry 0 of `constraints[1]`" in result.message


def test_a_wrong_gradient_or_jacobian_is_no_false_success():
    def fun(x):
        return squares(x - [1, 2, 3])

    assert not minimize(fun, [1, 0, 0], jac=lambda x: -2 * x - [1, 5, 0], constraints=SUM).success
    wrong = SUM | {"jac": lambda x: [1, 2, 1]}
    result = minimize(fun, [1, 0, 0], constraints=wrong)  # values alone may still find the minimum
    assert not result.success or np.allclose(result.x, np.array([1, 2, 3]) - 5 / 3, atol=1e-5)


def test_limits_reports_and_tolerances():
    problem = {"fun": scipy.optimize.rosen, "x0": [0.6, -0.8], "constraints": CIRCLE}
    seen, best = [], minimize(**problem)
    result = minimize(**problem, callback=seen.append, options={"history": True, "maxiter": 3})
    assert (result.status, result.nit, len(seen), len(result.history["fun"])) == (1, 3, 3, 3)
    assert result.constr_violation <= 1e-8
    assert result.fun <= scipy.optimize.rosen([0.6, -0.8])
    assert minimize(**problem, options={"maxfun": 20}).nfev <= 20
    assert minimize(**problem, options={"gtol": 1e-4}).optimality <= 1e-4
    for accuracy in (1e-2, 1e-20):
        result = pickle.loads(pickle.dumps(minimize(**problem, tol=accuracy)))
        assert result.success
        assert result.fun <= best.fun + accuracy + 1e-8
