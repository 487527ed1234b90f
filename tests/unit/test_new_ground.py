"""Which low values are believed, on a function that levels off and later falls by half."""

import numpy as np
import pytest
from parts import oracle
from scipy.special import expit

from scipy_restart._core.smooth import Point
from scipy_restart._objectives.new_ground import NewGround

LEVELLING, LEAPING = [0, 3, 10, 15, 16], [0, 0.01, 0.03]


def believes_far_value(fall, path, far=100.0):
    """`fall` gives a value and a slope, which are taken from 2000 + exp(-x)."""

    def both(x):
        value, slope = fall(x[0])
        return 2000 + np.exp(-x[0]) - value, -np.exp(-x) - slope

    f, ground = oracle(both, 1), NewGround()
    points = [Point(np.array([x], float)) for x in [*path, far]]
    *before, last = (ground.bears_out(f, point, f.value(point)) for point in points)
    assert all(before)
    return last


@pytest.mark.parametrize("path", [LEVELLING, LEAPING])
@pytest.mark.parametrize("edge", [27, 36, 45, 70])
def test_a_flat_floor_behind_a_band_of_gross_errors_is_not_believed(path, edge, rng):
    def fall(x):
        return (0 if x < edge else 1000 * (rng.random() if x < edge + 5 else 1)), 0

    assert not believes_far_value(fall, path)


@pytest.mark.parametrize("path", [LEVELLING, LEAPING])
@pytest.mark.parametrize("edge", [27, 36, 45, 70])
def test_a_flat_floor_behind_a_smooth_step_is_believed(path, edge):
    def fall(x):
        share = expit(3 * (x - edge))
        return 1000 * share, 3000 * share * (1 - share)

    assert believes_far_value(fall, path)
