"""The problems that the benchmarks share."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer

from scipy_restart._display import paper_problems as paper


def quadratic_form(n, condition, seed=0):
    """Return a random Q whose eigenvalues fall geometrically from 1 to 1 / condition."""
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]
    root = basis * np.geomspace(1, 1 / condition, n) ** 0.5
    return np.asarray(root @ root.T)


def golub(folder):
    return standardised(folder, "golub")


def a9a(folder):
    X, y = load_svmlight_file(str(folder / "a9a.libsvm"))
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X, y


def standardised(folder, name):
    data = np.load(folder / f"{name}.npz")
    X = data["X"].astype(float)
    return (X - X.mean(axis=0)) / X.std(axis=0), data["y"].astype(float)


def by_columns(folder, name):
    data = np.load(folder / f"{name}.npz")
    parts = data["data"].astype(float), *(data[k].astype(np.int32) for k in ("indices", "indptr"))
    return sp.csc_matrix(parts, tuple(data["shape"])), data["y"].astype(float)


def news20(folder):
    """The first ten groups against the rest."""
    X, groups = by_columns(folder, "news20")
    return TfidfTransformer().fit_transform(X).tocsc(), np.where(groups <= 10, 1.0, -1.0)


def real_data(folder):
    """Return the real sets by name, each as a function that loads X and y."""
    if folder is None:
        raise SystemExit("Give --data: a folder with the files of docs/benchmarks.md.")
    wide = {
        name: partial(standardised, folder, name) for name in ("gasoline", "riboflavin", "golub")
    }
    return wide | {
        "a9a": lambda: (a9a(folder)[0].tocsc(), a9a(folder)[1]),
        "w8a": partial(by_columns, folder, "w8a"),
        "news20": partial(news20, folder),
    }


def spectra(bands, atoms, width, rng):
    """Smooth positive columns, each a few bumps; the wider these are, the more collinear."""
    centres = rng.random((4, 1, atoms))
    bumps = np.exp(-(((np.linspace(0, 1, bands)[:, None] - centres) / width) ** 2))
    return (rng.random((4, 1, atoms)) * bumps).sum(axis=0) + 0.01 * rng.random((bands, atoms))


def with_response(A, nonzeros, rng):
    """Return A, and a sparse signal's image with a third as much noise."""
    x = np.zeros(A.shape[1])
    x[rng.choice(x.size, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    signal = A @ x
    return A, signal + signal.std() / 3 * rng.standard_normal(signal.size)


def correlated(m, n, correlation, nonzeros, seed):
    """Columns i and j have correlation ** |i - j|."""
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((n, m))
    for j in range(1, n):
        columns[j] = correlation * columns[j - 1] + (1 - correlation**2) ** 0.5 * columns[j]
    return with_response(np.ascontiguousarray(columns.T), nonzeros, rng)


def sparse(m, n, entries, nonzeros, seed, *, like_text=False):
    """Entries fall uniformly; or, like words, are positive and crowd into a few columns."""
    rng = np.random.default_rng(seed)
    frequency = 1 / (np.arange(n) + 30.0) if like_text else np.ones(n)
    frequency /= frequency.sum()
    places = rng.integers(m, size=entries), rng.choice(n, entries, p=frequency)
    values = rng.standard_normal(entries)
    if like_text:
        values = np.abs(values) * -np.log(frequency[places[1]])
    return with_response(sp.csc_matrix((values, places), shape=(m, n)), nonzeros, rng)


def regressions(folder, seed):
    """Return the lasso problems by name, each as a function that builds A and b."""
    problems = {
        "paper 100x2000": lambda: paper.lasso(100, 2000, 20, seed),
        "paper 500x2000": lambda: paper.lasso(500, 2000, 100, seed),
        "correlated 1000x10000": lambda: correlated(1000, 10_000, 0.6, 200, seed),
        "tall 20000x500": lambda: correlated(20_000, 500, 0.5, 100, seed),
        "sparse 20000x50000": lambda: sparse(20_000, 50_000, 1_000_000, 500, seed),
        "text 20000x50000": lambda: sparse(20_000, 50_000, 1_500_000, 2000, seed, like_text=True),
    }
    return problems | ({"golub 72x7129": lambda: golub(folder)} if folder else {})


def relative_gap(A, b, weight, x):
    """Return the lasso's duality gap at x, as a share of |b|^2 / 2."""
    r = b - A @ x
    dual = r * min(1, weight / np.abs(A.T @ r).max())
    return (r @ r / 2 + weight * np.abs(x).sum() - b @ dual + dual @ dual / 2) / (b @ b / 2)


def laplacian(side):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    grid = np.arange(1, side + 1) / (side + 1)
    return sp.kronsum(line, line, format="csc"), *(u.ravel() for u in np.meshgrid(grid, grid))


def torsion(side):
    """Elastic-plastic torsion of a square bar: |x| is at most the distance to the edge."""
    Q, u, v = laplacian(side)
    distance = np.minimum.reduce([u, v, 1 - u, 1 - v])
    return Q, np.full(side**2, -5 / (side + 1) ** 2), -distance, distance


def obstacle(side):
    """A loaded membrane above a wavy obstacle."""
    Q, u, v = laplacian(side)
    floor = 0.2 * (np.sin(9.2 * u) * np.sin(9.3 * v)) ** 3 - 0.02
    return Q, np.full(side**2, 1 / (side + 1) ** 2), floor, np.full(side**2, np.inf)


def box_qps(seed):
    """Return the box QPs by name, each as a function that builds Q, q, lower and upper."""

    def boxed(Q, q):
        return Q, q, -np.ones(q.size), np.ones(q.size)

    def geometric(n, condition, scale):
        q = scale * np.random.default_rng(seed + 1).standard_normal(n)
        return boxed(condition * quadratic_form(n, condition, seed), q)

    def planted(n=500):
        rng, Q = np.random.default_rng(seed + 1), quadratic_form(n, 1e7, seed)
        x = (1.3 * rng.uniform(-1, 1, n)).clip(-1, 1)
        return boxed(Q, -Q @ x - np.trunc(x) * 10 ** rng.uniform(-7, -4, n))

    def svm(m=1000, n=40):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((m, n))
        Z = X * np.sign(X @ rng.standard_normal(n) + 2 * rng.standard_normal(m))[:, None]
        return Z @ Z.T, -np.ones(m), np.zeros(m), np.ones(m)

    return {
        "planted n=500, condition 1e7": planted,
        "dual of a linear SVM, n=1000": svm,
        "paper n=500, condition 1e7": lambda: boxed(*paper.box_qp(seed)),
        "the same, geometric spectrum": lambda: geometric(500, 1e7, 20),
        "dense n=1000, condition 1e3": lambda: geometric(1000, 1e3, 20),
        "torsion n=10000": lambda: torsion(100),
        "obstacle n=22500": lambda: obstacle(150),
    }
