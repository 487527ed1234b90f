"""Every spelling of a constraint, and what is refused."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from scipy_restart import minimize, nesterov_restart, shgo_method

TARGET, ONES, ZERO = np.array([1.0, 2, 3]), np.ones(3), np.zeros(3)
ON_PLANE = TARGET - 5 / 3  # the nearest point that sums to 1


def distance(x):
    return (x - TARGET) @ (x - TARGET) / 2


def through_scipy(*args, **keywords):
    return scipy.optimize.minimize(*args, method=nesterov_restart, **keywords)


SUMS = [
    {"type": "eq", "fun": lambda x: x.sum() - 1},
    {"type": "EQ", "fun": lambda x, a, b: [a * x.sum() - b], "args": [2, 2]},
    {"type": "ineq", "fun": lambda x, a: a - x.sum(), "jac": lambda x, a: -ONES, "args": (1,)},
    ({"type": "ineq", "fun": lambda x: 1 - x.sum(), "jac": lambda x: [[-1, -1, -1]]},),
    LinearConstraint(ONES, 1, 1),
    LinearConstraint(sp.csr_matrix([[1, 1, 1], [1, 0, 0]]), -np.inf, [1, np.inf]),
    [LinearConstraint(sp.coo_array(np.ones((1, 3), int)), -5, 1), Bounds(-9, 9)],
    NonlinearConstraint(np.sum, 1, 1),
    NonlinearConstraint(np.sum, 0, 1, "3-point", finite_diff_rel_step=1e-4),
    NonlinearConstraint(lambda x: np.exp(x.sum()), -np.inf, np.e, "cs"),
    NonlinearConstraint(np.sum, [1], 1, lambda x: sp.csc_matrix(ONES), lambda x, v: 0),
    NonlinearConstraint(
        lambda x: [x.sum(), x[0] ** 2], -np.inf, [1, 9], finite_diff_jac_sparsity=[ONES, [1, 0, 0]]
    ),
]


@pytest.mark.parametrize("solve", [minimize, through_scipy])
@pytest.mark.parametrize("jac", [None, lambda x: x - TARGET])
@pytest.mark.parametrize("constraints", SUMS)
def test_forms(solve, jac, constraints):
    result = solve(distance, ZERO, jac=jac, constraints=constraints)
    assert result.success
    assert_allclose(result.x, ON_PLANE, atol=1e-6)
    assert_allclose(result.jac, ON_PLANE - TARGET, atol=1e-5)
    assert result.constr_violation <= 1e-8
    assert result.optimality < 1e-5


def test_no_method_goes_to_scipy():
    result = minimize(distance, ZERO, method=None, constraints=SUMS[0])
    assert result.message == "Optimization terminated successfully"


@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_multipliers_have_slsqps_order_and_signs():
    target = np.arange(1.0, 7)
    rows = np.eye(6)
    constraints = [
        LinearConstraint(rows[:2], [0, 0], [0, 1]),
        {"type": "ineq", "fun": lambda x: x[2] - 6},
        LinearConstraint(rows[3:5], [8, -np.inf], [9, 0]),
        {"type": "eq", "fun": lambda x: -x[5]},
    ]
    problem = {"fun": lambda x: (x - target) @ (x - target) / 2, "x0": 0 * target}
    ours = minimize(**problem, constraints=constraints).multipliers
    assert_allclose(ours, [-1, 6, 3, 4, 0, 5, 0, 1], atol=1e-6)
    theirs = scipy.optimize.minimize(**problem, constraints=constraints, method="SLSQP")
    assert_allclose(theirs.get("multipliers", ours), ours, atol=1e-3)


def test_a_matrix_keeps_its_shape():
    margins = {"type": "eq", "fun": lambda X: np.append(X.sum(axis=0), X.sum(axis=1)) - 1}
    result = minimize(lambda X: (X**2).sum(), np.eye(3), constraints=margins)
    assert_allclose(result.x, np.full((3, 3), 1 / 3), atol=1e-6)


def test_functions_may_spoil_their_argument_and_reuse_a_buffer():
    value, row, x0 = np.zeros(1), np.zeros(3), np.ones(3)

    def fun(x):
        value[0], x[:] = x @ x - 1, np.nan
        return value

    def jac(x):
        row[:], x[:] = 2 * x, np.nan
        return row

    result = minimize(distance, x0, constraints={"type": "eq", "fun": fun, "jac": jac})
    assert_allclose(result.x, TARGET / np.linalg.norm(TARGET), atol=1e-6)
    assert_array_equal(x0, 1)


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint(ONES, 0.5, 1, keep_feasible=True),
        NonlinearConstraint(np.sum, 0, 1, keep_feasible=True),
    ],
)
def test_keep_feasible_that_cannot_be_honoured_is_warned_of_at_the_users_line(constraint):
    with pytest.warns(OptimizeWarning, match="keep_feasible") as caught:
        through_scipy(distance, ZERO, constraints=constraint)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("named", "constraint"),
    [
        ("must be a dict", np.sum),
        ("'type'", {"fun": np.sum}),
        ("'type'", {"type": "le", "fun": np.sum}),
        ("'fun'", {"type": "eq"}),
        ("value", {"type": "eq", "fun": lambda x: None}),
        ("real", {"type": "eq", "fun": lambda x: 1j}),
        ("'jac'", {"type": "eq", "fun": np.sum, "jac": ONES}),
        ("shape", {"type": "eq", "fun": lambda x: x[:2], "jac": lambda x: np.ones((3, 2))}),
        ("3 columns", LinearConstraint([1, 1], 0, 1)),
        ("finite", LinearConstraint([1, np.nan, 1], 0, 1)),
        ("lb <= ub", NonlinearConstraint(np.sum, 1, 0)),
        ("1 entries", NonlinearConstraint(np.sum, [0, 0], 1)),
        ("sparsity", NonlinearConstraint(np.sum, 0, 1, finite_diff_jac_sparsity=[1, 1])),
    ],
)
def test_bad_input_is_named_before_any_work(named, constraint):
    with pytest.raises((TypeError, ValueError), match=named) as caught:
        minimize(pytest.fail, ZERO, constraints=[SUMS[0], constraint])
    assert "constraints[1]" in str(caught.value)


def test_shgo():
    result = scipy.optimize.shgo(
        distance, [(-2, 2)] * 3, constraints=SUMS[3], minimizer_kwargs={"method": shgo_method}
    )
    assert_allclose(result.x, ON_PLANE, atol=1e-6)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="no callable polish")
def test_differential_evolution():
    result = scipy.optimize.differential_evolution(
        distance, [(-2, 2)] * 3, constraints=SUMS[6][0], maxiter=3, seed=0, polish=minimize
    )
    assert_allclose(result.x, ON_PLANE, atol=1e-6)
