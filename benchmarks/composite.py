"""`prox.Composite` on curves and graphs at default options, against PIQP on the same QP."""

import numpy as np
import piqp
import scipy.sparse as sp
from harness import geometric_mean, start, timed
from scipy.spatial import KDTree

from scipy_restart import LeastSquares, minimize, prox


def differences(n, order):
    D = sp.identity(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def problems(rng, n):
    """Yield a name, the seen rows and values, the transform, and its weight; None for K x >= 0."""
    t, every = np.linspace(0, 1, n), sp.identity(n, format="csr")
    half, noise = every[rng.random(n) < 0.5], rng.normal(0, 0.1, n)
    curve, places = np.sin(7 * t) + abs(t - 0.4) + noise, rng.random((n, 2))
    neighbours = KDTree(places).query(places, 5)[1][:, 1:].ravel()
    edges, regions = every[np.arange(n).repeat(4)] - every[neighbours], (places > 0.4).sum(axis=1)
    for seen, S in (("", every), (", half seen", half)):
        for order, weight in ((1, 1), (2, n / 50), (3, n**2 / 1000)):
            yield f"differences of order {order}{seen}", S, S @ curve, differences(n, order), weight
        yield f"graph lasso{seen}", S, S @ (regions + 3 * noise), edges, 0.3
    yield "rising curve", every, t + noise, differences(n, 1), None
    yield "convex curve", every, (t - 0.4) ** 2 + noise, differences(n, 2), None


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


if __name__ == "__main__":
    main()
