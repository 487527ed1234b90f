"""Run the catalogue of problems on the package that Python finds, and print each verdict."""

import argparse
import hashlib
import json
import warnings
from collections import Counter

import numpy as np
from threadpoolctl import threadpool_limits

import scipy_restart

from .problems.catalogue import entries

COUNTS = "nit", "nfev", "njev", "nrestart", "npolish"
SHARE = 1e-6  # of the descent: two values that differ by less are the same answer
LARGEST_INVERSE = 400  # variables, up to which `hess_inv` is compared


def chosen(is_quick, only=""):
    return [e for e in entries() if (e.is_quick or not is_quick) and only in e.name]


def digest(value):
    """Return a short text that changes with any bit of the value."""
    if isinstance(value, dict):
        value = "".join(f"{key}{digest(value[key])}" for key in sorted(value))
    if hasattr(value, "todense"):
        value = value.todense() if len(value) <= LARGEST_INVERSE else 0
    return hashlib.sha1(np.ascontiguousarray(value).tobytes()).hexdigest()[:12]


def run(entry):
    """Return what there is to compare, as plain data."""
    try:
        task = entry.build()
        result = task.solve()
    except Exception as error:  # a release may lack what the problem asks for
        return {"verdict": "error", "message": repr(error)}
    value, first = task.value(result.x), task.value(task.arguments.get("x0", 0))
    descent = first - value if first < np.inf else abs(value)
    return {
        "verdict": task.verdict(result),
        "message": result.message,
        "value": value,
        "stake": SHARE * abs(descent) + 1e-12 * abs(value) if task.is_convex else np.inf,
        "success": bool(result.success),
        "counts": {name: int(result[name]) for name in COUNTS if name in result},
        "fields": {name: digest(result[name]) for name in result if name not in COUNTS},
    }


def add_choices(parser):
    parser.add_argument("--quick", action="store_true", help="a part that takes under a minute")
    parser.add_argument("--only", default="", help="the problems whose name contains this")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_choices(parser)
    parser.add_argument("--json", help="write the results to this file, and print nothing")
    args, found = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    for entry in chosen(args.quick, args.only):
        row = found[entry.name] = run(entry)
        if not args.json:
            told = row["counts"] if "counts" in row else row["message"]
            print(f"{entry.name:48}{row['verdict']:10}{told}", flush=True)
    if args.json:
        with open(args.json, "w") as file:
            json.dump({"package": scipy_restart.__file__, "results": found}, file)
        return 0
    verdicts = Counter(row["verdict"] for row in found.values())
    print(dict(verdicts))
    return int(bool(verdicts["false"] or verdicts["error"]))
