"""Every spelling that SciPy allows, through both doors."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeWarning, rosen, rosen_der

from scipy_restart import minimize, nesterov_restart, prox

TARGET = np.array([-1.0, 0.5, 3.0])


def distance(x, target=TARGET):
    return ((x - target) ** 2).sum() / 2


def slope(x, target=TARGET):
    return x - target


def through_scipy(*args, **kwargs):
    return scipy.optimize.minimize(*args, method=nesterov_restart, **kwargs)


@pytest.fixture(params=[minimize, through_scipy])
def door(request):
    return request.param


@pytest.mark.parametrize(
    "bounds",
    [
        lambda: [(0, 2)] * 3,
        lambda: [(0, None), (None, np.inf), (-np.inf, 2)],
        lambda: np.array([[0, 2]] * 3),
        lambda: zip([0] * 3, [2] * 3, strict=True),
        lambda: [(0, 2)],
        lambda: Bounds(0, 2),
        lambda: Bounds([0, 0, 0], 2, keep_feasible=True),
        lambda: [(np.array([0]), np.array([2]))] * 3,
        lambda: pd.DataFrame({"low": [0] * 3, "high": [2] * 3}),
    ],
)
def test_forms_of_bounds(door, bounds):
    assert_allclose(door(distance, [9, 9, 9], jac=slope, bounds=bounds()).x, [0, 0.5, 2])


@pytest.mark.parametrize(
    "form", [list, lambda g: g[:, None], lambda g: g[None], pd.Series, np.float32]
)
def test_forms_of_the_gradient(door, form):
    result = door(lambda x: np.array([[distance(x)]]), np.zeros(3), jac=lambda x: form(slope(x)))
    assert_allclose(result.x, TARGET, atol=1e-5)
    assert type(result.fun) is float
    assert type(result.success) is bool
    assert {type(result[name]) for name in ("nit", "nfev", "njev", "status", "npolish")} == {int}


def test_value_and_gradient_together_are_paid_for_once(door):
    calls, buffer = [], np.empty(2)

    def both(x):
        calls.append(x.copy())
        buffer[:] = rosen_der(x)
        return rosen(x), buffer

    result = door(both, [-1.2, 1], jac=True)
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.nfev == len(calls)


@pytest.mark.parametrize("args", [(2 * TARGET,), 2 * TARGET])
def test_args(door, args):
    assert_allclose(door(distance, np.zeros(3), args, jac=slope).x, 2 * TARGET)


def test_gradient_in_the_place_of_args():
    result = minimize(rosen, [-1.2, 1], rosen_der)
    assert result.nfev == minimize(rosen, [-1.2, 1], jac=rosen_der).nfev
    assert_allclose(minimize(lambda x: (distance(x), slope(x)), [0, 0, 0], True).x, TARGET)
    assert_allclose(minimize(lambda x, f: f(x), [0, 0, 0], distance).x, TARGET, atol=1e-6)


@pytest.mark.parametrize("method", ["2-point", "3-point", "cs"])
def test_finite_differences_stay_inside_the_bounds(door, method):
    def guarded(x):
        assert 0 <= x.real.min() <= x.real.max() <= 2
        return distance(x)

    result = door(guarded, [0, 2, 0], bounds=[(0, 2)], options={"finite_diff_method": method})
    assert result.success
    assert_allclose(result.x, [0, 0.5, 2], atol=1e-6)
    assert_array_equal(result.x, minimize(guarded, [0, 2, 0], jac=method, bounds=[(0, 2)]).x)


def test_default_budget_fits_finite_differences():
    target = np.linspace(-1, 1, 1000)
    result = minimize(lambda x: (np.arange(1, 1001) * (x - target) ** 2).sum(), np.zeros(1000))
    assert result.success
    assert result.nfev > 15_000  # L-BFGS-B's budget
    assert_allclose(result.x, target, atol=1e-5)


def test_workers_change_nothing(door):
    alone = door(rosen, [-1.2, 1])
    with ThreadPoolExecutor(2) as pool:
        for workers in (2, pool.map):
            shared = door(rosen, [-1.2, 1], options={"workers": workers})
            assert_array_equal(shared.x, alone.x)
            assert shared.nfev == alone.nfev


def test_all_variables_fixed(door):
    result = door(distance, [0, 0, 0], bounds=[(1, 1)] * 3)
    assert (result.success, result.nfev, result.njev) == (True, 1, 0)
    assert result.message == "All independent variables were fixed by bounds."


def test_start_at_the_optimum(door):
    result = door(distance, TARGET, jac=slope)
    assert (result.success, result.nit) == (True, 0)
    assert result.nfev <= 1 + 5 * TARGET.size  # probes, since a maximum has no slope either
    assert_array_equal(result.x, TARGET)


def test_callbacks(door):
    points, results = [], []
    first = door(rosen, [-1.2, 1], jac=rosen_der, callback=lambda x: points.append(x) or True)
    assert first.success
    assert len(points) == first.nit

    def stop_at_three(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    stopped = door(rosen, [-1.2, 1], jac=rosen_der, callback=stop_at_three)
    assert (stopped.status, stopped.success, stopped.nit) == (99, False, 3)
    assert stopped.message == "`callback` raised `StopIteration`."
    assert_array_equal([r.x for r in results], points[:3])
    assert [r.fun for r in results] == [rosen(x) for x in points[:3]]


def test_unknown_options_warn_once_at_the_users_line(door):
    with pytest.warns(OptimizeWarning, match="colour, size") as caught:
        door(distance, [0, 0, 0], options={"colour": 1, "size": 2})
    assert [w.filename for w in caught] == [__file__]


def test_a_switched_call_is_silent(door):
    options = {"maxcor": 5, "maxls": 9, "iprint": -1, "norm": 2, "maxiter": 1e3, "disp": None}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        hess = scipy.optimize.rosen_hess
        result = door(rosen, [-1.2, 1], jac=rosen_der, hess=hess, constraints=[], options=options)
    assert result.success


@pytest.mark.parametrize("error", [KeyError, StopIteration])
def test_the_users_exceptions_propagate(door, error):
    def fails_later(x):
        if x[0] > 0:
            raise error
        return rosen(x)

    with pytest.raises(error):
        door(fails_later, [-1.2, 1], jac=rosen_der)


@pytest.mark.parametrize("method", ["Nelder-Mead", "L-BFGS-B"])
def test_other_methods_go_to_scipy(method):
    theirs = scipy.optimize.minimize(rosen, [-1.2, 1], method=method)
    assert_array_equal(minimize(rosen, [-1.2, 1], method=method).x, theirs.x)
    assert "nrestart" in minimize(rosen, [-1.2, 1], method="Nesterov-Restart")


@pytest.mark.parametrize(
    "x0", [[1, 2, 3], (1, 2, 3), np.uint8([1, 2, 3]), np.float32([1, 2, 3]), pd.Series([1, 2, 3])]
)
def test_forms_of_the_start(door, x0):
    assert_allclose(door(distance, x0, jac=slope).x, TARGET)
    assert_allclose(door(distance, x0).x, TARGET, atol=1e-3)


def test_scalar_start(door):
    assert_allclose(door(lambda x: (x - 2) ** 2, 0).x, [2], atol=1e-7)


@pytest.mark.parametrize("jac", [slope, None])
def test_complex_start(door, jac):
    target = np.array([1 + 2j, -3j])
    result = door(lambda x, t: (abs(x - t) ** 2).sum() / 2, [0j, 0j], (target,), jac=jac)
    assert_allclose(result.x, target, atol=1e-6)


@pytest.mark.parametrize("jac", [slope, None])
def test_an_image_keeps_its_shape(jac):
    image, shapes = np.asfortranarray(np.arange(6.0).reshape(2, 3) - 2), set()
    result = minimize(
        distance,
        np.ones_like(image),
        (image,),
        jac=jac,
        bounds=Bounds(-np.inf, np.full((2, 3), 1.5)),
        callback=lambda x: shapes.add(x.shape),
        options={"prox": prox.L1([0.5, 0.25, 0])},
    )
    assert_allclose(result.x, [[-1.5, -0.75, 0], [0.5, 1.5, 1.5]], atol=1e-6)
    assert shapes == {result.jac.shape} == {(2, 3)}


@pytest.mark.parametrize(
    ("named", "arguments"),
    [
        ("x0", {"x0": [0, np.nan, 0]}),
        ("fun", {"fun": lambda x: x}),
        ("jac", {"jac": lambda x: x[:2]}),
        ("jac", {"jac": lambda x: None}),
        ("upper bound is less", {"bounds": [(1, 0)] * 3}),
        ("number of bounds", {"bounds": [(0, 1)] * 2}),
        ("bounds", {"bounds": [(np.inf, None)] * 3}),
        ("callback", {"callback": 1}),
        ("gtol", {"options": {"gtol": -1}}),
        ("maxiter", {"options": {"maxiter": "many"}}),
        ("maxfun", {"options": {"maxfun": np.nan}}),
        ("restart", {"options": {"restart": "always"}}),
        ("restart", {"options": {"restart": 0}}),
        ("momentum", {"options": {"momentum": "heavy"}}),
        ("`q`", {"options": {"q": 2}}),
        ("`q`", {"options": {"momentum": "constant"}}),
        ("step", {"options": {"step": 0}}),
        ("polish", {"options": {"polish": "no"}}),
        ("eps", {"options": {"eps": 0}}),
        ("workers", {"options": {"workers": 0}}),
        ("prox", {"options": {"prox": 0.1}}),
        ("prox", {"options": {"prox": prox.L1}}),
        ("prox", {"options": {"prox": lambda v, step: v[:2]}}),
        ("weight", {"options": {"prox": prox.L1([1, 2])}}),
        ("projection", {"options": {"prox": prox.L1(), "projection": abs}}),
        ("bounds", {"bounds": [(0, 1)], "options": {"prox": prox.L2Ball()}}),
        ("value", {"options": {"prox": lambda v, step: v, "restart": "function"}}),
    ],
)
def test_bad_input_is_named(door, named, arguments):
    with pytest.raises((ValueError, TypeError), match=named):
        door(**{"fun": distance, "x0": [0, 0, 0], **arguments})


class Tensor:
    def __float__(self):
        return 1e-7


@pytest.mark.parametrize(
    "spelling",
    [
        {"bounds": pd.Series([(0, 2), (None, 2), (0, 2)])},
        {"bounds": [(0, np.nan), (np.nan, np.nan), (np.nan, 2)]},
        {"bounds": Bounds([0, np.nan, np.nan], [np.nan, 9, 2])},
        {"jac": 0},
        {"tol": Tensor()},
        {"options": {"maxcor": 10**15, "maxiter": np.array(50), "gtol": Tensor()}},
    ],
)
def test_rarer_spellings(door, spelling):
    result = door(distance, [1, 1, 1], **{"bounds": [(0, 2)], **spelling})
    assert result.success
    assert_allclose(result.x, [0, 0.5, 2], atol=1e-6)


def test_sizes_are_limited(door):
    with pytest.raises(ValueError, match=r"`workers`.*1024"):
        door(distance, [0, 0, 0], options={"workers": 10**6})
    many = door(lambda x: (x @ x, 2 * x), np.ones(400), jac=True, options={"maxcor": 10**15})
    assert many.success


@pytest.mark.parametrize("last", range(1, 9))
def test_stop_iteration_during_differences_propagates(door, last):
    answers = iter(range(last))
    with pytest.raises(StopIteration):
        door(lambda x: 0 * next(answers) + distance(x), [0, 0, 0])


def test_floating_point_traps_apply_to_the_users_function_alone(door):
    with np.errstate(all="raise"):
        assert door(rosen, [-1.2, 1], jac=rosen_der, bounds=[(-2, 0.5)]).success
        with pytest.raises(FloatingPointError):
            door(lambda x: np.log(x[0]), [1.0], bounds=[(0, 1)])
