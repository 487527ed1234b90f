"""`LassoCV` and `ElasticNetCV` on small and real data against scikit-learn's, at the defaults."""

from functools import partial
from itertools import product

from sklearn import linear_model

from scipy_restart import estimators

from ..harness import geometric_mean, median_times, start, timed, within
from ..problems.data import correlated, real_data

LONG = 3  # seconds; a slower fit is timed only once
SMALL = (50, 10), (1000, 50), (30, 100), (100, 100), (100, 500)


def objective(model, X, y, alpha, ratio):
    penalty = ratio * abs(model.coef_).sum() + (1 - ratio) * model.coef_ @ model.coef_ / 2
    return ((model.predict(X) - y) ** 2).mean() / 2 + alpha * penalty


def compared(ours, theirs, X, y):
    """Where the error is flat in alpha, inexact folds choose another. So fit at theirs too."""
    penalty = theirs.alpha_, getattr(theirs, "l1_ratio_", 1)
    same = estimators.ElasticNet(penalty[0], l1_ratio=penalty[1]).fit(X, y)
    excess = objective(same, X, y, *penalty) / objective(theirs, X, y, *penalty) - 1
    return f"{ours.alpha_ / theirs.alpha_:9.3f}{excess:9.0e}"


def main():
    args = start(__doc__, limit={"type": float, "default": 300, "help": "seconds for a fit"})
    print(f"{'':26}{'ours, s':>8}{'theirs':>8}{'ratio':>7}  over theirs: alpha, objective less 1")
    small = {f"{m} x {n}": partial(correlated, m, n, 0.3, 5, args.seed) for m, n in SMALL}
    real = real_data(args.data) if args.data else {}
    for sets, name in product((small, real), ("LassoCV", "ElasticNetCV")):
        kinds, ratios = {side: getattr(side, name) for side in (estimators, linear_model)}, []
        for data, load in sets.items():
            if args.only not in (label := f"{name}, {data}"):
                continue
            X, y = load()
            runs = {side: partial(kind().fit, X, y) for side, kind in kinds.items()}
            ours, theirs = (within(args.limit, partial(timed, run)) for run in runs.values())
            times = [found[0] if found else args.limit for found in (ours, theirs)]
            if max(times) < LONG:
                times = [*median_times(runs).values()]
            ratios.append(times[0] / times[1])
            line = f"{label:26}{times[0]:8.2f}{times[1]:8.2f}{ratios[-1]:7.2f}"
            print(
                line + (compared(ours[1], theirs[1], X, y) if ours and theirs else ""), flush=True
            )
        if ratios:
            print(f"geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}\n")
