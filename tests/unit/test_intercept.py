"""The search for an intercept, on functions of one variable whose minima are known."""

import math

import numpy as np
import pytest

from scipy_restart._objectives.intercept import Level, best_constant


def exponential(c):
    return c + math.exp(400 - c), 1 - math.exp(400 - c), math.exp(400 - c)


def nearly_straight(c):
    return math.hypot(c + 1e6, 1), (c + 1e6) / math.hypot(c + 1e6, 1), math.hypot(c + 1e6, 1) ** -3


def walled(c):
    return (
        (math.inf, 0, 0) if c <= -1 else (1e3 * c - math.log1p(c), 1e3 - 1 / (1 + c), (1 + c) ** -2)
    )


def summit(c):
    return (c * c - 4) ** 2, 4 * c * (c * c - 4), 12 * c * c - 16


def search(function):
    calls = []

    def measure(c):
        calls.append(c)
        return Level(c, *function(c), noise=1e-15 * abs(function(c)[0]), slope_sizes=1.0)

    return best_constant(measure, measure(0.0), 0.0), len(calls)


@pytest.mark.parametrize(
    ("function", "distance"),
    [(exponential, 400), (nearly_straight, 1e6), (walled, 0.999), (summit, 2)],
)
def test_it_finds_the_minimum_in_few_steps(function, distance):
    found, calls = search(function)
    assert abs(found) == pytest.approx(distance, rel=1e-10) and calls < 60


@pytest.mark.parametrize(
    "function", [lambda c: (c, 1, 0), lambda c: (c if c >= -1 else math.inf, 1, 0)]
)
def test_there_is_none_without_end_or_on_the_edge(function):
    assert np.isnan(search(function)[0])
