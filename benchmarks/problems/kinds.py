"""One or two problems for each method and each ending that the generated ones seldom reach."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import digamma, expit, gammaln, logsumexp
from sklearn.datasets import load_digits

import scipy_restart as ours
from scipy_restart import prox

from . import data, losses, scalable
from .task import Task

POSITIVE = Bounds(0, np.inf)


def convex(fun, x0, term=None, jac=None, bounds=None, constraints=(), **options):
    arguments = {"fun": fun, "x0": x0, "jac": jac, "bounds": bounds, "constraints": [*constraints]}
    return Task(arguments | {"options": {"prox": term, **options}}, is_convex=True)


def digits(classes, term, **options):
    """Softmax on raw pixels. With rows as groups, the loop has to take the lead back."""
    G, labels = load_digits(return_X_y=True)
    rows = np.random.default_rng(0).choice(np.flatnonzero(labels < classes), 400, replace=False)
    G, Y = G[rows], np.eye(classes)[labels[rows]]

    def both(W):
        total = logsumexp(z := G @ W, axis=1)
        return total.sum() - (z * Y).sum(), G.T @ (np.exp(z - total[:, None]) - Y)

    return convex(both, np.zeros((64, classes)), term, True, **{"maxfun": 4000} | options)


def regression(loss, m, n, kind="dense", term=prox.L1, share=0.05, bounds=None, **keywords):
    """`kind` is how the matrix is held. The weight is a share of the slope at zero."""
    rng = np.random.default_rng(m + n)
    A, b = (
        data.sparse(m, n, 12 * m, 20, m) if kind == "sparse" else data.correlated(m, n, 0.5, 9, m)
    )
    b = b / b.std()
    y = {"LeastSquares": b, "Logistic": b > 0, "Poisson": rng.poisson(np.exp(b / 2))}[loss]
    held = aslinearoperator(A) if kind == "operator" else A
    if kind == "dask":
        import dask.array

        held = dask.array.from_array(A, (m // 2, n))
    f = getattr(ours, loss)(held, y, **keywords)
    weight = share * np.abs(f.gradient(np.zeros(n))).max()
    return convex(f, np.zeros(n), term and term(weight), bounds=bounds)


def own_loss(loss, m, n):
    A = data.correlated(m, n, 0.5, 9, m)[0]
    f = ours.LinearModel(A, losses.targets(loss, A, np.random.default_rng(m)), loss, intercept=True)
    return convex(f, np.zeros(n), prox.L1(0.05 * np.abs(f.gradient(np.zeros(n))).max()))


def path(*shape, **keywords):
    objective = regression(*shape, intercept=True).arguments["fun"]
    arguments = {"objective": objective, "n_weights": 12, "min_ratio": 0.02, **keywords}
    return Task(arguments, function="regularization_path")


def unmixing(atoms, columns, term=None):
    rng = np.random.default_rng(atoms)
    A = data.spectra(80, atoms, 0.1, rng)
    B = A @ rng.dirichlet(np.full(atoms, 0.2), columns).T + rng.normal(0, 0.01, (80, columns))
    bounds = None if term else POSITIVE
    return convex(ours.LeastSquares(A, B), np.zeros((atoms, columns)), term, bounds=bounds)


def box_qp(Q, q, lower, upper, **options):
    return convex(ours.Quadratic(Q, q), 0 * q, bounds=Bounds(lower, upper), **options)


def string_on_obstacle(n):
    Q = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")
    floor = -0.05 - (np.linspace(0, 1, n) - 0.5) ** 2
    return box_qp(Q, np.full(n, 8 / n**2), floor, np.inf)


def dense_qp(term=None, rows=False, n=150):
    A, b = data.correlated(n + 9, n, 0.95, 30, n)
    constraints = [LinearConstraint(A[:9], -1, 1)] * rows
    bounds = None if term else Bounds(-0.3, 0.3)
    return convex(ours.Quadratic(A.T @ A, -b @ A), np.zeros(n), term, None, bounds, constraints)


def image(side, term, blur=1.0, bounds=None, dtype=float, is_plain=False, **options):
    """Deblurring, or denoising if `blur` is 0."""
    rng, n = np.random.default_rng(side), side**2

    def blurred(x):
        return gaussian_filter(x.reshape(side, side), blur, mode="wrap").ravel()

    blocks = np.kron(rng.random((4, 4)), np.ones((side // 4,) * 2)).ravel()
    truth = blocks if isinstance(term, prox.TotalVariation) else 5 * blocks * (rng.random(n) < 0.03)
    b = (blurred(truth) + rng.normal(0, 0.03, n)).astype(dtype)

    def both(x):
        r = blurred(x) - b
        return r @ r / 2, blurred(r)

    f = ours.LeastSquares(LinearOperator((n, n), blurred, blurred, dtype=dtype), b)
    task = convex(both if is_plain else f, 0 * b, term, is_plain or None, bounds, **options)
    return task._replace(is_convex=dtype is float)


def raw_units(n, term, **options):
    """A plain function of many variables, in units far apart."""
    rng = np.random.default_rng(n)
    units, centre = 10 ** rng.uniform(-1.5, 1.5, n // 4).repeat(4), rng.standard_normal(n)

    def both(x):
        r = units * x - centre
        r = r + 0.3 * np.roll(r, 1)
        slopes = r / np.hypot(1, r)
        return np.hypot(1, r).sum(), units * (slopes + 0.3 * np.roll(slopes, -1))

    return convex(both, np.zeros(n), term, True, **{"maxfun": 1500} | options)


def composite(S, b, K, weight):
    term = prox.Composite(prox.L1(weight) if weight else prox.NonNegative(), K)
    return convex(ours.LeastSquares(S, b), np.zeros(K.shape[1]), term)


def of_a_transform(term, rows, kind=np.asarray, bounds=None):
    rng, (A, b) = np.random.default_rng(1), data.correlated(40, 12, 0.5, 5, 1)
    K = None if rows is None else kind(np.linalg.qr(rng.standard_normal((18, 18)))[0][:rows, :12])
    shift = 0.1 * rng.standard_normal(rows or 12)
    return convex(
        ours.LeastSquares(A, b), np.zeros(12), prox.Composite(term, K, shift), None, bounds
    )


def complex_fit(term):
    rng = np.random.default_rng(2)
    A, b = rng.standard_normal((30, 40)).view(complex), rng.standard_normal(60).view(complex)
    return convex(ours.LeastSquares(A, b), np.zeros(20, complex), term)


def likelihood(n, has_gradient=True, **options):
    A, b = data.correlated(4 * n + 30, n, 0.5, n, n)
    y = np.random.default_rng(n).random(b.size) < expit(b / b.std())
    jac = (lambda x: (expit(A @ x) - y) @ A) if has_gradient is True else has_gradient
    return convex(
        lambda x: np.log(1 + np.exp(A @ x)).sum() - y @ A @ x, np.zeros(n), None, jac, **options
    )


def plain(fun, x0, expected="success", least=None, **arguments):
    task = Task({"fun": fun, "x0": np.array(x0, float), **arguments}, expected)
    return task if least is None else task._replace(is_right=lambda r: task.value(r.x) <= least)


def noisy(level, has_gradient):
    def fun(x):
        return rosen(x) + 1 + level * np.sin(1e9 * x @ [1, 2**0.5, 3**0.5])

    return plain(fun, [-1, 0.5, 0.5], least=1.001, jac=rosen_der if has_gradient else None)


def walled(x):
    return (x - 3) @ (x - 3) if x @ x <= 1 else np.inf


def fading(seed):
    """A negative binomial's likelihood turns to rounding error on its way to the Poisson limit."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal(150)
    y = rng.binomial(6, expit(z / 3))

    def fun(p):
        r, mean = np.exp(-p[2]), np.exp(p[0] + p[1] * z)
        odds = r * np.log(r / (r + mean)) + y * np.log(mean / (r + mean))
        return -np.mean(gammaln(y + r) - gammaln(r) + odds)

    def jac(p):
        r, mean = np.exp(-p[2]), np.exp(p[0] + p[1] * z)
        slope, share = r * (y - mean) / (r + mean), r / (r + mean)
        spread = digamma(y + r) - digamma(r) + np.log(share) + (mean - y) / (r + mean)
        return -np.mean([slope, slope * z, -r * spread], axis=1)

    return plain(fun, [0, 0, 0], jac=jac)


def roughly_on_simplex(v):
    return prox.Simplex().prox(v + 1e-7 * np.sin(1e9 * v), 1) * (1 + 1e-7 * np.sin(1e9 * v[0]))


def singular(n):
    B, q = data.correlated(n // 2, n, 0.5, 2, n)[0], np.linspace(1, 2, n)
    f = ours.Quadratic(aslinearoperator(B.T @ B), q)
    return Task({"fun": f, "x0": np.zeros(n)}, "unbounded")


def bands(n):
    gains = np.geomspace(1, 0.03, 8).repeat(n // 8)
    f = ours.LeastSquares(aslinearoperator(sp.diags(gains)), np.sin(np.arange(n)))
    return convex(f, np.zeros(n), prox.L1(0.01))


def nearly_agreeing():
    rows = LinearConstraint([[1, 1], [1, 1]], [1, 1 + 1e-6], [1, 1 + 1e-6])
    return plain(rosen, [0, 0], jac=rosen_der, constraints=rows, options={"ctol": 5e-6})


def kept_feasible(jac):
    rows = LinearConstraint([[1, 1, 1], [1, -1, 0]], [1, -np.inf], [1, 0.1], keep_feasible=True)
    return plain(rosen, [0.2, 0.3, 0.5], jac=jac, constraints=rows)


def chain_of_balls(n):
    pattern = sp.diags([1.0, 1.0], [0, 1], shape=(n - 1, n))
    rows = NonlinearConstraint(
        lambda x: pattern @ x**2, -np.inf, 1, finite_diff_jac_sparsity=pattern
    )
    aim = np.linspace(0, 2, n)
    return convex(
        lambda x: ((x - aim) @ (x - aim), 2 * (x - aim)), 0 * aim, None, True, None, [rows]
    )


def on_sphere(n):
    """From the top of a quadratic on the sphere, which is stationary."""
    d, sphere = (
        np.linspace(1, 2, n) ** 8,
        NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x),
    )
    return plain(lambda x: (d @ x**2, 2 * d * x), np.eye(n)[-1], jac=True, constraints=sphere)


def variation(weight, side):
    return prox.TotalVariation(weight, (side, side))


def groups(weight):
    return prox.GroupL2(weight, 4)


def ridge(weight):
    return prox.ElasticNet(0, weight)


DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}
QUICK = {
    "digits, rows as groups": lambda: digits(6, prox.GroupL2(3.0, 6)),
    "wide lasso": partial(regression, "LeastSquares", 50, 600, intercept=True),
    "square lasso": partial(regression, "LeastSquares", 300, 700, share=0.01),
    "tall sparse lasso": partial(regression, "LeastSquares", 3000, 100, "sparse", intercept=True),
    "wide sparse lasso": partial(regression, "LeastSquares", 1500, 3000, "sparse", share=0.02),
    "lasso on an operator": partial(regression, "LeastSquares", 80, 40, "operator"),
    "lasso on Dask": partial(regression, "LeastSquares", 200, 20, "dask", intercept=True),
    "group lasso": partial(regression, "LeastSquares", 100, 400, term=groups),
    "tall logistic": partial(regression, "Logistic", 4000, 40, share=0.01, intercept=True),
    "sparse logistic": partial(regression, "Logistic", 3000, 1500, "sparse", ridge),
    "wide logistic": partial(regression, "Logistic", 60, 900, term=ridge, intercept=True),
    "Poisson": partial(regression, "Poisson", 300, 90, intercept=True),
    "Huber's loss": partial(own_loss, losses.huber, 200, 90),
    "non-negative fit": partial(regression, "LeastSquares", 90, 200, term=None, bounds=POSITIVE),
    "wide path": partial(path, "LeastSquares", 40, 200),
    "tall path": partial(path, "LeastSquares", 300, 40),
    "logistic path": partial(path, "Logistic", 200, 40, l1_ratio=0.5),
    "path of groups": partial(path, "LeastSquares", 100, 40, groups=4),
    "unmixing": partial(unmixing, 12, 200),
    "unmixing, many atoms": partial(unmixing, 100, 5),
    "many tasks": lambda: unmixing(30, 5, prox.GroupL2(0.1, 5)),
    "torsion": lambda: box_qp(*data.torsion(30)),
    "string on an obstacle": partial(string_on_obstacle, 2000),
    "dense box QP": dense_qp,
    "QP on the simplex": lambda: dense_qp(prox.Simplex()),
    "QP in a ball": lambda: dense_qp(prox.L2Ball(1)),
    "QP under rows": partial(dense_qp, rows=True, n=40),
    "stars": partial(image, 112, None, 0.7, POSITIVE),
    "denoising": lambda: image(24, variation(0.05, 24), 0),
    "denoising, in a box": lambda: image(64, variation(0.03, 64), 0, Bounds(0.2, 0.8)),
    "deblurring": lambda: image(20, variation(0.01, 20)),
    "deblurring a signal": lambda: image(20, prox.TotalVariation(0.01)),
    "float32 stars": lambda: image(32, prox.L1(0.02), dtype=np.float32, native=True),
    "float32 deblurring": lambda: image(16, variation(0.01, 16), dtype=np.float32, native=True),
    "low rank": lambda: image(48, prox.Nuclear(0.5, (48, 48)), 0.5, is_plain=True),
    "raw units, groups": lambda: raw_units(400, groups(0.05)),
    "raw units, n=52000": lambda: raw_units(52_000, None, bounds=Bounds(-1, 1), maxfun=130),
    "groups of a transform": lambda: of_a_transform(prox.GroupL2(3, 3), 18),
    "ball of a transform": lambda: of_a_transform(prox.L2Ball(1), 6),
    "l1 of an operator": lambda: of_a_transform(prox.L1(9), 18, aslinearoperator, Bounds(-1, 1)),
    "shifted l1": lambda: of_a_transform(prox.L1(3), None, bounds=Bounds(-1, 1)),
    "complex lasso": lambda: complex_fit(prox.L1(3)),
    "complex l1 ball": lambda: complex_fit(prox.L1Ball(1)),
    "a projection": partial(likelihood, 8, projection=lambda v: v / max(np.linalg.norm(v), 1)),
    "a prox with no value": partial(likelihood, 30, prox=lambda v, t: v - v.clip(-t, t)),
    "complex steps": partial(likelihood, 5, "cs"),
    "a given step for differences": partial(likelihood, 5, None, eps=1e-6),
    "refined inverse": partial(likelihood, 6, refine_hess_inv=True),
    "refined inverse by values": partial(likelihood, 3, None, refine_hess_inv=True),
    "a first inverse": partial(likelihood, 10, hess_inv0=np.eye(10) / 10),
    "a first inverse, n=320": partial(likelihood, 320, hess_inv0=np.eye(320) / 200),
    "a saddle": partial(plain, lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], least=1e-9),
    "a singular minimum": partial(plain, lambda x: np.sum(x**4) + 1, [1, 2], least=1 + 1e-7),
    "a singular zero": lambda: Task(scalable.chained(scalable.powell, 2, 40, 4, 4) | {"jac": True}),
    "a tail": partial(plain, lambda x: np.exp(-x[0]) + x[1] ** 2, [0, 1], least=1e-9),
    "a start at the answer": partial(plain, rosen, [1, 1], least=0, jac=rosen_der),
    "all fixed": partial(plain, rosen, [0, 0], bounds=Bounds([1, 2], [1, 2])),
    "a slope without end": partial(plain, lambda x: x[0] + x[1] ** 2, [0, 1], "unbounded"),
    "a wrong gradient": partial(plain, rosen, [0, 0], "none", jac=lambda x: rosen_der(x) + 1),
    "a kink": partial(
        plain, lambda x: abs(x[0] - x[1]) + x @ x / 9 - x[0] / 2, [3, 1], least=-0.28
    ),
    "a start outside the domain": partial(plain, lambda x: np.log(x[0]), [-1], "none"),
    "noise, with a gradient": partial(noisy, 1e-9, True),
    "noise, with none": partial(noisy, 1e-10, False),
    "rounded values": partial(plain, lambda x: np.float32(rosen(x) + 1), [0, 0], least=1.001),
    "two discs apart": partial(
        plain,
        rosen,
        [0, 0],
        "infeasible",
        constraints=[DISC, DISC | {"fun": lambda x: 1 - (x - 3) @ (x - 3)}],
    ),
    "a wall": partial(plain, walled, [0.7, -0.6], "none", jac=lambda x: 2 * (x - 3)),
    "a wall, by values": partial(plain, walled, [0.7, -0.6], "none"),
    "a maximum, without polish": partial(
        plain, lambda x: np.sum((x**2 - 1) ** 2), [0, 0], least=1e-9, options={"polish": False}
    ),
    **{f"a fading likelihood, {seed}": partial(fading, seed) for seed in range(2)},
    "a rough projection": lambda: likelihood(25, projection=roughly_on_simplex)._replace(
        is_convex=False
    ),
    "a singular quadratic": partial(singular, 6),
    "bands": partial(bands, 12_000),
    "rows that nearly agree": nearly_agreeing,
    "a wrong Jacobian": partial(
        plain, rosen, [0, 0], "none", jac=rosen_der, constraints=DISC | {"jac": lambda x: x - 1}
    ),
    "a wrong gradient, in a disc": partial(
        plain, rosen, [0, 0], "none", jac=lambda x: rosen_der(x) + 1, constraints=DISC
    ),
    "kept feasible": partial(kept_feasible, rosen_der),
    "kept feasible, by values": partial(kept_feasible, None),
    "a sparse differenced Jacobian": partial(chain_of_balls, 40),
    "the top of a sphere": partial(on_sphere, 5),
    "the top of a large sphere": partial(on_sphere, 310),
}
SLOW = {
    "digits, ten classes": lambda: digits(10, prox.GroupL2(10.0, 10)),
    "digits, l1": lambda: digits(6, prox.L1(5.0)),
    "digits, nuclear": lambda: digits(3, prox.Nuclear(20.0)),
    "obstacle": lambda: box_qp(*data.obstacle(100)),
    "planted box QP": lambda: box_qp(*data.box_qps(0)["planted n=500, condition 1e7"]()),
    "large QP under rows": partial(dense_qp, rows=True, n=400),
    "very sparse lasso": partial(regression, "LeastSquares", 8000, 20_000, "sparse"),
    "large deblurring": lambda: image(104, variation(0.01, 104)),
    "large denoising": lambda: image(64, variation(0.3, 64), 0),
    "large signal": lambda: image(152, prox.TotalVariation(0.02)),
    "sparse stars": lambda: image(152, prox.L1(0.01)),
    "plain stars": partial(image, 240, None, 0.8, POSITIVE, is_plain=True),
    "raw units, l1": lambda: raw_units(12_000, prox.L1(0.05)),
    "raw units, many groups": lambda: raw_units(12_000, groups(0.05)),
}
