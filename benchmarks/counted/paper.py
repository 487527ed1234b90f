"""Redraw the seven figures of the paper, and print its claims beside our measurements."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from scipy_restart import plot_convergence

from ..harness import start
from ..problems import paper as experiments


def convergence(panels, minimum=None, floor=1e-13):
    """Return a figure with a panel for each title and its runs."""
    columns = min(len(panels), 2)
    rows = len(panels) // columns
    figure = Figure((1 + 5.5 * columns, 4.2 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).flat
    for ax, (title, runs) in zip(axes, panels.items(), strict=True):
        plot_convergence(runs, ax, minimum=minimum)
        top = max(np.nanmax(line.get_ydata(), initial=0) for line in ax.lines)
        ax.set(title=title, ylim=(floor * top, 3 * top))
    return figure


def trajectories(runs, names):
    figure = Figure((11, 4.5), layout="constrained")
    whole, near = figure.subplots(1, 2)
    for ax in (whole, near):
        for name in names:
            ax.plot(*np.transpose(runs[name].allvecs), ".-", markersize=3, linewidth=1, label=name)
        ax.plot(0, 0, "k+", markersize=12)
        ax.set(xlabel="$x_1$", ylabel="$x_2$")
    whole.set_title("Iterates on a quadratic in two variables")
    whole.legend()
    near.set(title="Near the minimum", xlim=(-0.13, 0.1), ylim=(-0.05, 0.05))
    return figure


def figures(seed):
    """Yield each figure's name and the figure."""
    sweep = {"Estimates of q, n = 200": experiments.sweep_of_q(seed)}
    yield "1-sweep-of-q", convergence(sweep, 0, 1e-22)
    paths = experiments.trajectories()
    yield "2-trajectories", trajectories(paths, ["q = q*", "q = 0"])
    restarts = {"Fixed and adaptive restart, n = 500": experiments.fixed_and_adaptive(seed)}
    yield "3-fixed-and-adaptive", convergence(restarts, 0, 1e-32)
    yield "4-trajectories-with-restart", trajectories(paths, paths)
    smooth = {f"rho = {rho}": experiments.log_sum_exp(rho, seed) for rho in (0.05, 0.1, 0.5, 1)}
    yield "5-log-sum-exp", convergence(smooth)
    lassos = {
        f"Lasso, {m} x 2000, {nonzeros} non-zeros": experiments.lasso(m, nonzeros, limit, seed)
        for m, nonzeros, limit in ((100, 20, 8000), (500, 100, 3000))
    }
    yield "6-lasso", convergence(lassos, floor=1e-14)
    yield "7-box-qp", convergence({"Box QP, n = 500, condition 1e7": experiments.box_qp(seed)})


def print_claims(seed):
    conditions = np.array([1e2, 1e3, 1e4, 1e5])
    measured = [experiments.measure_claims(condition, seed=seed) for condition in conditions]
    print(f"{'L/mu':68}" + "".join(f"{condition:8.0e}" for condition in conditions))
    for rule in ("function", "gradient"):
        counts = np.array([count[rule] for count, _ in measured])
        claims = {
            "interval / sqrt(L/mu); the paper: (pi + 3)/2 = 3.07": (
                [interval[rule] for _, interval in measured] / conditions**0.5
            ),
            "iterations / those of the optimal q; the paper: the same order": (
                counts / [count["optimal q"] for count, _ in measured]
            ),
            "iterations / those of interval e sqrt(8L/mu); the paper: below 1": (
                counts / [count["fixed"] for count, _ in measured]
            ),
            "iterations / sqrt(L/mu); the paper: constant": counts / conditions**0.5,
        }
        print(f"{rule} restart")
        for claim, values in claims.items():
            print(f"  {claim:66}" + "".join(f"{value:8.2f}" for value in values))


def main():
    args = start(__doc__, out={"type": Path, "default": Path("figures")})
    args.out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures(args.seed):
        figure.savefig(args.out / f"{name}.png")
    print(f"Figures are in {args.out}.")
    print_claims(args.seed)
