"""What probes measure, on functions for which it is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from parts import definite, oracle

from scipy_restart._core.separable import ZERO
from scipy_restart._core.smooth import Point
from scipy_restart._differences.noise import DEVIATIONS, measure_noise
from scipy_restart._probes.conjugate_directions import newton_decrement
from scipy_restart._probes.equilibration import measure_scales
from scipy_restart._probes.lanczos import lowest_across_saddle
from scipy_restart._probes.neighbourhood import Neighbourhood, Stakes


def near(H, x):
    f, point = oracle(lambda x: (1 + x @ H @ x / 2, H @ x), x.size), Point(x)
    return Neighbourhood(f, point, ZERO.orthant(x, f.gradient(point)), 0.0, Stakes(1e-8, 1e-9, 1.0))


@pytest.mark.parametrize("condition", [10, 1e8])
def test_conjugate_directions_measure_the_newton_decrement(condition, rng):
    H, x = definite(rng, 8, condition), 1e-4 * rng.standard_normal(8)
    found = newton_decrement(near(H, x), H @ x, np.ones(8), None)
    assert found.left == pytest.approx(x @ H @ x / 2, rel=1e-3)
    assert (x + found.step) @ H @ (x + found.step) < 1e-5 * found.left


@pytest.mark.parametrize("least", [-0.2, 0.2])
def test_lanczos_finds_a_lower_point_just_at_a_saddle(least, rng):
    basis, ones = np.linalg.qr(rng.standard_normal((60, 60)))[0], np.ones(60)
    H = basis * np.append(least, np.linspace(0.5, 2, 59)) @ basis.T
    around = near(H, 0 * ones)
    around.hessian_product(ones > 0, ones)
    ends = [p.x for p in lowest_across_saddle(around, ZERO, ones > 0, ones, lambda r: r, 0)]
    assert bool(ends) == (least < 0)
    assert all(x @ H @ x < 0 for x in ends)


def test_equilibration_finds_the_units(rng):
    units = 10 ** rng.uniform(-5, 5, 50)
    f = oracle(lambda x: (1 + np.sum((x / units) ** 2) / 2, x / units**2), 50)
    assert_allclose(np.log10(measure_scales(f, Point(units.copy())) / units), 0, atol=0.5)


@pytest.mark.parametrize("deviation", [1e-10, 1e-6, 1e-2])
def test_the_noise_estimate_has_the_size_of_the_noise(deviation, rng):
    f = oracle(lambda x: (np.exp(x).sum() + deviation * rng.standard_normal(), np.exp(x)), 3)
    levels = [measure_noise(f, Point(np.zeros(3)), np.full(3, 1e-3)).level for _ in range(15)]
    assert np.median(levels) == pytest.approx(DEVIATIONS * deviation, rel=0.5)


@pytest.mark.parametrize("shape", [np.exp, np.abs, lambda x: np.sin(300 * x)])
def test_shape_is_not_taken_for_noise(shape):
    f = oracle(lambda x: (1 + shape(x).sum(), 0 * x), 2)
    assert measure_noise(f, Point(np.zeros(2)), np.full(2, 0.1)).level < 1e-12
