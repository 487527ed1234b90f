"""What the paper says of adaptive restart, counted in iterations."""

import re

import numpy as np
import pytest

from benchmarks.problems import paper as paper_experiments
from scipy_restart.__main__ import main

CONDITIONS = (1e2, 1e3, 1e4)
pytestmark = pytest.mark.filterwarnings("error")
each_rule = pytest.mark.parametrize("rule", ["function", "gradient"])


@pytest.fixture(scope="module")
def measured():
    return {condition: paper_experiments.measure_claims(condition) for condition in CONDITIONS}


@each_rule
def test_restart_interval(measured, rule):
    for condition, (_, intervals) in measured.items():
        assert intervals[rule] == pytest.approx((np.pi + 3) / 2 * condition**0.5, rel=0.25)


@each_rule
def test_near_the_optimal_q_and_ahead_of_the_fixed_interval(measured, rule):
    for counts, _ in measured.values():
        assert counts[rule] < min(1.75 * counts["optimal q"], counts["fixed"])


@each_rule
def test_iterations_grow_as_the_root_of_the_condition(measured, rule):
    counts = [measured[condition][0][rule] for condition in CONDITIONS]
    assert np.polyfit(np.log(CONDITIONS), np.log(counts), 1)[0] == pytest.approx(0.5, abs=0.08)


def test_restart_wins_without_strong_convexity():
    excess = {name: run.fun for name, run in paper_experiments.log_sum_exp(0.1, seed=0).items()}
    assert max(excess["function restart"], excess["gradient restart"]) < excess["no restart"]


def test_demo_shows_a_gain_on_both_problems(capsys):
    main()
    gains = re.findall(r"factor of (?:over )?(\d+\.\d)", capsys.readouterr().out)
    assert len(gains) == 2
    assert min(map(float, gains)) > 1.5
