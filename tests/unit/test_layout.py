"""The spine stands alone, and no folders import one another in a circle."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import scipy_restart

PACKAGE = Path(scipy_restart.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
SPINE = {"_core", "_momentum", "_terms", "_stopping", "_solve"}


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
    assert order.index("_core") < order.index("_solve") < order.index("_front")


def test_the_spine_imports_nothing_else():
    imports = imports_by_folder()
    assert set().union(*(imports[folder] for folder in SPINE)) == SPINE - {"_solve", "_terms"}
