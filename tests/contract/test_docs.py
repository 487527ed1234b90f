"""Every example in the README, the manual and the docstrings runs."""

import doctest
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import scipy_restart
import scipy_restart.estimators

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for example in examples(page):
        wanted = re.match(r"import (torch|jax)\n", example)
        if wanted and not find_spec(wanted[1]):  # they are too large for the test extra
            continue
        exec(example, names)
        assert "result" not in names or names["result"].success


def test_first_example_needs_only_numpy_and_scipy():
    hidden = dict.fromkeys(["dask", "matplotlib", "pandas", "sklearn"])
    code = f"import sys; sys.modules.update({hidden})\n{examples(PAGES[0])[0]}"
    assert "True" in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / (file or page.name)
        assert target.exists()
        text = target.read_text("utf-8").lower().replace("-", " ") if anchor else ""
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in text


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in [*scipy_restart.__all__, "estimators"]:
        for test in doctest.DocTestFinder().find(getattr(scipy_restart, name), name):
            runner.run(test)
    failed, attempted = runner.summarize()
    assert failed == 0 < attempted
