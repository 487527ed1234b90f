"""The plan says what runs, as `disp` prints it."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator

from scipy_restart import LeastSquares, Quadratic, minimize, prox

A = np.random.default_rng(0).standard_normal((30, 50))
LONG = LeastSquares(aslinearoperator(sp.identity(12_000)), np.ones(12_000))


def plain(n, **more):
    return {"fun": lambda x: (x @ x, 2 * x), "jac": True, "x0": np.ones(n), **more}


def fit(fun, shape=50):
    return {"fun": fun, "x0": np.zeros(shape)}


def rows(n):
    return {"constraints": LinearConstraint(sp.identity(n), 1)}


CASES = [
    (plain(5), {}, "quasi-Newton (BFGS), then greedy", "is measured."),
    (plain(301), {}, "quasi-Newton (L-BFGS), then greedy", "if cheap"),
    (plain(50_001), {}, "quasi-Newton (L-BFGS in float32)", "is bounded."),
    (plain(5), {"polish": False}, "nesterov momentum with restart='gradient'", "is measured."),
    (plain(30), {"prox": prox.L2Ball()}, "proximal quasi-Newton", "if cheap"),
    (plain(301), {"prox": prox.L2Ball()}, "scaled momentum", "is bounded."),
    (fit(Quadratic(A.T @ A, A[0])), {}, "projected Newton", "if cheap"),
    (fit(LeastSquares(A, A[:, 0])), {"prox": prox.L1()}, "least angle regression, then Newton", ""),
    (fit(LeastSquares(A, A[:, :2]), (50, 2)), {}, "Lawson-Hanson", ""),
    (fit(LONG, 12_000), {"prox": prox.L1()}, "scaled momentum", "over-relaxed"),
    (plain(5, **rows(5)), {}, "SQP (BFGS).", "is measured."),
    (plain(400, **rows(400)), {}, "barrier, then SQP (L-BFGS).", "is bounded."),
    (plain(5, **rows(5)), {"restart": 9}, "method of multipliers", "restart=9"),
]


@pytest.mark.parametrize(("call", "options", "steps", "more"), CASES)
def test_the_first_line_of_disp(call, options, steps, more, capsys):
    minimize(**call, options={"disp": True, "maxiter": 1, **options})
    line = capsys.readouterr().out.splitlines()[0]
    assert line.startswith(f"Plan for {call['x0'].size} variables: {steps}")
    assert more in line
