"""The spine stands alone, no folders import one another in a circle, and names are unique."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import scipy_restart

PACKAGE = Path(scipy_restart.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
SPINE = {"_core", "_iteration", "_terms", "_driver"}


def imports_by_folder():
    """Those inside functions and those for typing alone count too."""
    found = defaultdict(set)
    for path, tree in TREES.items():
        folder = path.parts[0].removesuffix(".py")
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                found[folder] |= {name.split(".")[0] for name in names}
    return found


def test_no_folders_import_one_another_in_a_circle():
    order = list(TopologicalSorter(imports_by_folder()).static_order())
    assert order.index("_core") < order.index("_driver") < order.index("_front")


def test_the_spine_imports_nothing_else():
    imports = imports_by_folder()
    assert set().union(*(imports[folder] for folder in SPINE)) == SPINE - {"_driver", "_terms"}


def test_no_two_thresholds_share_a_name():
    names = Counter(
        name.id
        for tree in TREES.values()
        for node in tree.body
        if isinstance(node, ast.Assign)
        for name in ast.walk(node.targets[0])
        if isinstance(name, ast.Name) and name.id.isupper()
    )
    assert names["EPS"] == 1
    assert [name for name, count in names.items() if count > 1] == []
