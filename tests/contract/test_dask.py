"""Dask arrays give the in-memory answer, in few passes, on a real cluster too."""

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from scipy_restart import LeastSquares, Logistic, Poisson, minimize, prox, regularization_path

rng = np.random.default_rng(0)
A = rng.standard_normal((2000, 70)) + 0.3
B = A[:, :5] @ rng.standard_normal(5) + rng.standard_normal(2000) + 1
WEIGHTS = rng.random(2000)


def solve(kind, matrix, intercept=False, callback=None, **options):
    target = B if kind is LeastSquares else B > 1
    f = kind(matrix, target, sample_weight=WEIGHTS, intercept=intercept)
    return minimize(f, np.zeros(70), callback=callback, options={"prox": prox.L1(10), **options})


@pytest.fixture
def passes():
    """The sizes of all that each pass sends back."""
    sizes = []

    def scheduler(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        sizes.append(sum(np.size(result) for result in results))
        return results

    with dask.config.set(scheduler=scheduler):
        yield sizes


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("kind", "most"), [(LeastSquares, 8), (Logistic, 40), (Poisson, 40)])
def test_few_passes_and_no_matrix_on_the_driver(passes, kind, most, intercept):
    result = solve(kind, da.from_array(A, chunks=(450, 30)), intercept)
    assert result.success
    assert_allclose(result.x, solve(kind, A, intercept).x, atol=1e-6)
    assert 0 < len(passes) <= most
    assert max(passes) <= 70**2


@pytest.mark.parametrize("kind", [LeastSquares, Logistic, Poisson])
def test_value_and_gradient_come_from_one_pass(passes, kind):
    result = solve(kind, da.from_array(A, chunks=(1000, -1)), polish=False)
    assert_allclose(result.x, solve(kind, A).x, atol=1e-6)
    assert len(passes) == result.nfev


def test_dask_targets_and_a_path():
    f = LeastSquares(da.from_array(A, chunks=(700, -1)), da.from_array(B, 300), intercept=True)
    path, local = (
        regularization_path(g, n_weights=9) for g in (f, LeastSquares(A, B, intercept=True))
    )
    assert_allclose(path.x, local.x, atol=1e-8)
    assert_allclose(path.intercept, local.intercept)


def test_nan_in_a_block_is_named():
    result = solve(LeastSquares, da.from_array(np.where(A > 4, np.nan, A), chunks=(500, -1)))
    assert not result.success
    assert "NaN" in result.message


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
def test_on_a_cluster(client, kind):
    result = solve(kind, client.persist(da.from_array(A, chunks=(500, -1))), intercept=True)
    assert result.success
    assert_allclose(result.x, solve(kind, A, intercept=True).x, atol=1e-6)


def test_a_worker_restarts_during_the_solve(client):
    matrix, lost = client.persist(da.from_array(A, chunks=(500, -1))), []

    def restart_a_worker(x):
        if not lost:
            held = client.has_what()
            lost.append(max(held, key=lambda worker: len(held[worker])))
            client.restart_workers(lost)

    result = solve(Logistic, matrix, callback=restart_a_worker)
    assert result.success
    assert result.nit > 2
    assert lost[0] not in client.has_what()
    assert_allclose(result.x, solve(Logistic, A).x, atol=1e-6)
