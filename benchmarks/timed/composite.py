"""`prox.Composite` on curves and graphs at default options, against PIQP on the same QP."""

import numpy as np
import piqp
import scipy.sparse as sp

from scipy_restart import LeastSquares, minimize, prox

from ..harness import geometric_mean, start, timed
from ..problems.transforms import problems


def by_piqp(S, b, K, weight):
    """An l1 row is the difference of two non-negative variables, and a one-sided row is one."""
    (m, n), solver = K.shape, piqp.SparseSolver()
    slacks = sp.identity(m) if weight is None else sp.hstack([sp.identity(m), -sp.identity(m)])
    k = slacks.shape[1]
    solver.settings.eps_abs = 1e-10
    solver.setup(
        sp.csc_matrix(sp.block_diag([S.T @ S, sp.csc_matrix((k, k))])),
        np.r_[-S.T @ b, np.full(k, weight is not None)],
        sp.csc_matrix(sp.hstack([K * (weight or n), -slacks])),
        np.zeros(m),
        x_l=np.r_[np.full(n, -np.inf), np.zeros(k)],
    )
    return solver.solve() == piqp.PIQP_SOLVED, solver.result.x[:n]


def main():
    args = start(__doc__, size={"type": int, "default": 10_000, "help": "of x"})
    print(f"{'':36}{'ours, s':>8}{'PIQP, s':>8}{'ratio':>7}  our value over its, less 1")
    ratios = []
    for name, S, b, K, weight in problems(np.random.default_rng(args.seed), args.size):
        if args.only not in name:
            continue
        f = LeastSquares(S, b)
        options = {"prox": prox.Composite(prox.L1(weight) if weight else prox.NonNegative(), K)}
        ours, result = timed(lambda f=f, o=options: minimize(f, np.zeros(args.size), options=o))
        assert result.success, result.message
        theirs, (is_solved, x) = timed(lambda given=(S, b, K, weight): by_piqp(*given))
        excess = result.fun / (f(x) + (weight or 0) * abs(K @ x).sum()) - 1
        ratios += [ours / theirs] * is_solved
        ratio = f"{ours / theirs:7.1f}" if is_solved else f"{'-':>7}"
        print(f"{name:36}{ours:8.2f}{theirs:8.2f}{ratio}{excess:9.0e}", flush=True)
    print(f"geometric mean {geometric_mean(ratios):.1f}, on the {len(ratios)} that PIQP solves")
