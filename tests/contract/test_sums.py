"""Sums of terms, total variation along axes, and one problem stated in several ways."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from generated import generators
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import aslinearoperator

from scipy_restart import LeastSquares, minimize, prox

N = 12
RAMP = np.linspace(0, 1, N)
TERMS = {
    "l1": prox.L1(0.3),
    "weights": prox.L1(RAMP),
    "net": prox.ElasticNet(0.2, 0.5),
    "positive": prox.NonNegative(),
    "box": prox.Box(-0.2, 0.6),
    "groups": prox.GroupL2(0.7, 3),
    "signal": prox.TotalVariation(0.4),
    "image": prox.TotalVariation(0.4, (3, 4)),
    "nuclear": prox.Nuclear(0.5, (3, 4)),
    "simplex": prox.Simplex(),
    "l1 ball": prox.L1Ball(2),
    "l2 ball": prox.L2Ball(1.5),
    "shifted": prox.Composite(prox.L1(0.3), b=RAMP),
    "bends": prox.Composite(prox.L1(0.5), np.diff(np.eye(N), 2, axis=0)),
}
PAIRS = [(a, b) for k, a in enumerate(TERMS) for b in list(TERMS)[k + 1 :]]
EXACT = [("l1", b) for b in ("weights", "net", "box", "groups", "signal", "simplex", "l2 ball")]


def by_dykstra(first, second, v):
    """Return the prox of the sum from those of its parts (Bauschke and Combettes, 2008)."""
    x, p, q = v, 0 * v, 0 * v
    for _ in range(3000):
        y = first.prox(x + p, 1.0)
        p, x = x + p - y, second.prox(y + q, 1.0)
        q = y + q - x
        if np.abs(x - y).max() < 1e-9:
            break
    return x


@pytest.mark.parametrize(("a", "b"), [pair for pair in PAIRS if pair[1] != "bends"][::2])
def test_the_prox_of_a_sum_agrees_with_dykstras_method(a, b):
    v, term = 2 * np.random.default_rng(0).standard_normal(N), TERMS[a] + TERMS[b]
    assert_allclose(term.prox(v, 1.0), by_dykstra(TERMS[a], TERMS[b], v), atol=1e-5)


@pytest.mark.parametrize(("a", "b"), PAIRS[1::3])
def test_a_fit_with_a_sum_is_a_fixed_point_of_its_prox(a, b):
    rng, term = np.random.default_rng(1), TERMS[a] + TERMS[b]
    f = LeastSquares(rng.standard_normal((20, N)), 2 * rng.standard_normal(20))
    result = minimize(f, np.zeros(N), options={"prox": term})
    assert result.success
    assert result.fun == pytest.approx(f(result.x) + TERMS[a](result.x) + TERMS[b](result.x))
    assert_allclose(term.prox(result.x - 0.02 * result.jac, 0.02), result.x, atol=1e-5)


@pytest.mark.parametrize(("a", "b"), EXACT)
def test_a_known_prox_has_exact_zeros(a, b):
    v, term = np.repeat([3.0, 0.01, -0.02, 2], 3), TERMS[a] + TERMS[b]
    result = minimize(LeastSquares(np.eye(N), v), v, options={"prox": term})
    assert not term.prox(v, 1.0)[4:8].any()
    assert not result.x[4:8].any()


def test_a_sum_is_a_term():
    x, parts = RAMP**2, [TERMS[name] for name in ("l1", "groups", "bends")]
    term = pickle.loads(text := pickle.dumps(sum(parts)))
    assert b"scipy_restart._" not in text
    assert term(x) == pytest.approx(sum(part(x) for part in parts))
    assert repr(parts[0] + parts[0]) == "L1(weight=0.3) + L1(weight=0.3)"
    flipped = prox.Composite(term, -np.eye(N))
    assert_allclose(flipped.prox(-x, 0.1), -term.prox(x, 0.1), atol=1e-6)
    with pytest.raises(TypeError, match="terms of"):
        parts[0] + type("Mine", (prox.L1,), {})()
    with pytest.raises(TypeError):
        parts[0] + 1


def statements(kind, rng, n):
    """Return ways to state one term, each as arguments of `minimize`."""
    D, eye, w = np.diff(np.eye(n), axis=0), np.eye(n), rng.uniform(0.2, 3)
    l1, shift = prox.L1(w), rng.standard_normal(n)
    if kind == "fused":
        sums = l1 + prox.TotalVariation(w), l1 + prox.Composite(l1, sp.csr_array(D))
        return [{"prox": term} for term in (*sums, prox.Composite(l1, np.r_[D, eye]))]
    if kind == "shifted":
        ways = prox.Composite(l1, b=shift), prox.Composite(l1, aslinearoperator(eye), shift)
        halves = sum(prox.Composite(prox.L1(w / 2), b=shift) for _ in range(2))
        return [{"prox": term} for term in (*ways, halves)]
    if kind == "groups":
        groups, copies = prox.GroupL2(w, 2), prox.Composite(prox.GroupL2(w / 2, 2), np.r_[eye, eye])
        return [{"prox": groups + l1}, {"prox": prox.GroupL2(w, 2, w)}, {"prox": copies + l1}]
    rising = prox.Composite(prox.NonNegative(), D)
    return [{"prox": rising + l1}, {"prox": l1, "constraints": LinearConstraint(D, 0)}]


@given(generators, st.sampled_from(["fused", "shifted", "groups", "rising"]), st.booleans())
def test_a_problem_has_one_answer_however_it_is_stated(rng, kind, is_bounded):
    m, n = rng.integers(2, 14), 2 * rng.integers(2, 6)
    f = LeastSquares(rng.standard_normal((m, n)), 5 * rng.standard_normal(m))
    fun, jac = (f, None) if rng.random() < 0.5 else (lambda x: f(x), f.gradient)
    bounds, values = Bounds(0, np.inf) if is_bounded else None, []
    for way in statements(kind, rng, n):
        rows = way.pop("constraints", ())
        result = minimize(fun, np.zeros(n), jac=jac, bounds=bounds, constraints=rows, options=way)
        assert result.success, result.message
        values.append(result.fun)
    assert_allclose(values, values[0], rtol=1e-7)


@pytest.mark.parametrize("axes", [0, -1, (0, 2), (2, 1)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_variation_along_axes_treats_each_slice_alone(axes, is_complex):
    parts = np.random.default_rng(0).standard_normal((4, 3, 20, 2))
    v, along = parts @ [1, 1j] if is_complex else parts[..., 0], np.sort(np.atleast_1d(axes) % 3)
    term = prox.TotalVariation(0.3, axes=axes)
    squares = sum(abs(np.diff(v, axis=k, append=v.take([-1], k))) ** 2 for k in along)
    assert term(v) == pytest.approx(0.3 * np.sqrt(squares).sum())

    def slices(x):
        moved = np.moveaxis(x, along, range(-along.size, 0))
        return moved.reshape(-1, *moved.shape[-along.size :])

    alone = [prox.TotalVariation(0.3).prox(part, 1) for part in slices(v)[:3]]
    assert_allclose(slices(term.prox(v, 1))[:3], alone, atol=1e-5)


def test_complex_variation_turns_with_its_argument():
    v, term, turn = (
        np.random.default_rng(0).standard_normal((5, 6)),
        prox.TotalVariation(0.4),
        1j**0.7,
    )
    f = LeastSquares(sp.identity(v.size), turn * v.ravel())
    result = minimize(f, 0 * v, options={"prox": term})
    assert result.success
    assert_allclose(result.x, turn * term.prox(v, 1), atol=1e-4)


@pytest.mark.parametrize("axes", [2, (0, -2), 0.5, "rows"])
def test_bad_axes_are_named(axes):
    with pytest.raises(ValueError, match="`axes`"):
        prox.TotalVariation(1, axes=axes)(np.eye(3))
