"""A tall lasso and logistic regression on two Dask workers, in units of one plain gradient."""

import resource

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

from scipy_restart import LeastSquares, Logistic, minimize, prox

from ..harness import start, timed


def measure(rows, columns, seed):
    rng = np.random.default_rng(seed)
    A = da.random.default_rng(seed).standard_normal((rows, columns), chunks=(10_000, -1)).persist()
    wait(A)
    planted = rng.standard_normal(columns) * (rng.random(columns) < 0.1)
    b = (A @ planted).compute() + 3 * rng.standard_normal(rows)
    remote_b = da.from_array(b, chunks=A.chunks[:1]).persist()

    def gradient(x):
        return (A.T @ (A @ x - remote_b)).compute()

    unit = min(timed(lambda: gradient(planted))[0] for _ in range(5))
    print(f"{rows} x {columns}; a plain gradient takes {unit:.2f} s")
    for kind, target, share in ((LeastSquares, b, 0.01), (Logistic, b > 0, 0.01)):
        weight = share * np.abs(kind(A, target).gradient(np.zeros(columns))).max()

        def solve(kind=kind, target=target, weight=weight):
            return minimize(kind(A, target), np.zeros(columns), options={"prox": prox.L1(weight)})

        seconds, result = timed(solve)
        print(
            f"{kind.__name__:13}{seconds:6.1f} s = {seconds / unit:5.1f} gradients, {result.nit} "
            f"rounds, relative gap {result.gap / result.fun:.0e}, success {result.success}"
        )
    # Linux counts in kB.
    print(f"driver peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.0f} MB")


def main():
    args = start(__doc__, rows={"type": int, "default": 200_000})
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster):
        measure(args.rows, 1000, args.seed)
