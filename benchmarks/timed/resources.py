"""Two BLAS threads against one, and the memory that structured solves add to their data."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds
from threadpoolctl import threadpool_limits

from scipy_restart import LeastSquares, Logistic, Quadratic, minimize, prox

from ..harness import median_times, start, timed, traced
from ..problems.data import box_qps, correlated, paper, quadratic_form, sparse, spectra, torsion


def regression(kind, A, b, share=0.02, term=prox.L1):
    """Return the matrix, and a function that solves."""
    b = b > 0 if kind is Logistic else b
    zero = np.zeros(A.shape[1])
    options = {"prox": term(share * np.abs(kind(A, b, intercept=True).gradient(zero)).max())}
    return A, lambda: minimize(kind(A, b, intercept=True), zero, options=options)


def box_qp(Q, q, lower, upper):
    return Q, lambda: minimize(Quadratic(Q, q), np.zeros(q.size), bounds=Bounds(lower, upper))


def simplex_qp(Q):
    zero, options = np.zeros(len(Q)), {"prox": prox.Simplex()}
    return Q, lambda: minimize(Quadratic(Q, zero), zero, options=options)


def unmixing(bands, atoms, columns):
    rng = np.random.default_rng(0)
    A, zero = spectra(bands, atoms, 0.1, rng), np.zeros((atoms, columns))
    B = A @ rng.dirichlet(np.full(atoms, 0.3), columns).T + rng.normal(0, 0.01, (bands, columns))
    return B, lambda: minimize(LeastSquares(A, B), zero, bounds=Bounds(0, np.inf))


def with_threads(count, solve):
    with threadpool_limits(count):
        solve()


def compare_threads(seed, only):
    lasso = partial(regression, LeastSquares)
    problems = {
        "lasso 500x2000": lambda: lasso(*paper.lasso(500, 2000, 100, seed)),
        "lasso 1000x10000": lambda: lasso(*correlated(1000, 10_000, 0.6, 200, seed)),
        "lasso 20000x500": lambda: lasso(*correlated(20_000, 500, 0.5, 100, seed)),
        "lasso sparse": lambda: lasso(*sparse(20_000, 50_000, 10**6, 500, seed)),
        "logistic 2000x2000": lambda: regression(Logistic, *correlated(2000, 2000, 0.5, 50, seed)),
    } | {name: lambda build=build: box_qp(*build()) for name, build in box_qps(seed).items()}
    print("time with two threads / time with one")
    for name in filter(lambda name: only in name, problems):
        solve = problems[name]()[1]
        times = median_times({count: partial(with_threads, count, solve) for count in (1, 2)}, 4)
        print(f"  {name:40}{times[2] / times[1]:6.2f}", flush=True)


def show_memory(seed, only):
    lasso = partial(regression, LeastSquares)
    problems = {
        "large lasso 3000x33000": lambda: lasso(*correlated(3000, 33_000, 0.6, 600, seed)),
        "large lasso 200000x500": lambda: lasso(*correlated(200_000, 500, 0.5, 100, seed)),
        "large sparse lasso 200000x500000": (
            lambda: lasso(*sparse(200_000, 500_000, 10**7, 5000, seed))
        ),
        "large sparse logistic 200000x500000": (
            lambda: regression(Logistic, *sparse(200_000, 500_000, 10**7, 5000, seed), 0.1)
        ),
        "large group lasso 3000x33000": lambda: lasso(
            *correlated(3000, 33_000, 0.6, 600, seed), 0.3, partial(prox.GroupL2, groups=10)
        ),
        "large unmixing 200x16, 100000 columns": lambda: unmixing(200, 16, 100_000),
        "large simplex QP n=3200": lambda: simplex_qp(quadratic_form(3200, 1e3, seed)),
        "large dense QP n=3200": lambda: box_qp(
            quadratic_form(3200, 1e3, seed), 0.02 * np.cos(np.arange(3200) ** 2), -1, 1
        ),
        "large torsion n=102400": lambda: box_qp(*torsion(320)),
    }
    print(f"{'memory':42}{'data MB':>8}{'added/data':>12}{'seconds':>9}")
    for name in filter(lambda name: only in name, problems):
        A, solve = problems[name]()
        size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes if sp.issparse(A) else A.nbytes
        peak, (seconds, result) = traced(partial(timed, solve))
        note = "" if result.success else "  failed"
        print(f"  {name:40}{size / 1e6:8.0f}{peak / size:12.1f}{seconds:9.1f}{note}", flush=True)


def main():
    args = start(__doc__)
    compare_threads(args.seed, args.only)
    show_memory(args.seed, args.only)
