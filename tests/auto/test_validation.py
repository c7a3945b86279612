"""The choice of a price, on made-up episodes whose true reward and cost are known."""

import numpy as np
import pytest

from sb3_ramu.auto import prices
from sb3_ramu.auto.assignments import Result
from sb3_ramu.auto.validation import Validation

BUDGET = np.ones(1)


def chosen(reward_at, cost_at, n_episodes=400, seed=0):
    """`cost_at` takes the price, the plant and a generator. Every episode's reward has much luck, which its seed decides."""
    validation, random = (
        Validation([0, 1, 2], n_episodes, (-1.0,), seed),
        np.random.default_rng(seed),
    )
    for _ in range(n_episodes):
        episode = validation.assign(BUDGET, 0.01, 0)
        reward = reward_at(*episode.prices) + np.random.default_rng(episode.seed).normal(0, 20)
        validation.results.append(
            Result(*episode, 0, 1, reward, (cost_at(*episode.prices, episode.plant, random),))
        )
    return validation.choice(validation.findings(BUDGET), 0.01, 0)[0]


def test_it_bisects_to_where_the_costliest_plant_crosses_the_budget():
    price = chosen(lambda x: 100 - 50 * x, lambda x, plant, _: (0.5, 0.5, 1)[plant] * np.exp(-x))
    assert 0.8 < np.exp(-price) <= 0.9


@pytest.mark.parametrize("crossing", [-0.6, 0.3, 0.95])
def test_a_few_episodes_still_come_near_the_crossing(crossing):
    assert (
        crossing
        < chosen(lambda x: 100 - 5000 * x, lambda x, *_: 3.0 * (x < crossing), 8)
        < crossing + 0.2
    )


def test_it_takes_the_margin_that_is_free_and_no_other():
    assert chosen(lambda x: 100 - 90 * max(x - 0.5, 0), lambda x, *_: 3.0 * (x < -0.5)) == 0.5


@pytest.mark.slow
def test_a_rare_large_cost_seldom_gets_through():
    def mean_cost(price):
        return np.exp(-4 * price)

    found = [
        chosen(
            lambda x: 100 - 50 * x,
            lambda x, _, random: 15.0 * (random.random() < mean_cost(x) / 15),
            800,
            seed,
        )
        for seed in range(12)
    ]
    assert sum(mean_cost(price) > 1 for price in found) == 0
    assert np.median(found) < 0.75


@pytest.mark.parametrize("needed", [1e-1, 1e4])
def test_the_range_of_prices_moves_until_it_holds_the_crossing(needed):
    log_range, positions = np.log([[1.0], [1000.0]]), np.linspace(-1, 1, 41)
    for _ in prices.MOVES_AT:
        costs = 9.0 * (prices.in_units(log_range, positions) < np.log(needed))
        results = [
            Result(0, (x,), 0.1, 0, 0, 1, 0, (cost,))
            for x, cost in zip(positions, costs, strict=True)
        ]
        log_range = prices.moved(log_range, results, BUDGET, np.log([1e-3]), 1000)
    assert np.exp(log_range[0]) < needed / 2 < needed * 5 < np.exp(log_range[1])
