"""The trust region, and the ration of a rough run."""

import numpy as np
import pytest
from parts import oracle

from scipy_restart._core.outcome import Halt
from scipy_restart._core.region import TrustRegion
from scipy_restart._core.smooth import Point


def test_the_region_grows_with_the_iterates_and_never_shrinks():
    region, far = TrustRegion(np.zeros(2)), np.array([0, 1e4])
    assert region.excludes(far)
    region.follow(np.array([90.0, 0]))
    assert not region.excludes(far)
    region.follow(np.zeros(2))
    assert not region.excludes(far)
    assert region.excludes(1e3 * far)


def test_drift_in_a_variable_without_slope_does_not_widen_it():
    region = TrustRegion(np.zeros(2))
    first = region.radius
    region.follow(np.array([1, 90.0]), np.array([1, 1e-20]), least=1e-12)
    assert region.radius == first


def test_a_named_scheme_may_step_anywhere():
    assert not TrustRegion(np.zeros(2), is_enforced=False).excludes(np.full(2, 1e30))


def test_a_ration_halts_evaluations_until_it_is_lifted():
    f = oracle(lambda x: (x @ x, 2 * x), 2)
    f.ration(3)
    with pytest.raises(Halt):
        [f.value(Point(np.full(2, float(k)))) for k in range(9)]
    assert f.nfev <= 4
    f.ration(np.inf)
    assert f.value(Point(np.ones(2))) == 2
