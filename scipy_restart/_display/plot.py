"""Plots, with matplotlib imported on use."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy.optimize import OptimizeResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 12  # lines of a path; a longer legend would cover the plot


def plot_convergence(
    results: OptimizeResult | Sequence[OptimizeResult] | Mapping[str, OptimizeResult],
    ax: Axes | None = None,
    *,
    measure: Literal["fun", "optimality"] = "fun",
    minimum: float | None = None,
) -> Axes:
    """Draw the convergence of runs against their iterations, with a dot at each restart.

    Parameters
    ----------
    results : OptimizeResult, or a list or dict of them
        Runs made with ``options={'history': True}``. The keys of a dict label the lines.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    measure : {'fun', 'optimality'}, optional
        The objective's excess over `minimum`, or the size of the residual.
    minimum : float, optional
        The least objective. By default, the least that any of the runs reached.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if isinstance(results, OptimizeResult):
        results = [results]
    labelled = list(results.items() if isinstance(results, Mapping) else enumerate(results, 1))
    if not labelled or not all(isinstance(r, Mapping) and "history" in r for _, r in labelled):
        raise ValueError("`results` need a history: solve with options={'history': True}.")
    if measure not in ("fun", "optimality"):
        raise ValueError(f"`measure` must be 'fun' or 'optimality', not {measure!r}.")
    if minimum is None:
        minimum = _least(np.append(r.history["fun"], r.fun) for _, r in labelled)

    ax = _axes(ax)
    for label, result in labelled:
        nit, restarts = result.history["nit"], result.history["restart"]
        height = result.history[measure] - (minimum if measure == "fun" else 0)
        height = np.where(height > 0, height, np.nan)
        (line,) = ax.plot(nit, height, label=f"run {label}" if type(label) is int else str(label))
        ax.plot(nit[restarts], height[restarts], "o", markersize=4, color=line.get_color())
    ax.set_yscale("log")
    ax.set_xlabel("iteration")
    ax.set_ylabel("objective - minimum" if measure == "fun" else "optimality")
    if len(labelled) > 1 or isinstance(results, Mapping):
        ax.legend()
    return ax


def plot_path(
    path: OptimizeResult, ax: Axes | None = None, *, names: Iterable[Any] | None = None
) -> Axes:
    """Draw each coefficient that is ever non-zero against the falling weight.

    Parameters
    ----------
    path : OptimizeResult
        From `regularization_path`. Complex coefficients are drawn by their modulus.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    names : iterable, optional
        One for each column of the data, such as ``frame.columns``. They label the lines, and a
        legend shows the first dozen to enter.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(path, Mapping) or "weights" not in path:
        raise ValueError("`path` must be a result of regularization_path.")
    x = path["x"].reshape(len(path["weights"]), -1)
    x = np.abs(x) if np.iscomplexobj(x) else x
    labels = [f"x[{j}]" for j in range(x.shape[1])] if names is None else _labels(names, path["x"])
    ax, used = _axes(ax), np.flatnonzero(x.any(axis=0))
    lines = [ax.plot(path["weights"], x[:, j], label=labels[j])[0] for j in used]
    if names is not None and lines:
        first = np.argsort((x[:, used] != 0).argmax(axis=0), kind="stable")[:MOST_NAMED]
        ax.legend(handles=[lines[k] for k in first])
    ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("weight")
    ax.set_ylabel("coefficient")
    return ax


def _labels(names: Iterable[Any], x: np.ndarray) -> list[str]:
    is_listed = isinstance(names, Iterable) and not isinstance(names, str)
    if len(labels := [*map(str, names)] if is_listed else []) != x.shape[1]:
        raise ValueError(f"`names` must have one entry for each of the {x.shape[1]} columns.")
    return labels if x.ndim == 2 else [f"{a}[{k}]" for a in labels for k in range(x.shape[2])]


def _least(runs: Iterable[np.ndarray]) -> float:
    """Return the least finite value, so that a run that failed does not blank the others."""
    values = np.concatenate(list(runs))
    return float(values.min(initial=np.inf, where=np.isfinite(values)))


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, the `plot` extra of scipy-restart. Run `pip install "
            'matplotlib`, or in a clone `pip install ".[plot]"`.'
        ) from error
    return plt.subplots()[1]
