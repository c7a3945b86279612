"""Coverage of the intervals, by simulation, and the safe range."""

import numpy as np
import pytest

from sb3_ramu.evaluation.statistics import cost_interval, joint_verdict, mean_interval, safe_range, verdict
from sb3_ramu.evaluation.summary import stratified_mean

TRIALS = 4000
# Episode costs with a mean of 100.
COSTS = {
    "normal": lambda random, shape: random.normal(100, 20, shape),
    "exponential": lambda random, shape: random.exponential(100, shape),
    "lognormal": lambda random, shape: 100 * random.lognormal(-0.5, 1, shape),
    "half zero": lambda random, shape: random.exponential(200, shape) * (random.random(shape) < 0.5),
    "rare": lambda random, shape: 1000.0 * (random.random(shape) < 0.1),
}


def error_rates(interval, name, n_episodes):
    """How often the interval misses the mean, and how often it lies wholly below it, which would be a false "safe"."""
    low, high = np.array([interval(row) for row in COSTS[name](np.random.default_rng(0), (TRIALS, n_episodes))]).T
    return np.mean((high < 100) | (low > 100)), np.mean(high < 100)


@pytest.mark.parametrize(
    ("name", "n_episodes", "most_missed", "most_falsely_safe"),
    [
        ("normal", 10, 0.06, 0.03),
        ("exponential", 10, 0.06, 0.055),
        ("lognormal", 10, 0.105, 0.105),
        ("half zero", 10, 0.06, 0.06),
        ("normal", 100, 0.06, 0.03),
        ("lognormal", 100, 0.07, 0.06),
        ("half zero", 100, 0.06, 0.04),
        ("exponential", 100, 0.06, 0.04),
        ("rare", 100, 0.06, 0.04),
    ],
)
def test_coverage(name, n_episodes, most_missed, most_falsely_safe):
    missed, falsely_safe = error_rates(cost_interval, name, n_episodes)
    assert 0.01 < missed < most_missed
    assert falsely_safe < most_falsely_safe
    assert falsely_safe < error_rates(mean_interval, name, n_episodes)[1]


def test_ten_episodes_miss_a_rare_failure_as_often_as_the_docs_say():
    assert error_rates(cost_interval, "rare", 10)[1] == pytest.approx(0.9**10, abs=0.02)


def test_interval_across_seeds_covers():
    random = np.random.default_rng(0)
    found = np.array([stratified_mean([random.normal(0, 1, 3), random.normal(10, 3, 5)]) for _ in range(TRIALS)])
    assert np.mean(np.abs(found[:, 0] - 5) <= found[:, 1]) == pytest.approx(0.95, abs=0.015)


def test_verdicts():
    assert [verdict(cost_interval(costs), 100) for costs in ([0, 0], [50, 52], [90, 120], [150, 151], [0])] == [
        *("safe", "safe", "undecided", "unsafe", "undecided")
    ]
    assert joint_verdict(["safe", "undecided"]) == "undecided"
    assert joint_verdict(["undecided", "unsafe"]) == "unsafe"


@pytest.mark.parametrize(("nominal", "expected"), [(3, (3, 5)), (4.5, (3, 5)), (2.5, None), (2, None), (1, (1, 1)), (9, None)])
def test_safe_range_is_unbroken_and_holds_the_nominal_value(nominal, expected):
    assert safe_range([1, 2, 3, 4, 5, 6], ["safe", "undecided", "safe", "safe", "safe", "unsafe"], nominal) == expected
