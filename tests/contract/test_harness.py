"""A seeded slice of the generated problems of the benchmarks `truth` and `rough`."""

import numpy as np
import pytest

from benchmarks.problems import rough
from benchmarks.problems.families import FAMILIES, generate
from scipy_restart import minimize

PER_FAMILY = 12


def verdicts(family, seeds, **options):
    for seed in seeds:
        case = generate(seed, family)
        result = minimize(**case.arguments(maxfun=1000 if case.has_gradient else 4000, **options))
        is_no_worse = result.fun <= case.objective(case.x0) + 1e-14 * abs(result.fun)
        assert is_no_worse or case.excess, seed
        assert not result.success or case.is_solved(result.x), f"false success at seed {seed}"
        yield result.success


@pytest.mark.parametrize("family", FAMILIES)
def test_default_solves_and_never_lies(family):
    first = PER_FAMILY * FAMILIES.index(family)
    assert sum(verdicts(family, range(first, first + PER_FAMILY))) >= PER_FAMILY - 2


@pytest.mark.parametrize("family", ["least squares", "robust", "logistic", "box QP", "groups"])
def test_a_named_scheme_may_crawl_but_never_lies(family):
    assert any(list(verdicts(family, range(PER_FAMILY), polish=False)))


@pytest.mark.parametrize("family", ["least squares", "normal", "box QP", "groups"])
def test_the_judge_rejects_the_start_and_accepts_the_planted_minimum(family):
    cases = [case for seed in range(20) if (case := generate(seed, family)).start == "cold"]
    assert all(case.is_solved(case.solution) for case in cases)
    assert np.mean([case.is_solved(case.x0) for case in cases]) < 0.3


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param("quartic", 688, id="a vanishing Hessian under a large constant"),
        pytest.param("curved rows", 1151, id="shape that passes for noise at the start"),
    ],
)
def test_rare_kinds(family, seed):
    assert all(verdicts(family, [seed]))


def test_redundant_rows_that_differencing_makes_independent_give_no_false_success():
    case = generate(112, "redundant rows")
    result = minimize(**case.arguments(maxfun=1000))
    assert not result.success or case.is_solved(result.x)


def honest_share_solved(trials):
    """Any verdict but these is a fault: a false success, a run without end, a call too far out."""
    verdicts = [trial.verdict for trial in trials if trial.verdict != "skipped"]
    assert set(verdicts) <= {"solved", "unsolved"}, verdicts
    return verdicts.count("solved") / len(verdicts)


@pytest.mark.parametrize("share", [1e-12, 1e-8, 1e-5, 1e-3, 1e-1])
def test_noise_neither_misleads_a_run_nor_prolongs_it_much(share):
    first = round(-16 * np.log10(share))
    trials = [rough.noise_trial(seed, share) for seed in range(first, first + 16)]
    assert honest_share_solved(trials) >= (0.85 if share <= rough.SLIGHT else 0)
    most = 4 if share <= rough.SLIGHT else 6  # over so few trials, the mean scatters
    assert np.nanmean(np.log([trial.cost for trial in trials])) <= np.log(most)


def test_a_resumed_run_keeps_its_success_and_costs_no_more():
    trials = [rough.resumption_trial(seed) for seed in range(30)]
    assert honest_share_solved(trials) == 1
    assert np.nanmean(np.log([trial.cost for trial in trials])) <= 0


def test_a_function_that_fails_far_away_is_solved():
    assert honest_share_solved(map(rough.reach_trial, range(2 * len(FAMILIES)))) >= 0.95


def test_kinks_under_a_large_constant_give_no_false_success():
    assert {rough.kink_trial(seed).verdict for seed in range(24)} <= {"solved", "unsolved"}


def test_a_likelihood_is_not_followed_into_its_rounding_error():
    with np.errstate(all="ignore"):
        verdicts = [rough.fading_trial(seed).verdict for seed in range(24)]
    assert verdicts.count("solved") >= 18
    assert verdicts.count("too low") + verdicts.count("called unbounded") <= 2
