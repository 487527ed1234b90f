"""Constraints in odd units, nearly parallel, rounded or kept feasible; and factors that fill in."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

from benchmarks.problems import families
from scipy_restart import Quadratic, minimize, prox


def distance_to(target):
    return lambda x: ((x - target) @ (x - target) / 2, x - target)


@pytest.mark.parametrize("unit", [1e-13, 1e-10, 1, 1e10])
@pytest.mark.parametrize(("need", "is_feasible"), [(2.5, True), (3.5, False)])
def test_infeasibility_is_proved_in_any_unit(unit, need, is_feasible):
    """Each of three variables can supply 1."""
    units = np.array([1, unit, 1])
    result = minimize(
        lambda x: (units @ x, units),
        np.zeros(3),
        jac=True,
        bounds=Bounds(0, 1 / units),
        constraints=LinearConstraint(units, need, np.inf),
    )
    assert (result.status == 4) != is_feasible
    assert not result.success or result.fun == pytest.approx(need)


def test_rows_that_disagree_only_by_rounding_are_feasible():
    A = np.array([[0.1, 0.2, 0.3], [0.3, 0.6, 0.9]]) * 1e9
    b = A @ [1 / 3, 1 / 7, 1e3]
    result = minimize(distance_to(0), np.zeros(3), jac=True, constraints=LinearConstraint(A, b, b))
    assert result.success
    np.testing.assert_allclose(result.x, A[0] * b[0] / (A[0] @ A[0]))


@pytest.mark.parametrize("angle", [1e-5, 1e-7, 1e-9])
def test_nearly_parallel_rows(angle):
    """The rows say that sum(x) = 1 and, by their difference, that x[0] <= 0."""
    target, tilted = np.array([3.0, 1, -2, 0.5]), np.ones(4) + angle * np.eye(4)[0]
    rows = LinearConstraint([np.ones(4), tilted], [1, -np.inf], 1)
    result = minimize(Quadratic(np.eye(4), -target), np.zeros(4), constraints=rows)
    exact = np.append(0, target[1:] + (1 - target[1:].sum()) / 3)
    assert result.success
    assert result.constr_violation <= 1e-8
    assert result.fun <= exact @ exact / 2 - target @ exact + 1e-5


@pytest.mark.parametrize("weight", [1e6, 1e12])
def test_bounds_that_are_never_reached_change_nothing_beside_a_huge_weight(weight):
    """A cart is steered to the origin. The variables are its positions, speeds and pushes."""
    n = 25
    rise, earlier = sp.eye(n) - sp.eye(n, k=-1), 0.1 * sp.eye(n, k=-1)
    A = sp.bmat([[rise, -earlier, None], [None, rise, -earlier]], format="csr")
    b, Q = 5.0 * np.eye(2 * n)[0], sp.diags(np.repeat([weight, 0, 1], n), format="csr")
    free, loose = (
        minimize(
            Quadratic(Q, np.zeros(3 * n)),
            np.zeros(3 * n),
            bounds=Bounds(-(top := np.repeat([far, far, 2], n)), top),
            constraints=LinearConstraint(A, b, b),
        )
        for far in (np.inf, 1e9)
    )
    fastest = 5 - 0.01 * np.arange(n) * np.arange(-1, n - 1)  # braking as hard as is allowed
    assert free.success
    assert loose.success
    assert loose.fun == pytest.approx(free.fun, rel=1e-7)
    assert loose.fun == pytest.approx(weight * np.sum(fastest.clip(0) ** 2) / 2, rel=1e-2)


@pytest.mark.parametrize("kind", ["rounded", "noisy"])
def test_a_constraint_that_is_known_to_six_digits(kind):
    rng = np.random.default_rng(0)

    def area(x):
        exact = x[0] * x[1] - 4
        return round(exact, 6) if kind == "rounded" else exact + 1e-6 * rng.standard_normal()

    rows = {"type": "ineq", "fun": area}
    result = minimize(lambda x: x[0] + 4 * x[1], [6, 5], bounds=Bounds(0.1, 9), constraints=rows)
    assert result.fun == pytest.approx(8, abs=1e-3)
    assert result.constr_violation < 1e-4


@pytest.mark.parametrize(("n", "has_gradient"), [(5, False), (12, False), (60, True)])
def test_kept_rows_hold_at_every_call_from_a_start_on_all_of_them(n, has_gradient):
    target, calls = np.random.default_rng(n).standard_normal(n), []
    sums = np.tril(np.ones((n, n)))

    def fun(x):
        calls.append((sums @ x).min())
        return distance_to(target)(x) if has_gradient else distance_to(target)(x)[0]

    rows = LinearConstraint(sums, 0, np.inf, keep_feasible=True)
    result = minimize(fun, np.zeros(n), jac=has_gradient, constraints=rows)
    assert result.success
    assert min(calls) >= -1e-10
    assert result.nfev == len(calls)
    least = scipy.optimize.nnls(np.linalg.inv(sums), target)[1] ** 2 / 2
    assert result.fun == pytest.approx(least, rel=1e-6)


def test_basis_pursuit_agrees_with_its_linear_program():
    rng = np.random.default_rng(7)
    A = rng.standard_normal((15, 50))
    b = A[:, :4] @ rng.standard_normal(4)
    result = minimize(
        lambda x: (0.0, np.zeros(50)),
        np.zeros(50),
        jac=True,
        constraints=LinearConstraint(A, b, b),
        options={"prox": prox.L1(1.0), "maxfun": 200},
    )
    assert result.success
    assert result.fun == pytest.approx(linprog(np.ones(100), A_eq=np.c_[A, -A], b_eq=b).fun)


def test_a_hessian_whose_factor_fills_in_is_not_measured():
    n, rng = 1500, np.random.default_rng(1)
    links = sum(sp.eye(n, format="csr")[rng.permutation(n)] for _ in range(3))
    H, pull = (sp.eye(n) + 0.04 * (links + links.T)).tocsr(), rng.normal(0, 2, n)
    squares = NonlinearConstraint(np.square, -np.inf, 1, jac=lambda x: sp.diags(2 * x).tocsr())
    result = minimize(
        lambda x: (x @ H @ x / 2 - pull @ x, H @ x - pull),
        np.zeros(n),
        jac=True,
        constraints=squares,
    )
    assert result.success
    assert result.nfev < 150
    np.testing.assert_allclose(result.x, (result.x - H @ result.x + pull).clip(-1, 1), atol=1e-3)


@pytest.mark.parametrize("options", [{"prox": prox.GroupL2(0.01, 5)}, {"polish": False}, {}])
def test_a_limit_returns_the_progress_made(options):
    weights = np.geomspace(1, 1e-5, 400)
    result = minimize(
        lambda x: (weights @ (x - 1) ** 2, 2 * weights * (x - 1)),
        np.zeros(400),
        jac=True,
        constraints=LinearConstraint(np.ones(400), -np.inf, 500),
        options=options | {"maxfun": 15},
    )
    assert result.fun < 0.2 * weights.sum()
    assert result.constr_violation == 0


def test_a_penalty_that_begins_near_the_end_of_each_step_does_not_trap_the_model():
    """To learn from such steps, and to unlearn on the short ones that follow, is a cycle."""
    case, counts = families.generate(479, "rows and groups"), []
    for seed in range(12):
        start = 1e-14 * np.random.default_rng(seed).standard_normal(8)
        result = minimize(**case.arguments() | {"x0": start})
        assert result.success
        assert case.is_solved(result.x)
        counts.append(result.nfev)
    assert np.mean(counts) < 400
