"""History, progress and plots."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from scipy_restart import LeastSquares, minimize, plot_convergence, plot_path, regularization_path


def run(**options):
    return minimize(rosen, [-1.2, 1], jac=rosen_der, options=options)


@pytest.mark.parametrize("polish", [True, False])
def test_history_is_a_table(polish):
    result = run(history=True, polish=polish)
    table = pd.DataFrame(result.history)
    assert list(table.nit) == list(range(1, result.nit + 1))
    assert (table.restart.sum(), table.polish.sum()) == (result.nrestart, result.npolish)
    assert table.fun.iloc[-1] == result.fun
    assert pd.DataFrame(run(history=True, maxiter=0).history).shape == (0, table.shape[1])


def test_progress_is_throttled_plain_text(capsys):
    quiet = run(polish=False)
    assert capsys.readouterr() == ("", "")
    result = run(polish=False, disp=True)
    text = capsys.readouterr().out
    lines = text.splitlines()
    assert_array_equal(result.x, quiet.x)
    assert len(lines) < 40 < result.nit / 5
    assert any("restart" in line for line in lines[1:-2])
    assert lines[-1] == result.message
    assert text.isascii()
    assert text.replace("\n", "").isprintable()


def test_convergence_plot_marks_restarts():
    results = {name: run(history=True, restart=name) for name in ("gradient", "function")}
    ax = Figure().subplots()
    assert plot_convergence(results, ax, minimum=0) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(results)
    history, (curve, marks) = results["gradient"].history, ax.lines[:2]
    assert_allclose(curve.get_ydata(), history["fun"])
    assert_array_equal(marks.get_xdata(), history["nit"][history["restart"]])
    assert ax.get_yscale() == "log"


def test_convergence_plot_needs_a_history():
    with pytest.raises(ValueError, match="'history': True"):
        plot_convergence(run(), Figure().subplots())


def test_path_plot():
    path = regularization_path(LeastSquares(np.eye(3), [3, 0, -1]))
    ax = plot_path(path, Figure().subplots())
    assert_array_equal([line.get_ydata() for line in ax.lines], path.x.T[[0, 2]])
    assert ax.xaxis_inverted()


def test_missing_matplotlib_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install"):
        plot_convergence(run(history=True))


def test_extras_are_imported_only_on_use():
    code = "import sys, scipy_restart; print({'matplotlib', 'dask', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_failed_run_and_any_label_can_be_plotted():
    failed = minimize(lambda x: np.inf, [0.0], options={"history": True})
    ax = plot_convergence({(1, "x"): failed, None: run(history=True)}, Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["(1, 'x')", "None"]
    assert np.isfinite(ax.lines[2].get_ydata()).sum() > 10


def test_a_path_is_drawn_with_the_names_of_its_columns():
    path = regularization_path(LeastSquares(np.eye(3), [1, 0, 3]), n_weights=9)
    ax = plot_path(path, Figure().subplots(), names=["age", "sex", "dose"])
    assert [line.get_label() for line in ax.lines] == ["age", "dose"]
    assert [text.get_text() for text in ax.get_legend().texts][-1] == "age"  # it enters last
    with pytest.raises(ValueError, match="`names`"):
        plot_path(path, names=["age"])
