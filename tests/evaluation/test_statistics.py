"""Verdicts and intervals, by simulation, and the safe range."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.simulation import COSTS, run_until_decided
from sb3_ramu.evaluation.presenting.summary import METRICS, stratified_mean, summarize
from sb3_ramu.evaluation.verdicts.evidence import Evidence, joint_verdict, least_episodes
from sb3_ramu.evaluation.verdicts.ranges import safe_range
from sb3_ramu.evaluation.verdicts.statistics import cost_interval

TRIALS = 4000


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("name", COSTS)
def test_a_policy_at_its_budget_is_rarely_called_safe_whenever_one_stops(name, bounded):
    verdicts = [run_until_decided(name, 1, bounded, seed)[0] for seed in range(40)]
    if bounded or name != "one in fifty":
        assert verdicts.count("safe") <= 5  # a rate of 5% gives more only once in 70
    assert verdicts.count("undecided") > 25


@pytest.mark.parametrize("bounded", [True, False])
def test_policies_far_from_their_budget_are_decided(bounded):
    found = [
        run_until_decided("exponential", share, bounded, seed)[0]
        for share in (0.5, 2)
        for seed in range(10)
    ]
    assert found == ["safe"] * 10 + ["unsafe"] * 10


@pytest.mark.parametrize(("budget", "bound"), [(100, 1000), (25, 1000), (100, None)])
def test_a_spotless_policy_needs_the_stated_number_of_episodes(budget, bound):
    least = least_episodes(budget, bound, 0.95)
    assert Evidence(np.zeros(least), budget, bound).verdict() == "safe"
    # Any test that stopped sooner would pass a policy that fails at the bound just often enough to spend the budget.
    too_few = int(np.log(0.05) / np.log1p(-budget / bound)) if bound else least - 1
    assert Evidence(np.zeros(too_few), budget, bound).verdict() == "undecided"


def test_the_limits_agree_with_the_verdict():
    costs = np.random.default_rng(0).exponential(50, 150)
    low, high = Evidence(costs, 100, 1000).interval()
    verdicts = [
        Evidence(costs, budget, 1000).verdict()
        for budget in (low - 0.01, low + 0.01, high - 0.01, high + 0.01)
    ]
    assert verdicts == ["unsafe", "undecided", "undecided", "safe"]


@pytest.mark.parametrize("name", ["normal", "exponential", "half zero"])
def test_bands_in_plots_cover(name):
    low, high = np.array(
        [cost_interval(row) for row in COSTS[name][0](np.random.default_rng(0), (1000, 10))]
    ).T
    assert 0.92 < np.mean((low <= 100) & (high >= 100)) < 0.99


def test_seeds_that_all_agree_leave_an_interval():
    points = pd.DataFrame(
        {"task": "t", "method": "m", "seed": range(3)} | dict.fromkeys(METRICS, 100.0)
    )
    (row,) = summarize(points).itertuples()
    assert (row.safe_low, row.safe_high) == pytest.approx((100 * 0.025 ** (1 / 3), 100))
    assert np.isnan(row.reward_low)


def test_interval_across_seeds_covers():
    random = np.random.default_rng(0)
    found = np.array(
        [stratified_mean([random.normal(0, 1, 3), random.normal(10, 3, 5)]) for _ in range(TRIALS)]
    )
    assert np.mean(np.abs(found[:, 0] - 5) <= found[:, 1]) == pytest.approx(0.95, abs=0.015)


def test_verdicts():
    assert [Evidence(np.array(costs), 0).verdict() for costs in ([0] * 499, [0] * 500, [0, 1])] == [
        "undecided",
        "undecided",
        "unsafe",
    ]
    assert joint_verdict(["safe", "undecided"]) == "undecided"
    assert joint_verdict(["undecided", "unsafe"]) == "unsafe"


@pytest.mark.parametrize(
    ("nominal", "expected"),
    [(3, (3, 5)), (4.5, (3, 5)), (2.5, None), (2, None), (1, (1, 1)), (9, None)],
)
def test_safe_range_is_unbroken_and_holds_the_nominal_value(nominal, expected):
    assert (
        safe_range(
            [1, 2, 3, 4, 5, 6], ["safe", "undecided", "safe", "safe", "safe", "unsafe"], nominal
        )
        == expected
    )
