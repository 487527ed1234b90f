"""Plain functions with each term: evaluations, and time against momentum alone."""

import numpy as np
from families import Foreign
from harness import geometric_mean, median_times, start
from problems import correlated, spectra
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

from scipy_restart import minimize, prox


def logistic(A, y):
    return lambda x: (np.logaddexp(0, -y * (A @ x)).sum(), -(y * expit(-y * (A @ x))) @ A)


def squares(A, b):
    return lambda x: (((A @ x - b) ** 2).sum() / 2, (A @ x - b) @ A)


def problems(seed):
    """Yield a name, a function that also gives its gradient, a start and options."""
    rng = np.random.default_rng(seed)
    raw, labels = load_breast_cancer(return_X_y=True)
    wide, response = correlated(600, 210, 0.7, 40, seed)
    fits = {
        "cancer, raw": (logistic(raw, 2.0 * labels - 1), 30),
        "cancer, standardised": (logistic((raw - raw.mean(0)) / raw.std(0), 2.0 * labels - 1), 30),
        "n=210, raw": (squares(wide * 10 ** rng.uniform(-1, 2, 210), response), 210),
        "n=210, standardised": (squares(wide, response), 210),
    }
    for name, (fun, n) in fits.items():
        groups = prox.GroupL2(3 if n == 30 else 100, 3)
        terms = {
            "groups": {"prox": groups},
            "l1 ball": {"prox": prox.L1Ball(5)},
            "l2 ball": {"prox": prox.L2Ball(2)},
            "nuclear": {"prox": prox.Nuclear(float(groups.weight), (n // 10, 10))},
            "own term": {"prox": Foreign(groups)},
            "projection": {"projection": lambda v: prox.L1Ball(5).prox(v, 1)},
        }
        for kind, options in terms.items():
            yield f"{name}, {kind}", fun, np.zeros(n), options
    P = spectra(2000, 40, 0.05, rng)
    yield (
        "mixture weights",
        lambda w: (-np.log(P @ w).sum(), -(1 / (P @ w)) @ P),
        np.full(40, 1 / 40),
        {"prox": prox.Simplex()},
    )
    M, seen = (
        rng.standard_normal((60, 3)) @ rng.standard_normal((3, 50)),
        rng.random((60, 50)) < 0.4,
    )
    yield (
        "completion, n=3000",
        lambda X: ((seen * (X - M) ** 2).sum() / 2, seen * (X - M)),
        0 * M,
        {"prox": prox.Nuclear(1)},
    )


def main():
    args, counts, ratios = start(__doc__), [], []
    print(f"{'':36}{'evaluations':>12}{'ms':>8}{'momentum alone':>16}{'ms':>8}{'ratio':>7}")
    for name, fun, x0, options in problems(args.seed):
        if args.only not in name:
            continue
        alone = options | {"momentum": "greedy", "maxiter": 15_000}
        runs = [
            lambda o=o, f=fun, x=x0: minimize(f, x, jac=True, options=o) for o in (options, alone)
        ]
        ours, momentum = (run() for run in runs)
        times = list(median_times(dict(enumerate(runs)), 0.3).values())
        ratios.append(times[0] / times[1])
        counts += [ours.nfev] * ("raw" in name)
        cells = (
            f"{r.nfev:{w}}{' ' if r.success else '!'}{1e3 * t:8.0f}"
            for r, w, t in zip((ours, momentum), (11, 15), times, strict=True)
        )
        print(f"{name:36}{''.join(cells)}{ratios[-1]:7.2f}", flush=True)
    print("! marks a failure.")
    print(
        f"raw units: {geometric_mean(counts):.0f} evaluations in the mean, "
        f"{max(counts, default=0)} at most"
    )
    print(
        f"time over momentum's: {geometric_mean(ratios):.2f} in the mean, {max(ratios):.2f} at most"
    )


if __name__ == "__main__":
    main()
