"""NIST's reference problems for nonlinear regression, as plain sums of squares."""

import re
from collections import Counter
from multiprocessing import Pool

import numpy as np
import scipy.optimize

from scipy_restart import minimize

from ..harness import VERDICTS, start

NAMES = {"exp": np.exp, "cos": np.cos, "sin": np.sin, "arctan": np.arctan, "pi": np.pi}
ACCURACY = 1e-6  # of the least sum of squares


def read(path):
    """Return the residuals as a function of the parameters, both starts, and the certified sum."""
    text = path.read_text()
    is_log, formula = re.search(r"(log\[y\]|\by) *=([^=]*?)\+ *e\b", text).groups()
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    if not re.fullmatch(r"(exp|cos|sin|arctan|pi|[bx\d.+\-*/() ])+", formula):
        raise ValueError(f"{path} has no model that we can read.")
    model = compile(formula, path.name, "eval")
    starts = np.array(re.findall(r"^ *b\d+ *= *(\S+) +(\S+)", text, re.MULTILINE), float).T
    y, *columns = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    y, data = (
        y if is_log == "y" else np.log(y),
        {"x": columns[0], "x1": columns[0], "x2": columns[-1]},
    )

    def residuals(b):
        return eval(model, NAMES | data | {f"b{k}": v for k, v in enumerate(b, 1)}) - y

    return residuals, starts, float(re.search(r"Sum of Squares: *(\S+)", text)[1])


def attempt(task):
    """A result is right if it has the certified value, or Levenberg-Marquardt gains nothing."""
    path, which, has_gradient = task
    residuals, starts, certified = read(path)

    def jacobian(b):
        return np.array([residuals(b + 1e-100j * e).imag for e in np.eye(b.size)]).T * 1e100

    jac = (lambda b: 2 * residuals(b) @ jacobian(b)) if has_gradient else None
    result = minimize(lambda b: np.sum(residuals(b) ** 2), starts[which], jac=jac)
    with np.errstate(all="ignore"):
        tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
        further = scipy.optimize.least_squares(residuals, result.x, jacobian, method="lm", **tight)
    slack = 1e-18 * np.sum(residuals(starts[which]) ** 2)
    is_right = result.fun <= max(certified, 2 * further.cost) * (1 + ACCURACY) + slack
    return VERDICTS[bool(result.success), bool(is_right)], result.fun / certified, result.nfev


def main():
    args = start(__doc__)
    if args.data is None:
        raise SystemExit("Give --data: a folder with NIST's .dat files in nist/.")
    paths = [path for path in sorted(args.data.glob("nist/*.dat")) if args.only in path.name]
    tasks = [(path, which, exact) for path in paths for which in (0, 1) for exact in (True, False)]
    with Pool() as pool:
        runs = pool.map(attempt, tasks, chunksize=1)
    for (path, which, exact), (verdict, ratio, nfev) in zip(tasks, runs, strict=True):
        if verdict != "solved" or ratio > 1 + ACCURACY:
            case = f"{path.stem}, start {which + 1}, {'gradient' if exact else 'values'}"
            print(f"{case:32}{verdict:15}{ratio:10.3g} times the certified sum, {nfev} evaluations")
    print(dict(Counter(verdict for verdict, *_ in runs)))
