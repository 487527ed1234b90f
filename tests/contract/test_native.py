"""`native=True`, on a device that refuses conversion to NumPy, and in single precision."""

import pickle
import subprocess
import sys

import array_api_strict as strict
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import aslinearoperator

from benchmarks.counted.native import race
from scipy_restart import LeastSquares, Logistic, Quadratic, minimize, prox

DEVICE, N = strict.Device("device1"), 24
NATIVE = {"native": True}


def away(array):
    pytest.importorskip("numpy", "2", "array-api-strict needs NumPy 2")
    return strict.asarray(array, device=DEVICE)


def home(x):
    return x if isinstance(x, np.ndarray) else np.asarray(x.to_device(strict.Device("CPU_DEVICE")))


def alike(x, x0):
    assert (type(x), x.dtype, x.shape) == (type(x0), x0.dtype, x0.shape)
    assert getattr(x, "device", None) == getattr(x0, "device", None)


class Operator:
    def __init__(self, A):
        self.A, self.shape = A, A.shape
        self.adjoint = A.T.conj() if isinstance(A, np.ndarray) else away(home(A).T.conj())

    def matvec(self, x):
        return self.A @ x

    def rmatvec(self, r):
        return self.adjoint @ r


class OwnL1:
    def __call__(self, x):
        return 2 * (abs(x) @ (0 * x + 1))

    def prox(self, v, step):
        return ((abs(v - 2 * step) - abs(v + 2 * step)) / 2) + v


TERMS = {
    "none": (None, None),
    "box": (None, Bounds(-0.1, np.linspace(0.1, 0.7, N))),
    "l1": (prox.L1(2), None),
    "weights": (prox.L1(np.append(np.linspace(0, 4, N - 1), np.inf)), Bounds(-0.2, 0.2)),
    "elastic net": (prox.ElasticNet(1, 2), None),
    "groups": (prox.GroupL2(3, 3), None),
    "uneven groups": (prox.GroupL2(3, np.arange(N) ** 2 % 7, l1=0.5), Bounds(0, np.inf)),
    "signal": (prox.TotalVariation(2), None),
    "image": (prox.TotalVariation(1, (4, 6)), Bounds(-0.1, 1)),
    "own": (OwnL1(), None),
}
KINDS = [(name, np.float32) for name in TERMS] + [("l1", np.float64), ("image", np.float64)]
KINDS += [(name, np.complex64) for name in ("none", "l1", "groups")]


def data(dtype, shape=(40, N)):
    rng = np.random.default_rng(1)
    parts = (rng.standard_normal((*s, 2)) @ [1, 1j] for s in (shape, shape[:1]))
    A, b = (part if np.dtype(dtype).kind == "c" else part.real for part in parts)
    return A.astype(dtype), (3 * b).astype(dtype)


@pytest.mark.parametrize(("name", "dtype"), KINDS)
@pytest.mark.parametrize(
    ("form", "place"), [("matrix", np.asarray), ("operator", away), ("function", away)]
)
def test_x_stays_native_and_reaches_the_minimum(name, dtype, form, place):
    (A, b), (term, bounds), x0 = data(dtype), TERMS[name], place(np.zeros(N, dtype))
    K, seen = Operator(place(A)), place(b)

    def both(x):
        alike(x, x0)
        assert bounds is None or ((bounds.lb <= home(x)) & (home(x) <= bounds.ub)).all()
        r = K.matvec(x) - seen
        return abs(r) @ abs(r) / 2, K.rmatvec(r)

    fun = both if form == "function" else LeastSquares(K if form == "operator" else K.A, seen)
    options = {"prox": term, **NATIVE}
    result = minimize(
        fun, x0, jac=True, bounds=bounds, callback=lambda x: alike(x, x0), options=options
    )
    term, exact = prox.L1(2) if name == "own" else term, LeastSquares(A, b)
    best = minimize(exact, np.zeros(N), bounds=bounds, options={"prox": term})
    x = home(result.x)
    assert result.success
    alike(result.x, x0)
    alike(result.jac, x0)
    accuracy = 1e-8 if dtype is np.float64 else 1e-5
    assert exact(x) + (term(x) if term else 0) == pytest.approx(best.fun, rel=accuracy)
    assert result.get("gap", np.inf) >= result.fun - best.fun - accuracy * best.fun
    assert name != "l1" or np.array_equal(x == 0, best.x == 0)


def test_weights_an_intercept_and_several_right_hand_sides():
    (A, b), weights = data(np.float32), np.linspace(0, 2, 40)
    B, x0, options = np.c_[b, b**2], away(np.zeros((N, 2), "f")), {"prox": prox.L1(3)}
    f = LeastSquares(away(A), away(B), sample_weight=away(weights), intercept=True)
    result = minimize(f, x0, options=options | NATIVE)
    best = minimize(
        LeastSquares(A, B, sample_weight=weights, intercept=True), home(x0), options=options
    )
    assert result.success
    assert_allclose(home(result.x), best.x, atol=2e-2)
    assert_allclose(home(result.intercept), best.intercept, atol=2e-2)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_matrix, aslinearoperator])
def test_scipys_matrices_in_single_precision(form):
    A, b = data(np.float32)
    result = minimize(LeastSquares(form(A), b), np.zeros(N, "f"), options=NATIVE)
    assert result.x.dtype == pickle.loads(pickle.dumps(result)).jac.dtype == np.float32
    assert_allclose(result.x, np.linalg.lstsq(A, b, rcond=None)[0], atol=5e-3)


def test_data_of_another_library_still_serve_without_native():
    A, b = data(np.float64)
    f = pickle.loads(pickle.dumps(LeastSquares(A, b))), LeastSquares(*map(strict.asarray, (A, b)))
    assert_allclose(*(minimize(objective, np.zeros(N)).x for objective in f))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [6, 120])
def test_success_is_true_in_any_units(dtype, n):
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((3 * n, n)) + 0.5) * 10 ** rng.uniform(-3, 3, n)
    A, b = A.astype(dtype), rng.standard_normal(3 * n).astype(dtype)
    result = minimize(LeastSquares(away(A), away(b)), away(np.zeros(n, dtype)), options=NATIVE)
    exact = LeastSquares(A, b)
    assert result.success
    assert exact(home(result.x)) == pytest.approx(minimize(exact, np.zeros(n)).fun, rel=3e-5)


def test_a_saddle_is_left():
    def both(x):
        return (x @ x) ** 2 / 4 - x[0] ** 2 / 2, (x @ x) * x - x * away(np.eye(30, dtype="f")[0])

    result = minimize(both, away(np.zeros(30, "f")), jac=True, options=NATIVE)
    assert result.success
    assert result.fun == pytest.approx(-0.25, rel=1e-4)


@pytest.mark.parametrize("term", [None, prox.L1(0), prox.GroupL2(0, 3)])
def test_a_minimum_of_zero(term):
    A, _ = data(np.float32)
    f = LeastSquares(A, A @ np.linspace(1, 2, N, dtype="f"))
    result = minimize(f, np.zeros(N, "f"), options={"prox": term, **NATIVE})
    assert result.success
    assert_allclose(result.x, np.linspace(1, 2, N), atol=1e-4)


def test_a_wrong_gradient_is_no_success():
    result = minimize(lambda x: (x @ x, 1 - 2 * x), away(np.ones(3, "f")), jac=True, options=NATIVE)
    assert not result.success


def test_named_schemes_limits_and_reports(capsys):
    A, b = data(np.float64)
    options = {"restart": "function", "step": 0.005, "maxiter": 12, "prox": prox.L1(1)}
    options |= {"return_all": True, "history": True, "disp": True, "gtol": 1e-9, "norm": 2}
    result = minimize(LeastSquares(away(A), away(b)), away(np.ones(N)), options=options | NATIVE)
    usual = minimize(LeastSquares(A, b), np.ones(N), options=options)
    assert (result.status, result.nit) == (1, 12)
    assert_allclose([home(x) for x in result.allvecs], usual.allvecs, atol=1e-12)
    assert "objective" in capsys.readouterr().out


def square(x):
    return x @ x, 2 * x


@pytest.mark.parametrize(
    ("named", "changes"),
    [
        ("jac", {"jac": None}),
        ("jac", {"jac": "3-point"}),
        ("constraints", {"constraints": LinearConstraint(np.ones(4), 1)}),
        ("Simplex", {"options": {"prox": prox.Simplex()}}),
        ("Nuclear", {"options": {"prox": prox.Nuclear(1, (2, 2))}}),
        ("Composite", {"options": {"prox": prox.Composite(prox.L1(), np.ones((2, 4)))}}),
        ("refine_hess_inv", {"options": {"refine_hess_inv": True}}),
        ("hess_inv0", {"options": {"hess_inv0": np.eye(4)}}),
        ("Logistic", {"fun": Logistic(np.eye(4), [0, 1, 0, 1])}),
        ("Quadratic", {"fun": Quadratic(np.eye(4), np.ones(4))}),
        ("sparse", {"fun": LeastSquares(sp.identity(4), np.ones(4))}),
        ("complex `x0`", {"fun": LeastSquares(np.eye(4), 1j * np.ones(4))}),
        ("float32", {"x0": np.arange(4)}),
        ("finite", {"x0": np.full(4, np.nan)}),
        ("library", {"fun": lambda x: (1.0, np.ones(4))}),
        ("bounds", {"bounds": Bounds(0.1, 0.1)}),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(named, changes):
    arguments = {"fun": square, "x0": np.ones(4, "f"), "jac": True} | changes
    arguments["x0"] = away(arguments["x0"])
    with pytest.raises((ValueError, TypeError), match=named):
        minimize(**arguments | {"options": NATIVE | changes.get("options", {})})


def test_numpy_needs_no_extra():
    script = (
        "import sys; sys.modules['array_api_compat'] = None\n"
        "import numpy as np; from scipy_restart import minimize, prox\n"
        "options = {'native': True, 'prox': prox.TotalVariation(0.1, (2, 2))}\n"
        "result = minimize(lambda x: (x @ x, 2 * x), np.ones(4, 'f'), jac=True, options=options)\n"
        "print(result.x.dtype, result.success)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "float32 True\n"


@pytest.mark.parametrize("name", ["logistic, uncentred", "lasso", "squares, non-negative"])
@pytest.mark.parametrize("library", ["numpy", "array_api_strict"])
def test_native_arrays_take_no_more_calls_than_lbfgsb(name, library):
    theirs, ours, _, status = race(((name, 100, "float32"), library, 0))
    assert status == 0 and ours <= 1.5 * theirs


def test_an_ill_conditioned_fit_in_single_precision():
    years = np.linspace(1990, 2025, 40)
    A, y = np.c_[years, years**0], years / 5 - 395 + np.random.default_rng(0).normal(0, 0.3, 40)
    f = LeastSquares(A.astype("f"), y.astype("f"))
    result = minimize(f, np.zeros(2, "f"), options={"native": True, "maxfun": 500})
    assert ((A @ result.x - y) ** 2).sum() <= 1.01 * np.linalg.lstsq(A, y, rcond=None)[1][0]


@pytest.mark.filterwarnings("error")
def test_bounds_beyond_the_range_of_single_precision():
    f, x0 = LeastSquares(np.eye(2), [-1, 2]), np.zeros(2, "f")
    result = minimize(f, x0, bounds=Bounds(1e-100, 1e100), options={"native": True})
    assert np.finfo("f").smallest_normal <= result.x[0] < 1e-30


def test_a_masked_start_is_refused():
    with pytest.raises(TypeError, match="`x0`"):
        minimize(
            LeastSquares(np.eye(2), [1, 2]),
            np.ma.masked_equal([0.0, 1], 1),
            options={"native": True},
        )


@pytest.mark.skipif(np.__version__ < "2", reason="array-api-strict cannot move an array there")
def test_data_and_operators_follow_the_library_and_device_of_the_start():
    class Doubling:
        shape = 3, 3
        matvec = rmatvec = staticmethod(lambda x: strict.multiply(x, 2.0))

    x0 = strict.zeros(3, device=strict.Device("device1"))
    for f in LeastSquares(Doubling(), np.ones(3)), LeastSquares(2 * strict.eye(3), strict.ones(3)):
        result = minimize(f, x0, options={"native": True})
        assert result.x.device == x0.device and float(strict.max(abs(result.x - 0.5))) < 1e-6
