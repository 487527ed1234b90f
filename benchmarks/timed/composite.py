"""`prox.Composite` on curves, graphs and regressions, against PIQP on the same QP."""

from functools import partial

import numpy as np
import piqp
import scipy.sparse as sp

from scipy_restart import LeastSquares, minimize, prox

from ..harness import geometric_mean, median_times, start
from ..problems.transforms import fused_lasso, pinball, problems, skewed_sample


def by_piqp(P, q, K, b, weight):
    """Minimise x'Px / 2 + q'x plus weight |K x - b|; or with no weight, under K x >= b.

    An l1 row is the difference of two non-negative variables, and a one-sided row is one.
    """
    (m, n), solver = K.shape, piqp.SparseSolver()
    slacks = sp.identity(m) if weight is None else sp.hstack([sp.identity(m), -sp.identity(m)])
    k = slacks.shape[1]
    solver.settings.eps_abs = 1e-10
    solver.setup(
        sp.csc_matrix(sp.block_diag([P, sp.csc_matrix((k, k))])),
        np.r_[q, np.full(k, weight is not None)],
        sp.csc_matrix(sp.hstack([sp.csr_matrix(K) * (weight or n), -slacks])),
        b * (weight or n) + np.zeros(m),
        x_l=np.r_[np.full(n, -np.inf), np.zeros(k)],
    )
    return solver.solve() == piqp.PIQP_SOLVED, solver.result.x[:n]


def wide_by_piqp(X, y, K):
    """The residuals are variables, which spares the Gram matrix."""
    (m, n), k, eye, solver = X.shape, K.shape[0], sp.identity, piqp.SparseSolver()
    solver.setup(
        sp.block_diag([0 * eye(n), eye(m), 0 * eye(k)]).tocsc(),
        np.r_[np.zeros(n + m), np.ones(k)],
        sp.hstack([X, -eye(m), sp.csc_matrix((m, k))]).tocsc(),
        y,
        sp.bmat([[K, sp.csc_matrix((k, m)), -eye(k)], [-K, None, -eye(k)]]).tocsc(),
        None,
        np.zeros(2 * k),
    )
    return solver.solve() == piqp.PIQP_SOLVED, solver.result.x[:n]


def races(rng, size):
    """Yield a name, f with its `jac`, the term's weight, matrix and shift, and the peer."""
    for name, S, b, K, weight in problems(rng, size):
        peer = partial(by_piqp, S.T @ S, -S.T @ b, K, 0.0, weight)
        yield name, LeastSquares(S, b), None, weight, K, 0.0, peer
    for m, n in (60, 400), (100, 3000):
        X, y, K = fused_lasso(rng, m, n)
        peer = partial(wide_by_piqp, X, y, K)
        yield f"fused lasso, {m} x {n}", LeastSquares(X, y), None, 1.0, K, 0.0, peer
    for m, n, quantile in (500, 5, 0.5), (10_000, 10, 0.9), (2000, 100, 0.25):
        X, y = skewed_sample(rng, m, n)
        f = pinball(X, y, quantile)
        peer = partial(by_piqp, sp.csc_matrix((n, n)), f(np.zeros(n))[1], X, y, 0.5)
        yield f"quantile {quantile}, {m} x {n}", f, True, 0.5, X, y, peer


def main():
    args = start(__doc__, size={"type": int, "default": 10_000, "help": "of curves and graphs"})
    print(f"{'':36}{'ours, s':>8}{'PIQP, s':>8}{'ratio':>7}  our value over its, less 1")
    ratios = []
    for name, f, jac, weight, K, b, peer in races(np.random.default_rng(args.seed), args.size):
        if args.only not in name:
            continue
        options = {"prox": prox.Composite(prox.L1(weight) if weight else prox.NonNegative(), K, b)}
        solve = partial(minimize, f, np.zeros(K.shape[1]), jac=jac, options=options)
        result, (is_solved, x) = solve(), peer()
        assert result.success, result.message
        ours, theirs = median_times({"ours": solve, "PIQP": peer}, budget=0.5).values()
        excess = (
            result.fun / ((f(x)[0] if jac else f(x)) + (weight or 0) * abs(K @ x - b).sum()) - 1
        )
        ratios += [ours / theirs] * is_solved
        ratio = f"{ours / theirs:7.1f}" if is_solved else f"{'-':>7}"
        print(f"{name:36}{ours:8.3f}{theirs:8.3f}{ratio}{excess:9.0e}", flush=True)
    print(f"geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.1f}, of {len(ratios)}")
