"""The net itself: it has to notice a lost problem, a false success, and a changed bit."""

import numpy as np
import pytest

import scipy_restart
from benchmarks.catalogue import chosen, run
from benchmarks.compare import report


def results(monkeypatch, only, **changes):
    solve = scipy_restart.minimize

    def changed(**arguments):
        result = solve(**arguments)
        result.update({name: change(result[name]) for name, change in changes.items()})
        return result

    with monkeypatch.context() as patch:
        patch.setattr(scipy_restart, "minimize", changed)
        return {entry.name: run(entry) for entry in chosen(True, only)}


@pytest.mark.parametrize("only", ["a saddle", "group lasso"], ids=["known minimum", "convex"])
@pytest.mark.parametrize(
    ("changes", "status", "word"),
    [
        ({}, 0, " 0 differ"),
        ({"x": lambda x: np.nextafter(x, 9)}, 0, "x differs"),
        ({"nfev": lambda count: count + 1}, 0, "x is the same"),
        ({"success": lambda _: False}, 1, "LOST"),
        ({"x": lambda x: 1 / 0}, 1, "ZeroDivisionError"),
        ({"x": lambda x: x + 0.01}, 1, "FALSE"),
    ],
)
def test_report(only, changes, status, word, monkeypatch, capsys):
    assert report(results(monkeypatch, only), results(monkeypatch, only, **changes)) == status
    assert word in capsys.readouterr().out


def test_names_are_unique():
    names = [entry.name for entry in chosen(False)]
    assert len(set(names)) == len(names)
