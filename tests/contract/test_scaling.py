"""Variables of very different units and origins, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, rosen, rosen_der

from scipy_restart import Quadratic, minimize, prox

with_and_without_gradient = pytest.mark.parametrize("exact", [True, False])


def solved(fun, x0, jac, exact=True, **keywords):
    result = minimize(fun, x0, jac=jac if exact else None, **keywords)
    assert result.success, result.message
    return result


@with_and_without_gradient
@pytest.mark.parametrize("variance", [1e-9, 1e-4, 1e5])
def test_variance_far_from_its_start(variance, exact):
    result = solved(
        lambda v: np.log(v[0]) + variance / v[0],
        [1.0],
        lambda v: 1 / v - variance / v**2,
        exact,
        bounds=[(1e-14, None)],
    )
    assert_allclose(result.x, variance, rtol=1e-4)


@with_and_without_gradient
@pytest.mark.parametrize("interval", [60.0, 86400.0])
def test_line_through_timestamps(interval, exact):
    A = np.c_[np.ones(30), 1.6e9 + interval * np.arange(30)]
    y = 5 - np.arange(30) / 4
    result = solved(
        lambda x: ((A @ x - y) ** 2).sum(), [0, 0], lambda x: 2 * (A @ x - y) @ A, exact
    )
    assert_allclose(A @ result.x, y, atol=1e-3)


@pytest.mark.parametrize("centre", [3e6, -4e9])
def test_narrow_well_far_from_zero(centre):
    result = solved(lambda x: -1 / (1 + ((x[0] - centre) / 7) ** 2), [centre + 5], None)
    assert result.x[0] - centre == pytest.approx(0, abs=1e-3)


@with_and_without_gradient
@pytest.mark.parametrize("unit", [[1e-6, 1e6], [1e3, 1e-7, 1], [1e-9] * 3])
def test_valley_in_other_units(unit, exact):
    unit = np.array(unit)
    result = solved(
        lambda x: rosen(x / unit), 0 * unit, lambda x: rosen_der(x / unit) / unit, exact
    )
    assert_allclose(result.x, unit, rtol=1e-4)


@pytest.mark.parametrize("n", [40, 400, 4000])
@pytest.mark.parametrize("odd_ones", [1, None], ids=["one column", "all columns"])
def test_units_cost_few_evaluations_at_any_size(n, odd_ones):
    rng = np.random.default_rng(n)
    target, unit = rng.standard_normal(n), np.ones(n)
    unit[:odd_ones] = 10 ** rng.uniform(4, 6, n)[:odd_ones] ** rng.choice([-1, 1], n)[:odd_ones]

    def both(x, unit):
        error = x / unit - target
        slope = 3 * error - np.roll(error, 1) - np.roll(error, -1)
        return 1 + error @ slope / 2, slope / unit

    plain, scaled = (solved(both, 0 * u, True, args=(u,)) for u in (np.ones(n), unit))
    assert_allclose(scaled.x / unit, target, atol=1e-4)
    assert scaled.nfev <= 4 * plain.nfev


def test_slow_modes_on_the_simplex():
    curvatures = np.array([1e-9, 1, 3e-9, 6e-9])
    f = Quadratic(np.diag(curvatures), np.zeros(4))
    result = solved(f, np.full(4, 0.25), None, options={"prox": prox.Simplex()})
    assert_allclose(result.x, 1 / curvatures / (1 / curvatures).sum(), atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_warm_start_on_collinear_columns(seed):
    rng = np.random.default_rng(seed)
    A = np.vander(rng.uniform(90, 110, 30), 4)
    old, new = rng.standard_normal((2, 30))
    basis = np.linalg.qr(A)[0]
    x0 = np.linalg.lstsq(A, old, rcond=1e-15)[0]
    result = solved(lambda x: ((A @ x - new) ** 2).sum(), x0, lambda x: 2 * (A @ x - new) @ A)
    assert result.fun == pytest.approx(new @ new - ((new @ basis) ** 2).sum(), rel=1e-7)


@pytest.mark.parametrize("start", [1e-7, 1e9])
def test_step_recovers_from_a_steep_wall(start):
    fun, jac = lambda x: x[0] + 4 / x[0], lambda x: 1 - 4 / x**2
    assert_allclose(solved(fun, [start], jac, bounds=Bounds(1e-9, np.inf)).x, 2, rtol=1e-5)


def test_rates_near_their_bound():
    rates = np.geomspace(2e-4, 0.9, 6)
    fun, jac = lambda x: (x - rates * np.log(x)).sum(), lambda x: 1 - rates / x
    result = solved(fun, np.full(6, 0.4), jac, bounds=Bounds(1e-9, 1), options={"maxfun": 300})
    assert_allclose(result.x, rates, rtol=1e-3)
