"""Generated convex fits on data as people have it, for comparing the default with momentum."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds
from scipy.special import expit

from scipy_restart import LeastSquares, Logistic, minimize, prox

from .families import Foreign

SIZES = 6, 18, 24, 60, 288, 312  # on both sides of 20 and of 300


def counts(rng, n):
    """Some columns are rare, and a few empty."""
    return rng.poisson(rng.permutation(np.geomspace(1e-3, 4, n)), (n + 80, n)).astype(float)


def collinear(rng, n):
    A = rng.standard_normal((2 * n, n)) + 2 * rng.standard_normal((2 * n, 1))
    A[:, -1] = A[:, 0] + 10 ** rng.uniform(-4, -1) * rng.standard_normal(2 * n)
    return A


def repeated(rng, n):
    """Copies of columns, and a full set of dummies beside a constant."""
    A = rng.standard_normal((2 * n + 20, n))
    A[:, :4] = np.c_[np.ones(len(A)), np.eye(3)[rng.integers(3, size=len(A))]]
    A[:, -1] = A[:, -2]
    return A


def wide(rng, n):
    return rng.standard_normal((n // 2, n))


def raw(rng, n):
    return (rng.standard_normal((2 * n + 20, n)) + 1) * 10 ** rng.uniform(-1, 1, n)


DESIGNS = counts, collinear, repeated, wide, raw


class Counted(Foreign):
    """A user's term, whose prox counts as work."""

    def __init__(self, term):
        self.term, self.calls = term, 0

    def prox(self, v, step):
        self.calls += 1
        return self.term.prox(v, step)


# Each takes n and a weight, and returns a term and bounds.
TERMS = {
    "none": lambda n, w: (None, None),
    "non-negative": lambda n, w: (None, Bounds(0, np.inf)),
    "box": lambda n, w: (None, Bounds(-0.2, 0)),
    "l1": lambda n, w: (prox.L1(w), None),
    "elastic net": lambda n, w: (prox.ElasticNet(w, w), Bounds(0, np.inf)),
    "groups": lambda n, w: (prox.GroupL2(w, 3), None),
    "sparse groups": lambda n, w: (prox.GroupL2(w, 6, l1=w / 2), Bounds(0, np.inf)),
    "simplex": lambda n, w: (prox.Simplex(), None),
    "capped simplex": lambda n, w: (prox.Simplex(), Bounds(0, 3 / n)),
    "l1 ball": lambda n, w: (prox.L1Ball(1), None),
    "l2 ball": lambda n, w: (prox.L2Ball(0.5), None),
    "nuclear": lambda n, w: (prox.Nuclear(w, (n // 3, 3)), None),
    "variation": lambda n, w: (prox.TotalVariation(w), None),
    "own term": lambda n, w: (Counted(prox.GroupL2(w, 3)), None),
    "mixture": lambda n, w: (prox.Simplex(), None),
}


@dataclass
class Fit:
    name: str
    arguments: dict
    term: object
    start_value: float = np.nan

    def run(self, **options):
        """Return the result, and the work: calls of `fun`, and of the user's prox."""
        before = getattr(self.term, "calls", 0)
        result = minimize(**self.arguments, options={"prox": self.term, **options})
        return result, result.nfev + getattr(self.term, "calls", 0) - before


def squares(A, y):
    return lambda x: (np.sum((A @ x - y) ** 2) / 2, (A @ x - y) @ A)


def logistic(A, y, ridge):
    def both(x):
        z = A @ x
        return np.logaddexp(0, z).sum() - y @ z + ridge * x @ x / 2, (expit(z) - y) @ A + ridge * x

    return both


def poisson(A, y, ridge):
    def both(x):
        z = A @ x
        return np.exp(z).sum() - y @ z + ridge * x @ x / 2, (np.exp(z) - y) @ A + ridge * x

    return both


def mixture(rng, n):
    """The weights of kernels on a grid, some of them far from all the data."""
    draws = rng.normal(rng.choice([-2, 1.5], 200), 1)
    L = np.exp(-(((draws[:, None] - np.linspace(-6, 6, n)) / rng.uniform(0.3, 1.2)) ** 2) / 2)
    return lambda w: (-np.log(L @ w).sum(), -(1 / (L @ w)) @ L)


def generate(seed, kind=None, n=None):
    rng = np.random.default_rng(seed)
    kind, n = kind or list(TERMS)[seed % len(TERMS)], n or int(rng.choice(SIZES))
    design, loss = rng.choice(DESIGNS), rng.choice(["squares", "logistic", "Poisson"])
    A = design(rng, n)
    z = A @ (rng.standard_normal(n) * (rng.random(n) < 0.3))
    z /= z.std() or 1
    # Without a penalty or a set, rare columns would leave these losses no minimum.
    ridge = 0.1 * (kind in ("none", "non-negative", "variation"))
    structured, x0 = None, np.zeros(n)
    if kind == "mixture":
        both, x0, design, loss = mixture(rng, n), np.full(n, 1 / n), mixture, "likelihood"
    elif loss == "squares":
        y = z + 0.5 * rng.standard_normal(z.size)
        both, structured = squares(A, y), LeastSquares(A, y)
    elif loss == "logistic":
        y = np.append([0, 1], rng.random(z.size - 2) < expit(2 * z[2:]))
        both, structured = logistic(A, y, ridge), None if ridge else Logistic(A, y)
    else:
        both = poisson(A, rng.poisson(np.exp(z.clip(-3, 3))), ridge)
    if kind == "simplex" and loss != "Poisson":
        x0[rng.integers(n)] = 1  # a vertex
    term, bounds = TERMS[kind](n, 10 ** rng.uniform(-2, -0.7) * np.abs(both(x0)[1]).max())
    forms = {"gradient": {"fun": both, "jac": True}}
    forms |= {"structured": {"fun": structured}} if structured else {}
    forms |= {"values": {"fun": lambda x: both(x)[0]}} if n < 20 else {}
    form = rng.choice([*forms, "gradient"])
    name = f"{kind}, {loss}, {design.__name__}, n={n}, {form}"
    fit = Fit(name, forms[form] | {"x0": x0, "bounds": bounds}, term)
    fit.start_value = fit.run(maxiter=0)[0].fun
    return fit


MOST_WORK = 4  # times momentum's
LEAST_WORK = 100  # gradients; a shorter run of momentum counts as this
EXCESS = 1e-7  # of the descent


def faults(fit, budget):
    """Return how the default falls short of `polish=False`, and its share of that one's work."""
    per_gradient = (
        1 if "jac" in fit.arguments or "structured" in fit.name else fit.arguments["x0"].size
    )
    paper, its_work = fit.run(polish=False, maxfun=budget * per_gradient)
    ours, work = fit.run(maxfun=MOST_WORK * max(paper.nfev, LEAST_WORK * per_gradient))
    share = work / max(its_work, LEAST_WORK * per_gradient)
    stake = EXCESS * (fit.start_value - paper.fun) + 1e-13 * abs(paper.fun)
    found = {
        "no success": paper.success and not ours.success,
        "ends higher": ours.fun > paper.fun + stake,
        "too much work": paper.success and share > MOST_WORK,
        "momentum's success is false": paper.success and paper.fun > ours.fun + 10 * stake,
    }
    return [fault for fault, is_so in found.items() if is_so], share, paper.success, ours.success
