"""Non-negative least squares with many right-hand sides, against nnls in a loop."""

import numpy as np
from scipy.optimize import Bounds, nnls
from sklearn.datasets import load_digits

from scipy_restart import LeastSquares, minimize

from ..harness import OURS, Table, race, start
from ..problems.data import spectra

# Bands, atoms, right-hand sides, and the width of the atoms' bumps.
SIZES = [
    (100, 4, 10_000, 0.1),
    (100, 8, 10_000, 0.1),
    (200, 16, 10_000, 0.1),
    (200, 60, 1000, 0.05),
    (224, 500, 100, 0.1),
    (1000, 500, 100, 0.01),
]


def race_on(A, B):
    """To a projected gradient of 1e-8 |A'B|_inf."""
    scale, n = np.abs(A.T @ B).max(), A.shape[1]

    def ours(tol):
        x0 = np.zeros((n, B.shape[1]))
        return minimize(LeastSquares(A, B), x0, bounds=Bounds(0, np.inf), tol=tol * scale).x

    def in_a_loop(A, B):
        return np.array([nnls(A, b, maxiter=30 * n)[0] for b in B.T]).T

    def after_qr(tol):
        Q, R = np.linalg.qr(A)
        return in_a_loop(R, Q.T @ B)

    solvers = {OURS: ours, "QR, nnls": after_qr, "nnls": lambda tol: in_a_loop(A, B)}
    return race(solvers, lambda X: np.abs(np.minimum(X, A.T @ (A @ X - B))).max() <= 1e-8 * scale)


def main():
    args, table = start(__doc__), Table()
    for bands, atoms, count, width in SIZES:
        if args.only in (name := f"{bands}x{atoms}, {count} columns"):
            rng = np.random.default_rng(args.seed)
            A = spectra(bands, atoms, width, rng)
            signal = A @ rng.dirichlet(np.full(atoms, min(0.5, 4 / atoms)), count).T
            table.add(name, race_on(A, signal + 0.01 * rng.standard_normal(signal.shape)))
    if args.only in (name := "digits 64x400, 60 columns"):
        digits = np.random.default_rng(args.seed).permutation(load_digits().data)
        table.add(name, race_on(digits[:400].T, digits[400:460].T))
    table.finish()
