"""Quadratics and least squares on the simplex and in the l1 ball, against PIQP."""

import numpy as np
import piqp
from scipy.optimize import Bounds

from scipy_restart import LeastSquares, Quadratic, minimize, prox

from ..harness import OURS, Table, race, start
from ..problems.data import correlated, spectra


def by_piqp(Q, q, cap, tol):
    """Minimise on the unit simplex."""
    solver, n = piqp.DenseSolver(), q.size
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
    limits = {"x_l": np.zeros(n), "x_u": np.full(n, cap)}
    solver.setup(np.asfortranarray(Q), q, np.ones((1, n), order="F"), np.ones(1), **limits)
    solver.solve()
    return solver.result.x


def race_on(kind, M, v, cap=np.inf, radius=None):
    """To a Frank-Wolfe gap of 1e-8 times that at the centre."""
    f, n = kind(M, v), M.shape[1]
    term = prox.Simplex() if radius is None else prox.L1Ball(radius)
    x0 = np.full(n, 1 / n if radius is None else 0)
    vertex = np.diff(np.minimum(min(cap, 1) * np.arange(n + 1), 1))

    def gap(x):
        g = f.gradient(x)
        return g @ x + (-np.sort(g) @ vertex if radius is None else radius * np.abs(g).max())

    def passes(x):
        violation = (
            max(abs(x.sum() - 1), -x.min(), x.max() - cap)
            if radius is None
            else np.abs(x).sum() / radius - 1
        )
        return violation <= 1e-8 and gap(x) <= 1e-8 * gap(x0)

    def ours(tol, scale=np.abs(f.gradient(x0)).max()):  # noqa: B008
        bounds = Bounds(0, cap) if cap < np.inf else None
        return minimize(kind(M, v), x0, bounds=bounds, tol=tol * scale, options={"prox": term}).x

    def peer(tol):
        Q, q = (M, v) if kind is Quadratic else (M.T @ M, -M.T @ v)
        if radius is None:
            return by_piqp(Q, q, cap, tol)
        parts = by_piqp(radius**2 * np.block([[Q, -Q], [-Q, Q]]), radius * np.r_[q, -q], cap, tol)
        return radius * (parts[:n] - parts[n:])

    return race({OURS: ours, "PIQP": peer}, passes)


def covariance(n, rng):
    """Of returns with a market factor and a few others."""
    loadings = np.c_[rng.normal(1, 0.3, n), 0.4 * rng.standard_normal((n, 9))]
    return 1e-4 * (loadings @ loadings.T + np.diag(rng.uniform(0.5, 4, n)))


def mixture(bands, atoms, rng):
    A = spectra(bands, atoms, 0.1, rng)
    return A, A @ rng.dirichlet(np.full(atoms, 5 / atoms)) + 0.002 * rng.standard_normal(bands)


def main():
    args, table = start(__doc__), Table()
    rng = np.random.default_rng(args.seed)
    problems = {
        "portfolio n=200": (Quadratic, covariance(200, rng), np.zeros(200)),
        "portfolio n=1000": (Quadratic, covariance(1000, rng), np.zeros(1000)),
        "portfolio n=1000, capped": (Quadratic, covariance(1000, rng), np.zeros(1000), 0.01),
        "spectra 200x50": (LeastSquares, *mixture(200, 50, rng)),
        "spectra 224x500": (LeastSquares, *mixture(224, 500, rng)),
        "l1 ball 500x200": (LeastSquares, *correlated(500, 200, 0.9, 30, args.seed), np.inf, 15),
    }
    for k in range(1, 5) if args.data else ():
        data = np.load(args.data / f"dual{k}.npz")
        problems[f"DUAL{k}"] = Quadratic, data["Q"], data["q"]
    for name, problem in problems.items():
        if args.only in name:
            table.add(name, race_on(*problem))
    table.finish()
