"""Box QP to a projected gradient of 1e-8 |q|_inf, against PIQP, DAQP, OSQP and L-BFGS-B."""

import daqp
import numpy as np
import osqp
import piqp
import scipy.optimize
import scipy.sparse as sp

from scipy_restart import Quadratic, minimize

from ..harness import OURS, Table, race, start
from ..problems.data import box_qps


def race_on(Q, q, lower, upper):
    n, scale, bounds = q.size, np.abs(q).max(), scipy.optimize.Bounds(lower, upper)

    def passes(x):
        x = x.clip(lower, upper)
        return np.abs(x - (x - Q @ x - q).clip(lower, upper)).max() <= 1e-8 * scale

    def ours(tol):
        return minimize(Quadratic(Q, q), np.zeros(n), bounds=bounds, tol=tol * scale).x

    def by_piqp(tol):
        solver = piqp.SparseSolver() if sp.issparse(Q) else piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tol * scale
        settings.eps_rel = settings.eps_duality_gap_rel = 0
        solver.setup(Q if sp.issparse(Q) else np.asfortranarray(Q), q, x_l=lower, x_u=upper)
        solver.solve()
        return solver.result.x

    def by_osqp(tol):
        solver = osqp.OSQP()
        settings = {"eps_abs": tol * scale, "eps_rel": 0, "polishing": True, "max_iter": 20_000}
        identity = sp.identity(n, format="csc")
        upper_part = sp.csc_matrix(sp.triu(Q))
        solver.setup(upper_part, q, identity, lower, upper, verbose=False, **settings)
        return solver.solve().x

    def by_daqp(tol):
        empty, settings = np.empty((0, n)), {"primal_tol": tol, "dual_tol": tol * scale}
        return daqp.solve(Q, q, empty, upper, lower, iter_limit=10**5, eps_prox=-1e-6, **settings)[
            0
        ]

    def value_and_gradient(x):
        g = Q @ x + q
        return x @ (g + q) / 2, g

    def by_lbfgsb(tol):
        options = {"gtol": tol * scale, "ftol": 0, "maxiter": 50_000, "maxfun": 50_000}
        return scipy.optimize.minimize(
            value_and_gradient, np.zeros(n), jac=True, bounds=bounds, options=options
        ).x

    peers = {"PIQP": by_piqp, "DAQP": None if sp.issparse(Q) else by_daqp, "OSQP": by_osqp}
    return race({OURS: ours, **peers, "L-BFGS-B": by_lbfgsb}, passes)


def main():
    args, table = start(__doc__), Table()
    for name, build in box_qps(args.seed).items():
        if args.only in name:
            table.add(name, race_on(*build()))
    table.finish()
