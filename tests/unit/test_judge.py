"""The test of convergence alone: no method runs, and each point is handed to it."""

import numpy as np
import pytest
from parts import definite, posed

from scipy_restart._core.iterate import Iterate
from scipy_restart._core.outcome import Outcome
from scipy_restart._core.plan import make_plan
from scipy_restart._core.separable import ZERO, separable
from scipy_restart._core.smooth import Point
from scipy_restart._front.options import read_options
from scipy_restart._probes.second_order import SecondOrderTest
from scipy_restart._solve.log import Log
from scipy_restart._stopping.judge import Judge
from scipy_restart._stopping.verdicts import Resume, Stop, Stuck, Trend


class Bench:
    def __init__(self, both, x0, term=ZERO, maxfun=np.inf, **options):
        self.problem = posed(both, x0, term, maxfun)
        plan = make_plan(self.problem, read_options(options, None)[0])
        self.log = Log(self.problem, plan)
        self.judge = Judge(SecondOrderTest(self.problem, plan, self.log))

    def at(self, x):
        point = Point(np.array(x, float))
        residual = self.problem.term.residual(point.x, self.problem.gradient(point))
        return self.log.add(Iterate(point, point, residual, 0.1))

    def verdict(self, x, cue=Trend.DUE, is_plain=False):
        verdict, self.found = self.judge.judge(self.at(x), cue, is_plain)
        return verdict


def bowl(H, constant=1.0):
    return lambda x: (constant + x @ H @ x / 2, H @ x)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
@pytest.mark.parametrize("n", [3, 40])
def test_passes_just_where_little_is_left(n, unit, rng):
    units = np.geomspace(1, unit, n)
    H, x0 = definite(rng, n) / units / units[:, None], units * rng.standard_normal(n)
    x0 *= (2 / (x0 @ H @ x0)) ** 0.5  # 1 above the minimum
    assert Bench(bowl(H), x0).verdict(1e-8 * x0) == Stop(Outcome.CONVERGED)
    verdict = Bench(bowl(H), x0).verdict(1e-3 * x0)
    assert isinstance(verdict, Resume)
    assert verdict.evidence.left > 1e-9


def test_the_evidence_has_the_decrease_that_is_left_and_the_step_there(rng):
    H, x = definite(rng, 5, 1e4), 1e-2 * rng.standard_normal(5)
    evidence = Bench(bowl(H), 100 * x).verdict(x).evidence
    assert evidence.left == pytest.approx(x @ H @ x / 2, rel=1e-4)
    np.testing.assert_allclose(evidence.end, 0, atol=1e-6)


def test_a_flat_valley_with_a_slope_does_not_pass():
    H = np.array([[1, 1 - 1e-9], [1 - 1e-9, 1]])
    assert isinstance(Bench(bowl(H), [31, -29]).verdict([30, -30]), Resume)


def test_a_direction_without_slope_or_curvature_is_not_held_against_a_point():
    assert Bench(bowl(np.ones((2, 2))), [3, 1]).verdict([5, -5]) == Stop(Outcome.CONVERGED)


def test_a_multiplier_holds_a_variable_on_its_bound_only_if_it_presses():
    for pull, kind in ((1, Stop), (-1, Resume)):
        both = lambda x, pull=pull: (1 + x @ x / 2 + pull * x[0], x + [pull, 0])  # noqa: E731, RUF005
        assert isinstance(Bench(both, [3, 3], separable(lower=0.0)).verdict([0, 0]), kind)


def saddle(x):
    return x[0] ** 2 + (x[1] ** 2 - 1) ** 2, np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])


def test_a_saddle_is_left_for_a_lower_point_that_only_the_log_keeps():
    bench = Bench(saddle, [1, 0])
    verdict = bench.verdict([0, 0])
    assert isinstance(verdict, Resume)
    assert verdict.is_anew
    assert saddle(verdict.point.x)[0] < 1
    assert (bench.log.least, bench.log.nit) == (1, 1)  # the test has written nothing
    bench.log.take(bench.found)
    assert bench.log.best is verdict.point


def test_stalls_without_a_gain_lead_to_stuck_and_then_to_a_stop():
    def walled(x):
        return (x - 3) @ (x - 3) if x[0] <= 1 else np.inf, 2 * (x - 3)

    bench = Bench(walled, [0])
    kinds = [type(bench.verdict([1], Trend.STALLED)) for _ in range(4)]
    assert kinds == [Resume, Resume, Stuck, Stuck]
    assert bench.verdict([1], Trend.STALLED, is_plain=True) == Stop(Outcome.NO_PROGRESS)


def test_a_wrong_gradient_is_named_at_the_second_stall():
    bench = Bench(lambda x: (1 + x @ x, 2 * x + 1), [2, 2])
    verdicts = [bench.verdict([-0.5, -0.5], Stop(Outcome.NO_PROGRESS)) for _ in range(2)]
    assert isinstance(verdicts[0], Resume)
    assert verdicts[1] == Stop(Outcome.WRONG_GRADIENT)


def test_a_methods_stall_is_overturned_at_a_minimum_but_a_limit_is_not():
    both = bowl(np.eye(2))
    assert Bench(both, [1, 1]).verdict([0, 0], Stop(Outcome.NO_PROGRESS)).outcome.status == 0
    assert Bench(both, [1, 1]).verdict([0, 0], Stop(Outcome.MAXTIME)) == Stop(Outcome.MAXTIME)


def test_a_budget_that_ends_inside_the_test_is_a_verdict_too():
    bench = Bench(bowl(np.eye(6)), np.ones(6), maxfun=5)
    assert bench.verdict(np.zeros(6)) == Stop(Outcome.MAXFUN)


def test_a_singular_minimum_is_refined_and_keeps_its_success():
    bench = Bench(lambda x: (1 + np.sum(x**4), 4 * x**3), [1.0])
    assert isinstance(bench.verdict([5e-3]), Resume)
    bench.log.take(bench.found)
    verdict = bench.verdict([3e-3], Stop(Outcome.MAXFUN))
    assert (verdict.outcome, abs(verdict.at.x[0])) == (Outcome.CONVERGED, 3e-3)


def test_a_glance_applies_the_users_tolerance_and_limit():
    bench = Bench(bowl(np.eye(2)), [1, 1], gtol=1e-3, maxiter=3)
    assert bench.judge.glance(bench.at([0.5, 0.5])) is None
    assert bench.judge.glance(bench.at([5e-4, 5e-4])) == Stop(Outcome.GTOL)
    assert bench.judge.glance(bench.at([0.1, 0.1])) == Stop(Outcome.MAXITER)
