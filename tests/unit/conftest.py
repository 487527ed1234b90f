import numpy as np
import pytest


@pytest.fixture(autouse=True)
def as_in_a_run():
    """The doors silence floating-point warnings, and the parts count on that."""
    with np.errstate(all="ignore"):
        yield


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)
