"""The line search, against Wolfe's conditions."""

import numpy as np
import pytest
from parts import oracle
from scipy.optimize import rosen, rosen_der

from scipy_restart._core.separable import ZERO, separable
from scipy_restart._core.smooth import Point
from scipy_restart._methods.line_search import search


def searched(both, x, d, h=ZERO):
    f, start = oracle(both, len(x)), Point(np.array(x, float))
    return search(f, h, start, h.orthant(start.x, f.gradient(start)), np.array(d, float)), f.nfev


@pytest.mark.parametrize("length", [1e-9, 1e-3, 1, 1e5])
def test_meets_the_weak_wolfe_conditions_from_any_first_step(length, rng):
    x = rng.uniform(-2, 2, 5)
    g = rosen_der(x)
    found = searched(lambda x: (rosen(x), rosen_der(x)), x, -length * g)[0].x
    assert rosen(found) <= rosen(x) + 1e-4 * g @ (found - x)
    assert rosen_der(found) @ (found - x) >= 0.9 * g @ (found - x)


def test_newtons_step_costs_one_evaluation_and_a_long_one_two():
    for d, trials in ((-3, 1), (-300, 2)):
        found, nfev = searched(lambda x: (x @ x, 2 * x), [3], [d])
        assert (found.x[0], nfev) == (pytest.approx(0, abs=1e-10), 1 + trials)


def test_lands_exactly_on_a_kink_and_on_a_bound():
    h = separable(np.array([9.0, 0]), 0.0, np.array([-np.inf, 0.5]), np.inf)
    found, _ = searched(lambda x: ((x + 1) @ (x + 1), 2 * (x + 1)), [1, 1], [-2, -2], h)
    assert found.x.tolist() == [0, 0.5]


def test_comes_back_from_outside_the_domain():
    found, _ = searched(lambda x: (np.sum(x - np.log(x)), 1 - 1 / x), [5], [-1e4])
    assert 0 < found.x[0] < 5


@pytest.mark.parametrize(("sign", "d"), [(1, 1), (-1, 1)], ids=["uphill", "wrong gradient"])
def test_finds_nothing_where_nothing_is_lower(sign, d):
    assert searched(lambda x: (x @ x, 2 * sign * x), [1], [d])[0] is None
