"""Every kind of problem by name, with what is known of its answer.

`entries()` builds nothing: an entry's `build` returns its `Task`. Only public names of the package
are used, so that any release can be run on them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from . import awkward, constrained, control, families, kinds, planted, scalable, small, transforms
from .task import Task

SCHEMES = {
    "gradient restart": {"restart": "gradient"},
    "function restart": {"restart": "function"},
    "fixed restart": {"restart": 25},
    "no restart": {"restart": "none"},
    "no momentum": {"q": 1},
    "constant momentum": {"momentum": "constant", "q": 0.01},
    "greedy momentum": {"momentum": "greedy"},
    "fixed step": {"step": 2e-4},
    "no polish": {"polish": False},
    "polished restart": {"restart": "function", "polish": True},
}
STOPS = {
    "gtol": {"gtol": 1e-6},
    "gtol of 0": {"gtol": 0, "maxiter": 80},
    "gtol out of reach": {"gtol": 1e-30, "maxiter": 300},
    "ftol": {"ftol": 1e-7},
    "maxiter": {"maxiter": 7},
    "maxfun": {"maxfun": 23},
    "history": {"history": True, "maxiter": 300},
}


class Entry(NamedTuple):
    name: str
    build: Callable[[], Task]
    is_quick: bool


def family(seed, **options):
    case = families.generate(seed)
    arguments = case.arguments(**{"maxfun": 1000 if case.has_gradient else 4000} | options)
    is_loose = bool(options.get("gtol") or options.get("ftol"))  # the user's test decides
    return Task(arguments, is_right=None if is_loose else lambda result: case.is_solved(result.x))


def fit(seed, kind=None, n=None, **options):
    case = awkward.generate(seed, kind, n)
    options = {"prox": case.term, "maxfun": 3000} | options
    return Task(case.arguments | {"options": options}, is_convex="ftol" not in options)


def twin(seed, n=None):
    case = planted.generate(seed, n=n)
    expected = "success" if case.twin == "solvable" else case.twin
    arguments = case.arguments | {"options": {"maxiter": 100}}
    return Task(arguments, expected, lambda result: case.verdict(result) == "right")


def tiny(function, n, kind):
    fun, jac = function(n, np.random.default_rng(n))
    given = next(arguments for name, arguments, _ in small.calls(fun, jac, n) if name == kind)
    return Task({"fun": fun, "x0": np.full(n, 0.1), **given})


def large(name):
    return Task(scalable.problems()[name]() | {"jac": True, "options": {"maxfun": 1500}})


def under_rows(build, n, **options):
    arguments = build(n, np.random.default_rng(n)).arguments
    return Task(arguments | {"jac": True, "options": options}, is_convex=True)


def controlled(build, n):
    return Task(build(n)[0] | {"jac": True, "options": {"maxiter": 200}})


def transformed(index, n):
    return kinds.composite(*list(transforms.problems(np.random.default_rng(n), n))[index][1:])


def entries():
    """Yield them all. The quick ones alone reach every method and every kind of evidence."""
    for seed in range(640):
        name = families.FAMILIES[seed % len(families.FAMILIES)]
        yield Entry(f"planted {name}, {seed}", partial(family, seed), seed < 96)
    for seed in range(180):
        name = list(awkward.TERMS)[seed % len(awkward.TERMS)]
        yield Entry(f"awkward fit, {name}, {seed}", partial(fit, seed), seed < 15)
    for seed in range(80):
        is_quick = seed < 20
        yield Entry(f"linear rows, {seed}", partial(twin, seed, 18 if is_quick else None), is_quick)
    yield from _named_schemes()
    yield from _limits()
    for function in (small.bowl, small.log_loss, small.robust_fit, small.valley):
        for n in (2, 10, 50):
            for kind, *_ in small.calls(None, None, n):
                name = f"small {function.__name__}, n={n}, {kind}"
                yield Entry(name, partial(tiny, function, n, kind), n == 2)
    for name in scalable.problems():
        is_quick = name in ("penalty I", "COSINE", "factors from a symmetric start")
        yield Entry(f"large {name}", partial(large, name), is_quick)
    yield from _real_constraints()
    for index in range(10):
        for n in (200, 1500):
            is_quick = n == 200 and index in (1, 3, 5, 9)
            yield Entry(f"transform {index}, n={n}", partial(transformed, index, n), is_quick)
    for name, build in kinds.QUICK.items():
        yield Entry(name, build, True)
    for name, build in kinds.SLOW.items():
        yield Entry(name, build, False)


def _named_schemes():
    terms = "none", "l1", "box", "groups", "simplex", "variation", "own term"
    for k, (scheme, options) in enumerate(SCHEMES.items()):
        for j, term in enumerate(terms):
            build = partial(fit, 7 * k + j, term, 24, maxiter=150, return_all=True, **options)
            yield Entry(f"{scheme}, {term}", build, (j + k) % 2 == 0)


def _limits():
    for k, (stop, options) in enumerate(STOPS.items()):
        for seed in range(k, k + 32, 2):
            build = partial(family, 1000 + seed, **options)
            yield Entry(f"{stop}, {seed}", build, (seed - k) % 8 == 0)


def _real_constraints():
    for build in (
        constrained.portfolio,
        constrained.entropy,
        constrained.monotone,
        constrained.svm,
    ):
        for n in (60, 400):
            is_quick = n == 60 or build in (constrained.entropy, constrained.monotone)
            yield Entry(f"{build.__name__}, n={n}", partial(under_rows, build, n), is_quick)
        by_momentum = partial(under_rows, build, 30, polish=False, maxfun=3000)
        yield Entry(f"{build.__name__}, no polish", by_momentum, build is constrained.monotone)
    for build in (control.steering, control.chain, control.rocket, control.cam, control.electrons):
        for n in (60, 400):
            is_quick = (build, n) in (
                (control.chain, 400),
                (control.cam, 60),
                (control.electrons, 400),
            )
            yield Entry(f"{build.__name__}, n={n}", partial(controlled, build, n), is_quick)
