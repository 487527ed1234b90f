"""Plain functions with each term, on raw and on standardised columns."""

import numpy as np
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

from scipy_restart import prox

from .data import correlated, spectra
from .families import Foreign


def logistic(A, y):
    return lambda x: (np.logaddexp(0, -y * (A @ x)).sum(), -(y * expit(-y * (A @ x))) @ A)


def squares(A, b):
    return lambda x: (((A @ x - b) ** 2).sum() / 2, (A @ x - b) @ A)


def problems(seed):
    """Yield a name, a function that also gives its gradient, a start and options."""
    rng = np.random.default_rng(seed)
    raw, labels = load_breast_cancer(return_X_y=True)
    wide, response = correlated(600, 210, 0.7, 40, seed)
    fits = {
        "cancer, raw": (logistic(raw, 2.0 * labels - 1), 30),
        "cancer, standardised": (logistic((raw - raw.mean(0)) / raw.std(0), 2.0 * labels - 1), 30),
        "n=210, raw": (squares(wide * 10 ** rng.uniform(-1, 2, 210), response), 210),
        "n=210, standardised": (squares(wide, response), 210),
    }
    for name, (fun, n) in fits.items():
        groups = prox.GroupL2(3 if n == 30 else 100, 3)
        terms = {
            "groups": {"prox": groups},
            "l1 ball": {"prox": prox.L1Ball(5)},
            "l2 ball": {"prox": prox.L2Ball(2)},
            "nuclear": {"prox": prox.Nuclear(float(groups.weight), (n // 10, 10))},
            "own term": {"prox": Foreign(groups)},
            "projection": {"projection": lambda v: prox.L1Ball(5).prox(v, 1)},
        }
        for kind, options in terms.items():
            yield f"{name}, {kind}", fun, np.zeros(n), options
    P = spectra(2000, 40, 0.05, rng)
    yield (
        "mixture weights",
        lambda w: (-np.log(P @ w).sum(), -(1 / (P @ w)) @ P),
        np.full(40, 1 / 40),
        {"prox": prox.Simplex()},
    )
    M, seen = (
        rng.standard_normal((60, 3)) @ rng.standard_normal((3, 50)),
        rng.random((60, 50)) < 0.4,
    )
    yield (
        "completion, n=3000",
        lambda X: ((seen * (X - M) ** 2).sum() / 2, seen * (X - M)),
        0 * M,
        {"prox": prox.Nuclear(1)},
    )
