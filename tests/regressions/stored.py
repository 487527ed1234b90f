"""Objects whose pickles must last. Run this file on a release to store them: stored.py FILE.

Store them under the oldest NumPy and SciPy, whose own pickles every later one reads.
"""

import contextlib
import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der

import scipy_restart as ours
from scipy_restart import prox

A = np.sin(np.arange(48.0) ** 2).reshape(12, 4)
B, WEIGHTS = np.cos(np.arange(12.0)), np.linspace(1, 2, 12)
BUILDERS = {
    "objectives": {
        "dense": lambda: ours.LeastSquares(A, B),
        "sparse": lambda: ours.LeastSquares(
            sp.csr_matrix(A), B, sample_weight=WEIGHTS, intercept=True
        ),
        "logistic": lambda: ours.Logistic(A, B > 0, intercept=True),
        "quadratic": lambda: ours.Quadratic(A.T @ A, B @ A),
        "Poisson": lambda: ours.Poisson(A, np.arange(12), offset=B),
    },
    "terms": {
        "l1": lambda: prox.L1(0.3),
        "elastic net": lambda: prox.ElasticNet(0.1, 1),
        "box": lambda: prox.Box(0, 0.1),
        "non-negative": lambda: prox.NonNegative(),
        "groups": lambda: prox.GroupL2(0.5, 2),
        "l1 ball": lambda: prox.L1Ball(0.1),
        "l2 ball": lambda: prox.L2Ball(0.1),
        "nuclear": lambda: prox.Nuclear(0.3, (2, 2)),
        "simplex": lambda: prox.Simplex(),
        "variation": lambda: prox.TotalVariation(0.3),
        "composite": lambda: prox.Composite(prox.L1(0.2), sp.csc_matrix(A[:3]), B[:3]),
    },
    "others": {
        "result": lambda: ours.minimize(rosen, [0, 0], jac=rosen_der),
        "method": lambda: ours.nesterov_restart,
    },
}


def built():
    """Return those that the release has."""
    found = {kind: {} for kind in BUILDERS}
    for kind, builders in BUILDERS.items():
        for name, build in builders.items():
            with contextlib.suppress(AttributeError):
                found[kind][name] = build()
    return found


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(built(), 4))
