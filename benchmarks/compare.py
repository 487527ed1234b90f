"""Run the catalogue on the working tree and on a commit, and print what differs.

The exit status is 1 if a problem is lost or a claim of the working tree is false, and else 0.
"""

import argparse
import io
import json
import math
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from statistics import geometric_mean

from .catalogue import add_choices

ROOT = Path(__file__).resolve().parent.parent
# The package comes from the first folder, and the problems always from the working tree.
RUNNER = (
    "import sys; sys.path[:0] = sys.argv[1:3]; del sys.argv[1:3]\n"
    "from benchmarks.catalogue import main; main()"
)


def check_out(revision, folder):
    command = ["git", "archive", "--format=zip", "--end-of-options", revision, "scipy_restart"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"Cannot read the package at {revision!r}: {archive.stderr.decode().strip()}")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)


def run_on(trees, choices, scratch):
    """Return the results for the package in each tree. They run side by side."""
    files = [scratch / f"{k}.json" for k in range(len(trees))]
    runs = [
        subprocess.Popen([sys.executable, "-c", RUNNER, tree, ROOT, *choices, "--json", file])
        for tree, file in zip(trees, files, strict=True)
    ]
    if any([run.wait() for run in runs]):
        sys.exit("The catalogue could not be run.")
    found = [json.loads(file.read_text()) for file in files]
    for tree, one in zip(trees, found, strict=True):
        if not Path(one["package"]).is_relative_to(tree):
            sys.exit(f"Python took the package from {one['package']}, and not from {tree}.")
    return [one["results"] for one in found]


def verdict(own, other):
    """On a convex problem, a lower point of the other run refutes a success."""
    is_refuted = own.get("success") and own["value"] - other.get("value", math.inf) > own["stake"]
    return "false" if is_refuted else own["verdict"]


def differences(old, new):
    """Return a few words for each thing that differs."""
    before, after = verdict(old, new), verdict(new, old)
    found = [f"{before} -> {after}"] * (before != after or after == "false")
    if "error" in (before, after):
        return [*found, new["message"]] if after == "error" else found
    if repr(old["value"]) != repr(new["value"]):
        found.append(f"value {old['value']:.16g} -> {new['value']:.16g}")
    for name, count in new["counts"].items():
        if old["counts"].get(name) != count:
            found.append(f"{name} {old['counts'].get(name)} -> {count}")
    fields = [k for k in old["fields"] if old["fields"][k] != new["fields"].get(k)]
    if found or fields:
        found.append("x differs" if "x" in fields else "x is the same")
    if "allvecs" in fields:
        found.append("the iterates differ")
    return found + [f"`{k}` differs" for k in fields if "x" not in fields and k != "allvecs"]


def report(old, new):
    """Print the differences and a summary. Return the exit status."""
    changed = lost = false = 0
    for name in new:
        before, after = verdict(old[name], new[name]), verdict(new[name], old[name])
        is_lost = before == "solved" != after or before != "error" == after
        found = differences(old[name], new[name])
        changed, lost, false = changed + bool(found), lost + is_lost, false + (after == "false")
        if found:
            mark = "FALSE " if after == "false" else "LOST " if is_lost else ""
            print(f"{mark}{name}: {'; '.join(found)}")
    calls = [[side[name].get("counts", {}).get("nfev") for side in (old, new)] for name in new]
    ratio = geometric_mean([after / before for before, after in filter(all, calls)] or [1])
    print(
        f"{len(new)} problems: {changed} differ, {lost} lost, {false} false. "
        f"Evaluations: {ratio:.3f} times as many, in geometric mean."
    )
    return int(bool(lost or false))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", metavar="REV", help="a commit of this repository")
    add_choices(parser)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        check_out(args.revision, scratch)
        choices = [f"--only={args.only}", *["--quick"] * args.quick]
        old, new = run_on([scratch, ROOT], choices, scratch)
    return report(old, new) if new else f"No problem has {args.only!r} in its name."
