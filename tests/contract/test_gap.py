"""The gap never understates the excess, wherever a run ends, and is small at the solution."""

import numpy as np
import pytest
import scipy.sparse as sp
from generated import box_qps, generators, lassos
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from scipy_restart import LeastSquares, Logistic, Poisson, minimize, prox

limits = st.sampled_from([0, 1, 2, 5, 20, 100])


@given(lassos() | box_qps(), limits, st.booleans())
def test_gap_bounds_the_excess_over_a_planted_solution(p, maxiter, polish):
    result = minimize(p.structured, **p.arguments(maxiter=maxiter, polish=polish))
    assert result.gap >= p.excess(result.x)


@pytest.mark.parametrize("kind", [LeastSquares, Logistic, Poisson])
@pytest.mark.parametrize("ridge", [0, 0.3])
@pytest.mark.parametrize("bounds", [None, [(0, None)], [(-0.2, 0.4)]], ids=str)
@given(generators, limits, st.booleans(), st.booleans())
def test_gap_of_regressions(kind, ridge, bounds, rng, maxiter, intercept, has_free_column):
    m, n = rng.integers(25, 40), rng.integers(2, 70)
    A, y = rng.standard_normal((m, n)) + rng.random(), rng.permutation(m) % 2
    form = rng.choice([np.asarray, sp.csr_array] + [aslinearoperator] * (not has_free_column))
    sample_weight = rng.uniform(0.2, 2, m) * (np.arange(m) > 0)
    f = kind(form(A), y, sample_weight=sample_weight, intercept=intercept)
    l1 = rng.uniform(0.3, 2, n) * (np.arange(n) >= has_free_column)
    term, x0 = prox.ElasticNet(l1, ridge), rng.standard_normal(n)

    best = minimize(f, x0, bounds=bounds, options={"prox": term})
    assert best.success
    assert best.gap <= 1e-6 * best.fun
    # Any feasible point bounds the minimum from above, whoever found it.
    least = f(best.x) + term(best.x)
    for polish in (True, False):
        options = {"prox": term, "maxiter": maxiter, "polish": polish}
        result = minimize(f, x0, bounds=bounds, options=options)
        assert result.gap >= result.fun - least
