"""Each term against its own definition, and foreign proxes in the solver."""

import numpy as np
import pyproximal
import pytest
from generated import generators
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from scipy_restart import LeastSquares, minimize, prox

SHAPE = (2, 3)
WEIGHTS = np.array([[0, 0.1, 1], [2, 0.5, 9]])
X = np.array([[1.0, -2, 0], [2, 0, -4]])
TERMS_AND_VALUES_AT_X = [
    (prox.L1(0.5), 4.5),
    (prox.L1(WEIGHTS), 40.2),
    (prox.L1([1, np.inf, 1]), np.inf),
    (prox.ElasticNet(WEIGHTS, 2), 65.2),
    (prox.GroupL2(2, 3), 6 * 5**0.5),
    (prox.GroupL2([1, 3], list("abbabb")), 7 * 5**0.5),
    (prox.GroupL2(1, [[1, 5], [0]]), 2 * 5**0.5 + 1),
    (prox.GroupL2(2, 3, l1=WEIGHTS), 6 * 5**0.5 + 40.2),
    (prox.TotalVariation(2), 2 * (10**0.5 + 8**0.5 + 4 + 2 + 4)),
    (prox.TotalVariation(0.5, (6,)), 0.5 * (3 + 2 + 2 + 2 + 4)),
    (prox.Nuclear(2), 2 * (25 + 2 * 96**0.5) ** 0.5),
    (prox.L1Ball(9), 0),
    (prox.L1Ball(0), np.inf),
    (prox.L2Ball(5), 0),
    (prox.L2Ball(0.1), np.inf),
    (prox.Box(-4, 2 + WEIGHTS), 0),
    (prox.NonNegative(), np.inf),
    (prox.Simplex(2), np.inf),
    (prox.Composite(prox.L1(0.5), np.diff(np.eye(6), axis=0)[::2]), 0.5 * (3 + 2 + 4)),
    (prox.Composite(prox.GroupL2(2, 2), np.eye(6)[[0, 1, 1, 3]], 1), 6 + 2 * 10**0.5),
    (prox.Composite(prox.ElasticNet(1, 2), [[1, -1]]), 7 + 21),
    (prox.Composite(prox.L1(2), b=X + 1), 12),
    (prox.Composite(prox.L2Ball(1), [[2, 0, 0, 0, 0, 0], [0, 1, 2, 0, 0, 0]]), np.inf),
]
each_term = pytest.mark.parametrize("term", [t for t, _ in TERMS_AND_VALUES_AT_X], ids=repr)
sizes = st.floats(-2, 2).map(lambda power: 10**power)


def sample(term, rng, is_complex):
    v = rng.standard_normal(SHAPE)
    is_ordered = isinstance(term, prox.Box | prox.Simplex | prox.TotalVariation)
    return v + 1j * rng.standard_normal(SHAPE) if is_complex and not is_ordered else v


@pytest.mark.parametrize(("term", "value"), TERMS_AND_VALUES_AT_X, ids=repr)
def test_value(term, value):
    assert term(X) == pytest.approx(value)


@each_term
@given(generators, sizes, sizes, st.booleans())
def test_prox_minimises_its_definition(term, rng, size, step, is_complex):
    v = size * sample(term, rng, is_complex)
    v.flags.writeable = False

    def cost(x):
        return term(x) + np.linalg.norm(x - v) ** 2 / (2 * step)

    x = term.prox(v, step)
    assert cost(x) < np.inf
    for share in (1, 1e-2, 1e-4):
        # The domain is convex, so a move towards another prox output stays in it.
        other = term.prox(size * sample(term, rng, is_complex), step * rng.uniform(0, 2))
        assert cost(x) <= cost(x + share * (other - x)) * (1 + 1e-12)


@each_term
@given(generators, sizes, sizes, st.booleans())
def test_prox_is_firmly_non_expansive(term, rng, size, step, is_complex):
    u, v = (size * sample(term, rng, is_complex) for _ in range(2))
    change = term.prox(u, step) - term.prox(v, step)
    assert np.vdot(change, change).real <= np.vdot(change, u - v).real + 1e-12 * size**2


@each_term
@pytest.mark.parametrize("structured", [True, False])
def test_solution_is_a_fixed_point(term, structured):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((8, 2)), 3 * rng.standard_normal((8, 3))
    f = LeastSquares(A, B)
    result = minimize(f if structured else f.__call__, X, jac=f.gradient, options={"prox": term})
    assert result.success
    atol = (
        1e-4 if isinstance(term, prox.TotalVariation | prox.Composite) else 1e-5
    )  # its prox is iterative
    assert_allclose(term.prox(result.x - A.T @ (A @ result.x - B), 1), result.x, atol=atol)
    assert result.fun == pytest.approx(f(result.x) + term(result.x))


@pytest.fixture
def f():
    rng = np.random.default_rng(1)
    return LeastSquares(rng.standard_normal((12, 6)), 3 * rng.standard_normal(12))


@pytest.mark.parametrize("restart", ["gradient", "function"])
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (pyproximal.L1(2.0), prox.L1(2)),
        (pyproximal.L2(sigma=3.0), prox.ElasticNet(0, 3)),
        (pyproximal.Box(-0.3, 0.4), prox.Box(-0.3, 0.4)),
        (pyproximal.EuclideanBall(0, 0.5), prox.L2Ball(0.5)),
        (pyproximal.Simplex(6, 1.0, maxiter=200, ftol=1e-15, xtol=1e-15), prox.Simplex()),
        (pyproximal.Nuclear(SHAPE, 2.0), prox.Nuclear(2, SHAPE)),
        (pyproximal.L21(2, 2.0), prox.GroupL2(2, [0, 1, 2] * 2)),
    ],
)
def test_pyproximal(f, theirs, ours, restart):
    result = minimize(f, np.ones(6), options={"prox": theirs, "restart": restart})
    expected = minimize(f, np.ones(6), options={"prox": ours})
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-5)
    assert result.fun == pytest.approx(expected.fun, rel=1e-7)


def test_a_bare_prox_leaves_its_value_out_of_fun(f):
    result = minimize(f, np.ones(6), options={"prox": prox.L1(4).prox})
    expected = minimize(f, np.ones(6), options={"prox": prox.L1(4)})
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_array_equal(result.x == 0, expected.x == 0)
    assert result.fun == pytest.approx(f(result.x))


def test_projection(f):
    result = minimize(f, -np.ones(6), options={"projection": lambda v: np.maximum(v, 0)})
    assert_allclose(result.x, minimize(f, np.ones(6), bounds=[(0, None)]).x, atol=1e-6)


@pytest.mark.parametrize(
    ("named", "build"),
    [
        ("weight", lambda: prox.L1(-1)),
        ("l2", lambda: prox.ElasticNet(1, np.nan)),
        ("overlap", lambda: prox.GroupL2(1, [[0, 1], [1]])),
        ("groups", lambda: prox.GroupL2(1, 4)(X)),
        ("lower", lambda: prox.Box(1, 0)),
        ("radius", lambda: prox.L2Ball(-1)),
        ("shape", lambda: prox.Nuclear()(np.ones(6))),
    ],
)
def test_bad_input_is_named(named, build):
    with pytest.raises(ValueError, match=named):
        build()


@pytest.mark.parametrize(
    "theirs",
    [
        pyproximal.Sum([pyproximal.L1(2.0), pyproximal.Box(-0.3, 0.4)]),
        pyproximal.VStack(
            [pyproximal.Sum([pyproximal.L1(2.0), pyproximal.Box(-0.3, 0.4)])] * 2, nn=[2, 4]
        ),
    ],
)
def test_composite_of_a_penalty_and_a_set_from_outside(f, theirs):
    result = minimize(f, np.full(6, 5.0), options={"prox": theirs})
    expected = minimize(f, np.zeros(6), bounds=[(-0.3, 0.4)], options={"prox": prox.L1(2)})
    assert result.fun == pytest.approx(expected.fun, rel=1e-6)


def test_an_inexact_prox_ends_the_run(f):
    rough = {"projection": lambda v: prox.L1Ball(0.7).prox(v, 1).round(5), "maxiter": 1000}
    result, exact = (
        minimize(f, np.zeros(6), options=o) for o in (rough, {"prox": prox.L1Ball(0.7)})
    )
    assert result.status != 1
    assert result.fun == pytest.approx(exact.fun, rel=1e-4)
