"""Solve the paper's lasso and box QP, and print what restart gains."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from . import LeastSquares, Quadratic, minimize, prox
from ._display import paper_problems

DEMO_ACCURACY = 1e-10
SCHEMES: dict[str, dict[str, Any]] = {
    "no momentum": {"q": 1, "restart": "none"},
    "momentum, no restart": {"restart": "none"},
    "function restart": {"restart": "function"},
    "gradient restart": {"restart": "gradient"},
}


def compare(
    title: str, f: Any, n: int, L: float, limit: int, bounds: Bounds | None = None, **options: Any
) -> None:
    """Print the iterations that each scheme needs, at the paper's step of 1/L."""
    best = minimize(f, np.zeros(n), bounds=bounds, options=options)

    def stop_when_accurate(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun - best.fun <= DEMO_ACCURACY * abs(best.fun):
            raise StopIteration

    print(f"{title}\n  iterations to a relative error of {DEMO_ACCURACY:g}:")
    counts = {}
    for name, scheme in SCHEMES.items():
        scheme = options | scheme | {"step": 1 / L, "gtol": 0, "maxiter": limit}
        run = minimize(f, np.zeros(n), bounds=bounds, callback=stop_when_accurate, options=scheme)
        counts[name] = run.nit
        print(f"  {name:22}{'over ' * (run.nit == limit) + str(run.nit):>11}", flush=True)
    without, restarted = counts["momentum, no restart"], counts["gradient restart"]
    print(f"  Restart gains a factor of {'over ' * (without == limit)}{without / restarted:.1f}.")
    print(f"  The default, with curvature steps, takes {best.nit} rounds; gap {best.gap:.0e}.\n")


def main() -> None:
    A, b = paper_problems.lasso(500, 2000, 100)
    L = float(np.linalg.norm(A, 2)) ** 2
    compare("Lasso, 500 x 2000", LeastSquares(A, b), 2000, L, 2500, prox=prox.L1(1))
    Q, q = paper_problems.box_qp()
    compare("Box QP, n = 500, condition 1e7", Quadratic(Q, q), 500, 1.0, 5000, Bounds(-1, 1))


if __name__ == "__main__":
    main()
