"""What holds of every result, on generated quadratics, lassos and box QPs."""

import numpy as np
import pytest
import scipy.optimize
from generated import problems
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from scipy_restart import minimize, nesterov_restart

SCHEMES = [{}, {"polish": False}, {"restart": "function"}, {"momentum": "greedy"}]
schemes = st.sampled_from(SCHEMES)
limits = st.sampled_from([{}, {"maxiter": 0}, {"maxiter": 3}, {"maxfun": 7}, {"ftol": 1e-4}])


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        result = self.function(x)
        x[:] = np.nan  # a user's function may do this
        return result


@pytest.mark.parametrize("scheme", SCHEMES)
@given(problems, st.booleans())
def test_solution_with_exact_zeros_and_bounds(scheme, p, structured):
    result = minimize(p.structured if structured else p.fun, jac=p.jac, **p.arguments(**scheme))
    assert result.success, result.message
    assert_allclose(result.x, p.solution, atol=1e-4)
    assert_allclose(p.prox(result.x - p.jac(result.x) / p.L, 1 / p.L), result.x, atol=1e-6)
    active = np.isin(p.solution, [0, p.lower, p.upper])
    assert_array_equal(result.x[active], p.solution[active])


@given(problems)
def test_solution_without_a_gradient(p):
    result = minimize(p.fun, **p.arguments())
    assert result.success, result.message
    assert_allclose(result.x, p.solution, atol=1e-3)


@given(problems, schemes, limits, st.booleans())
def test_result_is_consistent_wherever_the_run_ends(p, scheme, limit, has_gradient):
    fun, jac, x0 = Counted(p.fun), Counted(p.jac), p.x0.copy()
    arguments = p.arguments(**scheme, **limit, return_all=True)
    result = minimize(fun, jac=jac if has_gradient else None, **arguments)

    assert result.fun == pytest.approx(p.objective(result.x), rel=1e-12)
    assert result.fun <= p.objective(p.x0) + 1e-12 * abs(result.fun)
    assert result.nfev == len(fun.points) <= limit.get("maxfun", np.inf)
    assert not has_gradient or result.njev == len(jac.points)
    visited = np.array(fun.points + jac.points + result.allvecs)
    assert p.lower <= visited.min() <= visited.max() <= p.upper
    assert all((a != b).any() for a, b in zip(fun.points, fun.points[1:], strict=False))
    assert_array_equal(p.x0, x0)


@given(problems, schemes, st.booleans())
def test_both_doors_agree(p, scheme, structured):
    fun = p.structured if structured else p.fun
    ours = minimize(fun, jac=p.jac, **p.arguments(**scheme))
    theirs = scipy.optimize.minimize(
        fun, jac=p.jac, method=nesterov_restart, **p.arguments(**scheme)
    )
    np.testing.assert_equal(dict(ours), dict(theirs))


@given(problems, schemes, st.booleans(), st.integers(-9, -2))
def test_gtol_bounds_the_projected_gradient(p, scheme, structured, power):
    gtol = p.L * 10.0**power
    fun = p.structured if structured else p.fun
    result = minimize(fun, jac=p.jac, tol=gtol, **p.arguments(**scheme))
    assert result.success, result.message
    assert np.abs(result.x - p.prox(result.x - p.jac(result.x), 1)).max() <= 1.001 * gtol + 1e-15
    assert result.optimality <= gtol


@given(problems, schemes, st.booleans())
def test_history_does_not_change_the_iterates(p, scheme, structured):
    fun = p.structured if structured else p.fun
    plain = minimize(fun, jac=p.jac, **p.arguments(**scheme, return_all=True))
    watched = minimize(fun, jac=p.jac, **p.arguments(**scheme, return_all=True, history=True))
    assert_array_equal(plain.allvecs, watched.allvecs)
    values = [p.objective(x) for x in plain.allvecs[1:]]
    assert_allclose(watched.history["fun"], values, atol=1e-12 * (p.L + p.constant))
