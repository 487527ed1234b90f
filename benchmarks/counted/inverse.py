"""`hess_inv` on logistic fits: its error beside L-BFGS-B's, and what it saves as `hess_inv0`."""

import numpy as np
import scipy.optimize
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

from scipy_restart import minimize

from ..harness import geometric_mean, start
from ..problems.data import correlated


def likelihood(A, y):
    def both(x):
        z = A @ x
        return np.logaddexp(0, z).sum() - y @ z, A.T @ (expit(z) - y)

    return both


def data(seed):
    rng, (X, y) = np.random.default_rng(seed), load_breast_cancer(return_X_y=True)
    yield "breast cancer, 10 raw columns", np.column_stack([X[:, :10], np.ones(len(y))]), y
    for n in (3, 15, 50, 200, 500):
        A = correlated(20 * n + 200, n, 0.7, 1, seed)[0]
        A /= A.std()
        y = rng.random(len(A)) < expit(A @ rng.standard_normal(n) / np.sqrt(n))
        yield f"n={n}, standardised", A, y
        yield f"n={n}, raw units", A * 10 ** rng.uniform(-2, 2, n), y


def main():
    args, shares = start(__doc__), []
    print("Worst error of a standard error: ours and L-BFGS-B's as factors, and refined.")
    print("Then a refit's share of the evaluations, from our estimate and from the refined one.")
    for name, A, y in data(args.seed):
        both, zero = likelihood(A, y), np.zeros(A.shape[1])
        fit = minimize(both, zero, jac=True)
        refined = minimize(both, zero, jac=True, options={"refine_hess_inv": True})
        peer = scipy.optimize.minimize(both, zero, jac=True, method="L-BFGS-B")
        p = expit(A @ fit.x)
        truth = np.diag(np.linalg.inv(A.T * (p * (1 - p)) @ A))
        errors = [
            np.abs(np.log(np.diag(r.hess_inv.todense()) / truth)).max() / 2
            for r in (fit, peer, refined)
        ]
        kept = np.random.default_rng(args.seed).random(len(y)) > 0.01
        refits = [
            minimize(likelihood(A[kept], y[kept]), fit.x, jac=True, options={"hess_inv0": H}).nfev
            for H in (fit.hess_inv, refined.hess_inv, None)
        ]
        shares.append(np.divide(refits[:2], refits[2]))
        factors = "".join(f"{np.exp(error):12.3g}" for error in errors[:2])
        print(f"{name:32}{factors}{errors[2]:10.0e}{shares[-1][0]:8.2f}{shares[-1][1]:8.2f}")
    print("refits, in geometric mean:", *(f"{geometric_mean(s):.2f}" for s in np.transpose(shares)))
