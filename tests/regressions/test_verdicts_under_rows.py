"""Verdicts under constraints: planted twins, steep starts, and what SLSQP's users rely on."""

import gc
import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from benchmarks.problems import control, planted
from scipy_restart import Quadratic, minimize, prox


@pytest.mark.parametrize("twin", planted.TWINS)
@pytest.mark.parametrize("shape", planted.SHAPES)
def test_planted_twins_get_their_verdicts(shape, twin):
    for seed, n in enumerate((5, 24), 2):
        case = planted.generate(seed, shape, twin, n)
        assert case.verdict(minimize(**case.arguments)) == "right", case.name


@pytest.mark.parametrize("twin", planted.TWINS)
def test_a_large_degenerate_qp_gets_its_verdict(twin):
    cases = (planted.generate(s, "degenerate", twin, 320) for s in range(20))
    case = next(case for case in cases if "Quadratic" in case.name)
    assert case.verdict(minimize(**case.arguments)) == "right"


@pytest.mark.parametrize("power", [0.5, -1, -2])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_budget_is_split_from_a_floor_where_the_slope_is_huge(power, has_gradient):
    a = -np.sign(power) * np.array([1.3, 2.2, 0.7, 3.1])
    best = abs(a) ** (1 / (1 - power))
    result = minimize(
        lambda x: a @ x**power,
        np.zeros(4),
        jac=(lambda x: power * a * x ** (power - 1)) if has_gradient else None,
        bounds=Bounds(1e-11, np.inf),
        constraints={"type": "eq", "fun": lambda x: x.sum() - 50},
    )
    assert result.success
    assert_allclose(result.x, 50 * best / best.sum(), rtol=1e-3)


def test_redundant_differenced_rows_that_hold_a_variable_at_zero():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((30, 8)), rng.standard_normal(30)
    C = np.r_[np.eye(1, 8), rng.random((9, 3)) @ np.r_[np.eye(1, 8), rng.random((2, 8))]]
    Z, rows = null_space(C), {"type": "eq", "fun": lambda w: C @ w}
    result = minimize(lambda w: np.sum((A @ w - b) ** 2), np.zeros(8), constraints=rows)
    assert result.success
    assert_allclose(result.x, Z @ np.linalg.lstsq(A @ Z, b, rcond=None)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("build", "least"),
    [(control.steering, 0.5546), (control.chain, 5.0698), (control.cam, -4.2757)],
)
def test_optimal_control_takes_few_steps(build, least):
    result = minimize(**build(400)[0], jac=True, options={"maxiter": 60})
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-4)


def test_a_minimax_fit_needs_memory_in_proportion_to_its_rows():
    t = np.linspace(-1, 1, 5001)
    V, ones = np.vander(t, 3), np.ones((t.size, 1))
    rows = LinearConstraint(np.block([[V, ones], [-V, ones]]), np.r_[t**3, -(t**3)], np.inf)
    tracemalloc.start()
    result = minimize(Quadratic(np.zeros((4, 4)), np.eye(4)[3]), np.zeros(4), constraints=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result.x, [0, 0.75, 0, 0.25], atol=1e-7)  # Chebyshev's polynomial
    assert peak < 40 * rows.A.nbytes


@pytest.mark.parametrize("option", ["eps", "finite_diff_rel_step"])
def test_difference_steps_reach_the_constraints(option):
    table = {"type": "ineq", "fun": lambda x: np.round(4 - x @ x, 4)}
    result = minimize(
        lambda x: (-x @ [0.6, 0.8], [-0.6, -0.8]),
        [0.5, 0.1],
        jac=True,
        constraints=table,
        options={option: 0.02, "ftol": 1e-4},
    )
    assert result.fun == pytest.approx(-2, abs=2e-3)


@pytest.mark.parametrize("lower", [-np.inf, 1], ids=["inequality", "equality"])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_keep_feasible(lower, has_gradient):
    counts = np.array([9.0, 4, 7])

    def inside(x):
        assert lower - 1e-14 <= x.sum() <= 1 + 1e-14
        return x

    result = minimize(
        lambda x: -sum(k * math.log(p) for k, p in zip(counts, inside(x), strict=True)),
        [0.25, 0.25, 0.5],
        jac=(lambda x: -counts / inside(x)) if has_gradient else None,
        bounds=Bounds(1e-9, 1),
        constraints=LinearConstraint(np.ones(3), lower, 1, keep_feasible=True),
    )
    assert result.success
    assert_allclose(result.x, counts / 20, atol=1e-4)


def test_a_huge_differenced_jacobian_is_refused():
    with pytest.raises(ValueError, match="finite_diff_jac_sparsity"):
        minimize(
            Quadratic(sp.identity(10**5), np.ones(10**5)),
            np.ones(10**5),
            constraints=NonlinearConstraint(np.sin, 0, 1),
        )


def test_a_large_linear_program_leaves_a_feasible_start():
    costs, loose = np.linspace(1, 2, 400), LinearConstraint(np.ones(400), ub=1e3)
    f = Quadratic(sp.csr_array((400, 400)), costs)
    result = minimize(f, np.full(400, 0.5), bounds=Bounds(0, 1), constraints=loose)
    assert result.success
    assert not result.x.any()


@pytest.mark.parametrize("twin", planted.TWINS)
def test_a_large_plain_function_without_an_interior_gets_its_verdict(twin):
    cases = (planted.generate(s, "degenerate", twin, 320) for s in range(20))
    case = next(case for case in cases if "gradient" in case.name)
    assert case.verdict(minimize(**case.arguments, options={"maxiter": 200})) == "right"


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_saddle_among_many_variables_is_left(form):
    n = 400
    signs, pairs = np.r_[-1.0, -1.0, np.ones(n - 2)], sp.kron(sp.identity(n // 2), [[1.0, -1.0]])
    result = minimize(
        lambda x: (signs @ x**2 + np.sum(x**4), 2 * signs * x + 4 * x**3),
        np.zeros(n),
        jac=True,
        constraints=LinearConstraint(form(pairs.toarray()), 0, 0),
    )
    assert result.success
    assert result.fun == pytest.approx(-0.5)


def test_an_l1_term_under_sparse_rows_has_exact_zeros():
    """Each pair of variables adds up to 1, so the weight moves all of it to the cheaper one."""
    n = 400
    pairs, weights = sp.kron(sp.identity(n // 2), [[1.0, 1.0]]), np.tile([1.0, 5.0], n // 2)
    result = minimize(
        lambda x: (np.cosh(x).sum(), np.sinh(x)),
        np.zeros(n),
        jac=True,
        constraints=LinearConstraint(pairs, 1, 1),
        options={"prox": prox.L1(weights)},
    )
    assert result.success
    assert not result.x[1::2].any()
    assert_allclose(result.x[::2], 1)


@pytest.mark.parametrize("limit", ["maxfun", "maxiter"])
def test_limits_bound_the_search_for_a_feasible_point(limit):
    calls = []

    def never_met(x):
        calls.append(x)
        return -1 - np.sum(np.diff(x) ** 4) - np.sum((x - 1) ** 2)

    rows = {"type": "ineq", "fun": never_met, "jac": lambda x: 2 - 2 * x}
    result = minimize(
        np.sum, np.arange(6.0), jac=np.ones_like, constraints=rows, options={limit: 5}
    )
    assert result.status == 1
    assert len(calls) < 200


@pytest.mark.parametrize("n", [6, 10])
def test_the_curvature_of_a_narrow_constraint_is_learnt_from_outside(n):
    """The parabola's tip is the minimum, and f pulls onto its axis, beyond the tip."""
    weights, widths = np.linspace(100, 1, n), np.linspace(1, 1e5, n)[1:]
    centre, counts = np.append(0.5, np.ones(n - 1)), []
    parabola = {
        "type": "eq",
        "fun": lambda x: 1 - x[0] + widths @ (x[1:] - 1) ** 2,
        "jac": lambda x: np.append(-1, 2 * widths * (x[1:] - 1)),
    }
    for x0 in np.random.default_rng(0).uniform(0, 0.3, (5, n)):
        result = minimize(
            lambda x: (weights @ (x - centre) ** 2, 2 * weights * (x - centre)),
            x0,
            jac=True,
            constraints=parabola,
        )
        assert result.success
        assert_allclose(result.x, 1, atol=1e-5)
        counts.append(result.nfev)
    assert np.mean(counts) < 120


def test_sparse_factors_are_freed_without_the_garbage_collector():
    n = 2000
    seen = np.log1p(np.linspace(0, 10, n)) + np.random.default_rng(0).normal(0, 0.3, n)
    rising = LinearConstraint(sp.diags([-1.0, 1.0], [0, 1], (n - 1, n)), 0, np.inf)
    gc.disable()
    tracemalloc.start()
    try:
        result = minimize(
            lambda x: ((x - seen) @ (x - seen) / 2, x - seen),
            0 * seen,
            jac=True,
            constraints=rising,
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert result.success
    assert peak < 300 * seen.nbytes
