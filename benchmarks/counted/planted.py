"""Verdicts on degenerate convex problems, and on infeasible and unbounded twins of them."""

from collections import Counter, defaultdict
from multiprocessing import Pool

from scipy_restart import minimize

from ..harness import start
from ..problems.planted import generate


def attempt(seed):
    case = generate(seed)
    return (
        seed,
        case.name,
        case.twin,
        case.verdict(minimize(**case.arguments, options={"maxiter": 300})),
    )


def main():
    args = start(__doc__, count={"type": int, "default": 300, "help": "of problems"})
    counts = defaultdict(Counter)
    with Pool() as pool:
        for seed, name, twin, verdict in pool.imap(
            attempt, range(args.seed * args.count, (args.seed + 1) * args.count)
        ):
            counts[twin][verdict] += 1
            if verdict != "right":
                print(f"seed {seed} ({name}): {verdict} verdict", flush=True)
    for twin, found in counts.items():
        print(f"{twin:12}{dict(found)}")
