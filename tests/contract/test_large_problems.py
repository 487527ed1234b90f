"""Total variation, the nuclear norm and l1 at sizes where their fast paths take over."""

import tracemalloc
from functools import partial
from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from generated import generators
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.fft import irfft2, rfft2
from scipy.ndimage import gaussian_filter, uniform_filter
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, splu

from benchmarks.problems import first_order
from benchmarks.problems.families import generate
from scipy_restart import LeastSquares, minimize, prox


@given(generators, st.sampled_from([40, 200, 5000]), st.floats(-3, 3), st.booleans())
def test_the_prox_of_a_signal_has_a_dual_certificate(rng, n, power, has_ties):
    v = rng.standard_normal(n) + rng.standard_normal(n).cumsum() * rng.integers(2)
    v, weight = v.round() if has_ties else v, 10**power
    x = prox.TotalVariation(weight).prox(v, 1)
    dual, jumps = np.cumsum(x - v), np.diff(x)
    is_jump = abs(jumps) > 1e-9
    assert abs(dual[-1]) < 1e-8
    assert abs(dual).max() <= weight + 1e-8
    assert_allclose(dual[:-1][is_jump], weight * np.sign(jumps[is_jump]), atol=1e-8)


@pytest.mark.parametrize(("shape", "weight"), [((72, 60), 0.1), ((72, 60), 3), ((17, 16, 16), 0.1)])
def test_denoising_is_as_low_as_a_long_primal_dual_run(shape, weight):
    rng, grid = np.random.default_rng(0), first_order.Grid(shape)
    seen = (np.indices(shape).sum(0) % 50 > 20).ravel() + rng.normal(0, 0.1, np.prod(shape))
    f, term = LeastSquares(sp.identity(seen.size), seen), prox.TotalVariation(weight, shape)
    result = minimize(f, seen, options={"prox": term})
    rival = next(islice(first_order.accelerated_primal_dual(seen, grid, weight), 800, None))
    assert result.success
    assert result.fun <= (f(rival) + term(rival)) * (1 + 1e-7)


@pytest.mark.parametrize("weight", [1e-6, 1e-4, 1e-2])
def test_inpainting_at_a_small_weight_ends_in_few_steps(weight):
    rng, d = (
        np.random.default_rng(2),
        sp.diags([-np.sign(np.arange(20)[::-1]) * 1.0, [1] * 19], [0, 1]),
    )
    S = sp.identity(400, format="csr")[rng.random(400) < 0.3]
    b = S @ (np.kron(rng.random((4, 4)), np.ones((5, 5))).ravel() + rng.normal(0, 0.01, 400))
    D = sp.vstack([sp.kron(d, sp.identity(20)), sp.kron(sp.identity(20), d)]).tocsr()
    solve, grid = splu((S.T @ S + 50 * weight * D.T @ D).tocsc()).solve, first_order.Grid((20, 20))
    jumps = dual = np.zeros((2, 400))
    for _ in range(2000):  # ADMM
        x = solve(S.T @ b + 50 * weight * ((jumps - dual).ravel() @ D))
        loose = (D @ x).reshape(2, -1) + dual
        dual = grid.project(loose, 1 / 50)
        jumps = loose - dual
    f, term = LeastSquares(S, b), prox.TotalVariation(weight, (20, 20))
    result = minimize(f, np.zeros(400), options={"prox": term, "maxiter": 1000})
    assert result.success
    assert f(x) + term(x) == pytest.approx(result.fun, rel=1e-4)
    assert f(x) + term(x) >= result.fun * (1 - 1e-7)


@pytest.mark.parametrize("shape", [(60, 45), (45, 60)])
@pytest.mark.parametrize("weight", [1e-7, 3, 14])
def test_the_nuclear_norm_of_a_large_matrix(shape, weight):
    rng, term = np.random.default_rng(0), prox.Nuclear(weight, shape)
    seen = rng.standard_normal((np.prod(shape), 2)) @ [1, 1j]
    result = minimize(LeastSquares(sp.identity(seen.size), seen), 0 * seen, options={"prox": term})
    assert_allclose(result.x, term.prox(seen, 1), atol=1e-9)
    assert result.fun == pytest.approx(np.linalg.norm(result.x - seen) ** 2 / 2 + term(result.x))


@pytest.mark.parametrize(
    "given",
    [
        {"options": {"prox": prox.L1(0.02)}},
        {"bounds": Bounds(0, np.inf)},
        {"options": {"prox": prox.TotalVariation(0.003, (150, 150))}},
    ],
    ids=["l1", "bounds", "variation"],
)
def test_deblurring_holds_few_vectors(given):
    def blur(x):
        return gaussian_filter(x.reshape(150, 150), 0.7, mode="wrap").ravel()

    rng, x0 = np.random.default_rng(0), np.zeros(150**2)
    seen = blur(1.0 * (rng.random(x0.size) < 0.03)) + rng.normal(0, 0.01, x0.size)
    f = LeastSquares(LinearOperator((x0.size, x0.size), blur, blur), seen)
    tracemalloc.start()
    result = minimize(f, x0, **given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak <= 25 * x0.nbytes


def test_bands_of_unlike_curvature_take_fewer_steps_than_the_papers_loop():
    rng, gains = np.random.default_rng(0), np.repeat([1, 0.3, 0.1], 4000)
    A, seen = sp.diags(gains), rng.standard_normal(gains.size)
    f, options = LeastSquares(sp.linalg.aslinearoperator(A), seen), {"prox": prox.L1(0.05)}
    ours, paper = (minimize(f, 0 * seen, options=options | {"polish": p}) for p in (True, False))
    assert_allclose(ours.x, prox.L1(0.05).prox(gains * seen, 1) / gains**2, atol=1e-3)
    assert ours.nfev < paper.nfev / 2


def test_the_test_leaves_long_vectors_alone():
    """NumPy writes into a long temporary array that a bound method holds, such as `__mul__`."""
    curvatures = np.random.default_rng(0).uniform(1, 50, 40_000)
    options = {"polish": False}
    result = minimize(
        lambda x: (1 + curvatures @ x**2, 2 * curvatures * x),
        1 + 0 * curvatures,
        jac=True,
        options=options,
    )
    assert result.success
    assert result.nfev < 250


def masked_blurs(side):
    """Each leaves rounding errors, and nothing else, in the columns that the mask hides."""
    mask, gain = np.ones((side, side)), rfft2([[4, 2], [1, 1]], (side, side)) / 8
    mask[:, :8] = 0

    def filtered(x, gain):
        return irfft2(rfft2(x) * gain, x.shape)

    def summed(x):
        return uniform_filter(x, 3, mode="wrap")

    return {
        "transform": (
            lambda x: mask * filtered(x, gain),
            lambda r: filtered(mask * r, gain.conj()),
        ),
        "running sum": (lambda x: mask * summed(x), lambda r: summed(mask * r)),
    }


@pytest.mark.parametrize("blur", ["transform", "running sum"])
@pytest.mark.parametrize("side", [32, 102])
@pytest.mark.parametrize("is_plain", [False, True])
def test_variables_that_an_operator_ignores_stay_put(blur, side, is_plain):
    rng, n = np.random.default_rng(0), side**2
    products = [lambda v, p=p: p(v.reshape(side, side)).ravel() for p in masked_blurs(side)[blur]]
    A, floor = LinearOperator((n, n), *products), Bounds(0, np.inf)
    f = LeastSquares(A, A @ (5.0 * (rng.random(n) < 0.02)) + rng.normal(0, 0.02, n))
    given = {"fun": lambda x: f(x), "jac": f.gradient} if is_plain else {"fun": f}
    result = minimize(x0=np.zeros(n), bounds=floor, **given)
    assert result.success
    assert result.x.reshape(side, side)[:, 2:6].max() < 1e-6
    assert abs(np.minimum(f.gradient(result.x), result.x)).max() < 1e-5


def test_a_large_plain_function_holds_few_vectors():
    """Its secant pairs are in single precision, which must cost the answer no digits."""
    rng, x0 = np.random.default_rng(0), np.zeros(60_000)
    target = 1e-20 * rng.standard_normal(x0.size)

    def roughness(x):
        miss = 1e20 * (x - target)
        pull = 2.002 * miss - np.roll(miss, 1) - np.roll(miss, -1)
        return 1 + miss @ pull / 2, 1e20 * pull

    tracemalloc.start()
    result = minimize(roughness, x0, jac=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and result.npolish > 100
    assert result.fun == pytest.approx(1, abs=1e-9)
    assert peak <= 25 * x0.nbytes


def test_wide_flat_patches_end_in_few_outer_steps():
    def sampled(x):
        return gaussian_filter(x.reshape(64, 64), 0.7, mode="wrap")[::2, ::2].ravel()

    def spread(r):
        return gaussian_filter(np.kron(r.reshape(32, 32), [[1, 0], [0, 0]]), 0.7, mode="wrap")

    rng, A = np.random.default_rng(0), LinearOperator((1024, 4096), sampled, spread)
    scene = np.kron(rng.random((2, 2)), np.ones((32, 32))).ravel()
    f = LeastSquares(A, A @ scene + rng.normal(0, 0.02, 1024))
    result = minimize(f, 0 * scene, options={"prox": prox.TotalVariation(0.01, (64, 64))})
    assert result.success and result.nit < 200
    assert abs(result.x - scene).mean() < 0.02


def test_single_precision_keeps_its_step_where_the_gradient_is_noise():
    rng, n = np.random.default_rng(3), 104**2
    products = [
        lambda v, p=p: p(v.reshape(104, 104)).ravel().astype(v.dtype)
        for p in masked_blurs(104)["transform"]
    ]
    A, floor = LinearOperator((n, n), *products, dtype=float), Bounds(0, np.inf)
    scene = np.kron(rng.random((13, 13)) * (rng.random((13, 13)) < 0.4), np.ones((8, 8)))
    f = LeastSquares(A, A @ scene.ravel() + rng.normal(0, 0.02, n))
    single = minimize(f, np.zeros(n, np.float32), bounds=floor, options={"native": True})
    assert single.success
    assert single.fun == pytest.approx(minimize(f, np.zeros(n), bounds=floor).fun, rel=2e-5)


@pytest.mark.parametrize("seed", [522, 621, 1666, 2221, 2892])
def test_variables_in_tiny_units_are_not_taken_for_rounding(seed):
    case = generate(seed)
    result = minimize(**case.arguments())
    assert result.success and case.is_solved(result.x)


def test_relaxation_saves_steps_and_costs_an_easy_problem_none():
    rng, n = np.random.default_rng(0), 12_000
    seen, counts = 1.0 * (rng.random(n) < 0.05) + rng.normal(0, 0.01, n), []
    for width in (0.1, 1.5):
        blur = partial(gaussian_filter, sigma=width, mode="wrap")
        f, term = LeastSquares(LinearOperator((n, n), blur, blur), blur(seen)), prox.L1(0.003)
        for options in ({}, {"momentum": "greedy", "polish": False}):
            result = minimize(f, 0 * seen, options={"prox": term, "history": True, **options})
            fun = result.history["fun"]
            counts.append(np.argmax(fun - fun[-1] <= 1e-6 * (f(0 * seen) - fun[-1])))
    assert counts[0] <= counts[1] < 6
    assert counts[2] < 0.85 * counts[3]
