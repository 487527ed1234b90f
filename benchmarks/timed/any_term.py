"""Plain functions with each term: evaluations, and time against momentum alone."""

from scipy_restart import minimize

from ..harness import geometric_mean, median_times, start
from ..problems.any_term import problems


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
