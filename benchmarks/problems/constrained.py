"""Plain functions of any size under linear constraints."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint
from scipy.spatial.distance import cdist


class Case(NamedTuple):
    arguments: dict
    qp: tuple | None = None  # Q, q, A, and the ends of A x


def quadratic(Q, q):
    def both(x):
        image = Q @ x
        return x @ image / 2 + q @ x, image + q

    return both


def portfolio(n, rng):
    """The least variance at a given return, with caps, in percent."""
    loadings = rng.normal(0, 0.4, (n, 10)) + np.eye(10)[0]
    Q = loadings @ loadings.T + np.diag(rng.uniform(1, 3, n) ** 2)
    returns = rng.normal(0.05, 0.03, n) + 0.02 * loadings[:, 0]
    goal = np.quantile(returns, 0.75)
    constraints = [
        {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        {"type": "ineq", "fun": lambda w: returns @ w - goal, "jac": lambda w: returns},
    ]
    arguments = {"fun": quadratic(Q, np.zeros(n)), "x0": np.full(n, 1 / n)}
    return Case(
        arguments | {"bounds": Bounds(0, 10 / n), "constraints": constraints},
        (
            Q,
            np.zeros(n),
            np.array([np.ones(n), returns]),
            np.array([1, goal]),
            np.array([1, np.inf]),
        ),
    )


def entropy(n, rng):
    """The widest distribution on a grid that has five given moments."""
    grid = np.linspace(-1, 1, n)
    powers, weights = grid ** np.arange(5)[:, None], np.exp(-8 * (grid - rng.random() / 2) ** 2)
    moments = powers @ (weights + 0.02) / (weights + 0.02).sum()
    return Case(
        {
            "fun": lambda p: (p @ np.log(p), np.log(p) + 1),
            "x0": np.full(n, 1 / n),
            "bounds": Bounds(1e-12, 1),
            "constraints": LinearConstraint(powers, moments, moments),
        }
    )


def monotone(n, rng):
    """A rising curve through noisy points."""
    seen = np.log1p(10 * np.linspace(0, 1, n)) + rng.normal(0, 0.3, n)
    D = sp.diags([-np.ones(n - 1), np.ones(n - 1)], [0, 1], (n - 1, n), "csr")
    return Case(
        {
            "fun": lambda x: ((x - seen) @ (x - seen) / 2, x - seen),
            "x0": np.zeros(n),
            "constraints": LinearConstraint(D, 0, np.inf),
        },
        (sp.identity(n), -seen, D, np.zeros(n - 1), np.full(n - 1, np.inf)),
    )


def svm(n, rng, is_linear=False):
    """The dual of a support vector machine with a bias."""
    labels = rng.choice([-1.0, 1.0], n)
    X = rng.standard_normal((n, 10)) + 0.4 * labels[:, None]
    kernel = X @ X.T if is_linear else np.exp(-cdist(X, X, "sqeuclidean") / 20)
    Q, zero = labels * kernel * labels[:, None], np.zeros(1)
    constraints = {"type": "eq", "fun": lambda a: labels @ a, "jac": lambda a: labels}
    arguments = {"fun": quadratic(Q, -np.ones(n)), "x0": np.zeros(n), "bounds": Bounds(0, 1)}
    return Case(
        arguments | {"constraints": constraints}, (Q, -np.ones(n), labels[None], zero, zero)
    )
