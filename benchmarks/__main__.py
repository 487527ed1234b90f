"""List the benchmarks, or run one: python -m benchmarks NAME [--help]."""

import ast
import importlib
import sys
from pathlib import Path

HERE = Path(__file__).parent
PARTS = {
    "The catalogue": [HERE / "catalogue.py", HERE / "compare.py"],
    "Counted races": sorted(HERE.glob("counted/[a-z]*.py")),
    "Timed races": sorted(HERE.glob("timed/[a-z]*.py")),
}


def listing():
    """Read the titles without an import, which would need every peer."""
    lines = [__doc__]
    for part, paths in PARTS.items():
        lines.append(f"\n{part}:")
        for path in paths:
            title = ast.get_docstring(ast.parse(path.read_text("utf-8"))).splitlines()[0]
            lines.append(f"  {path.stem:20}{title}")
    return "\n".join(lines)


def main():
    paths = {path.stem: path for paths in PARTS.values() for path in paths}
    if sys.argv[1:] in ([], ["-h"], ["--help"]):
        return print(listing())
    if (name := sys.argv.pop(1)) not in paths:
        return f"There is no benchmark {name!r}.\n\n{listing()}"
    sys.argv[0] = f"python -m benchmarks {name}"
    module = ".".join(paths[name].relative_to(HERE.parent).with_suffix("").parts)
    try:
        return importlib.import_module(module).main()
    except ModuleNotFoundError as error:
        return f'{name} needs {error.name}. Run: python -m pip install ".[bench]"'


if __name__ == "__main__":
    sys.exit(main())
