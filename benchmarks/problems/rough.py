"""The generated problems as people have them: noisy, resumed, failing far away, or with kinks.

Each trial takes a seed, and returns a verdict and the cost over that of the plain run.
"""

import zlib
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.special import gammaln
from scipy.stats import norm, poisson

from scipy_restart import minimize

from .families import CONSTRAINED, FAMILIES, generate

FREE = [family for family in FAMILIES if family not in CONSTRAINED]
NOISES = "fresh", "fixed", "rounded"
FAR_ABOVE = 100  # times the noise
SLIGHT = 1e-5  # of the descent: noise under which a run should still succeed
ENDLESS = 30  # times the plain run's evaluations, and a thousand more
FAR_OUT = 1e6


class Trial(NamedTuple):
    kind: str
    verdict: str  # "solved", "unsolved", or a fault
    cost: float = np.nan


def budgeted(case):
    return case.arguments(maxfun=2000 if case.has_gradient else 8000)


def with_noise(case, kind, size, seed):
    """Return the function. The gradient errs by as much over the way to the minimum."""
    stream = np.random.default_rng(seed)
    way = case.unit * np.linalg.norm((case.x0 - case.solution) / case.unit)

    def noisy(x):
        value, slope = case.both(x)
        if kind == "rounded":
            value = size * np.round(value / size)
        else:
            rng = stream if kind == "fresh" else np.random.default_rng(zlib.crc32(x.tobytes()))
            draws = size * rng.standard_normal(1 + x.size)
            value, slope = value + draws[0], slope + draws[1:] / way / x.size**0.5
        return (value, slope) if case.has_gradient else value

    return noisy


def noise_trial(seed, share=None):
    rng = np.random.default_rng([seed, 1])
    case, kind = generate(seed, FREE[seed % len(FREE)]), rng.choice(NOISES)
    share = share or 10 ** rng.uniform(-12, -1)
    name = f"{'slight' if share <= SLIGHT else 'strong'} noise, {kind}"
    name += ", by values" * (not case.has_gradient)
    plain, least = minimize(**budgeted(case)), case.objective(case.solution)
    size = share * (case.objective(case.x0) - least)
    if not (plain.success and size > 0):
        return Trial(name, "skipped")
    arguments = case.arguments(maxfun=ENDLESS * plain.nfev + 1000)
    result = minimize(**arguments | {"fun": with_noise(case, kind, size, seed)})
    excess = case.objective(result.x) - max(least, plain.fun)
    is_low = excess <= FAR_ABOVE * size + case.tolerance() or case.is_solved(result.x)
    if result.success and not is_low and not case.natural.is_convex:  # it may be another minimum
        again = minimize(**budgeted(case) | {"x0": result.x})
        is_low = case.objective(result.x) - again.fun <= FAR_ABOVE * size
    verdict = "solved" if is_low else "false success"
    if not result.success:
        verdict = "endless" if result.status == 1 else "unsolved"
        verdict = "called unbounded" if "unbounded" in result.message else verdict
        verdict = "gradient blamed" if "check_grad" in result.message else verdict
    return Trial(name, verdict, result.nfev / plain.nfev)


def resumption_trial(seed):
    rng, case = np.random.default_rng([seed, 2]), generate(seed)
    is_ended, cold = rng.random() < 0.5, minimize(**budgeted(case))
    name = "resumed at the end" if is_ended else "resumed on the way"
    if not cold.success:
        return Trial(name, "skipped")
    first = cold if is_ended else minimize(**case.arguments(maxiter=rng.integers(cold.nit + 1)))
    result = minimize(**budgeted(case) | {"x0": first.x})
    verdict = "solved" if case.is_solved(result.x) else "false success"
    return Trial(name, verdict if result.success else "unsolved", result.nfev / cold.nfev)


class TooFar(Exception):
    pass


def reach_trial(seed):
    """Every other function also has a variable that it ignores, and one in which it levels off."""
    case = generate(seed)
    arguments, name = budgeted(case), "failing far away"
    if not minimize(**arguments).success:
        return Trial(name, "skipped")
    n, is_padded = case.x0.size, not (case.term or case.extra) and seed // len(FAMILIES) % 2
    descent = case.objective(case.x0) - case.objective(case.solution)
    edge = FAR_OUT * max(np.abs(case.x0).max(), np.abs(case.solution).max(), 1)

    def fragile(x):
        if np.abs(x).max() > edge:
            raise TooFar
        value, slope = case.both(x[:n])
        if is_padded:
            tail = descent / (1 + np.exp(min(x[n], 700)))
            value, slope = value + tail, np.append(slope, [-tail * (1 - tail / descent), 0])
        return (value, slope) if case.has_gradient else value

    x0 = np.append(case.x0, [0.0, 0.5] * is_padded)
    try:
        result = minimize(**arguments | {"fun": fragile, "x0": x0})
    except TooFar:
        return Trial(name, "called too far out")
    is_low = case.is_solved(result.x[:n]) or case.objective(result.x[:n]) - case.objective(
        case.solution
    ) <= 1e-6 * abs(descent)
    return Trial(name, ("solved" if is_low else "false success") if result.success else "unsolved")


def kink_trial(seed):
    """A sum or a maximum of absolute values, plus a constant. A linear program has its minimum."""
    rng = np.random.default_rng([seed, 3])
    n, constant, is_sum = rng.integers(2, 11), rng.choice([0, 1e3, 1e6, 1e9]), rng.random() < 0.7
    A, b = rng.standard_normal((m := rng.integers(n + 1, 4 * n + 5), n)), rng.standard_normal(m)
    slack = np.eye(m) if is_sum else np.ones((m, 1))
    rows = np.block([[A, -slack], [-A, -slack]])
    costs = np.append(np.zeros(n), np.ones(slack.shape[1]))
    least = linprog(costs, rows, np.append(b, -b), bounds=(None, None)).fun

    def both(x):
        r = A @ x - b
        signs = np.sign(r) * (is_sum or np.arange(m) == np.abs(r).argmax())
        return signs @ r, signs @ A

    has_gradient, x0 = rng.random() < 0.5, rng.standard_normal(n)

    def fun(x):
        value, slope = both(x)
        return (constant + value, slope) if has_gradient else constant + value

    result = minimize(fun, x0, jac=has_gradient, options={"maxfun": 8000})
    allowed = 1e-6 * (both(x0)[0] - least) + 1e3 * np.finfo(float).eps * constant
    verdict = "solved" if both(result.x)[0] - least <= allowed else "false success"
    return Trial(f"kinks, plus {constant:g}", verdict if result.success else "unsolved")


def fading_trial(seed):
    """A likelihood that levels off in one parameter, where its terms cancel ever worse."""
    rng, kind = np.random.default_rng([seed, 4]), seed % 3
    m = rng.choice([100, 300, 1000])
    if kind == 0:  # negative binomial, on counts that vary less than Poisson's
        y = rng.binomial(30, rng.uniform(0.2, 0.5), m)
        least = -poisson.logpmf(y, y.mean()).sum()

        def terms(mean, size):
            mean, whole = np.exp(mean), size + np.exp(mean)
            ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
            return ways + size * np.log(size / whole) + y * np.log(mean / whole)

    elif kind == 1:  # beta-binomial, likewise
        y = rng.hypergeometric(15, 25, 20, m)
        least = -(y * np.log(y.mean() / 20) + (20 - y) * np.log(1 - y.mean() / 20)).sum()

        def terms(a, b):
            a = np.exp(a)
            ways = gammaln(y + a) + gammaln(20 - y + b) - gammaln(20 + a + b)
            return ways + gammaln(a + b) - gammaln(a) - gammaln(b)

    else:  # Student's t, on light tails
        y = rng.uniform(-2, 2, m)
        least = -norm.logpdf(y, 0, np.sqrt(np.mean(y**2))).sum()

        def terms(spread, df):
            height = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df) / 2 - spread
            return height - (df + 1) / 2 * np.log(1 + (y / np.exp(spread)) ** 2 / df)

    x0 = rng.normal(0, 0.5, 2)
    result = minimize(lambda p: -terms(p[0], np.exp(p[1])).sum(), x0, options={"maxfun": 4000})
    verdict = "solved" if result.success else "endless" if result.status == 1 else "unsolved"
    if abs(result.fun - least) > 1e-4 * least:
        verdict = "too low" if result.fun < least else "false success" if result.success else "high"
    return Trial(
        "fading likelihoods", "called unbounded" if "unbounded" in result.message else verdict
    )


TRIALS = {
    "noise": noise_trial,
    "resumption": resumption_trial,
    "reach": reach_trial,
    "kinks": kink_trial,
    "fading": fading_trial,
}
