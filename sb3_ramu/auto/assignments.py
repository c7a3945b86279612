"""What an episode is given, and what it showed."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

LEAST_RECENT = 24  # episodes
RECENT_SHARE = 0.1  # of a run


class Assignment(NamedTuple):
    """It is made one episode ahead, since a VecEnv resets an env before anyone can ask.

    :param prices: One for each cost, from -1 for the cheapest of its range to 1 for the most cautious.
    :param noise: The size of its exploration noise. A validation episode has none.
    :param seed: Episodes with the same one meet the same chance, on an env that can be told it.
    """

    plant: int
    prices: tuple[float, ...]
    noise: float
    seed: int


class Result(NamedTuple):
    plant: int
    prices: tuple[float, ...]
    noise: float
    seed: int
    step: int
    length: int
    reward: float
    costs: tuple[float, ...]


def recent(results: list[Result], step: int, run_length: float) -> list[Result]:
    n_old = sum(
        result.step < step - RECENT_SHARE * run_length for result in results[:-LEAST_RECENT]
    )
    return results[n_old:]


def costliest_first(results: list[Result], n_plants: int, budgets: np.ndarray) -> np.ndarray:
    """The plants in order. Those with no episode come first. The logarithm keeps one cheap price from deciding."""
    plants = [result.plant for result in results]
    costs = np.reshape([result.costs for result in results], (-1, len(budgets) or 1))
    if len(budgets):
        sizes = np.arcsinh(costs / np.maximum(budgets, 1e-30)).max(1)
    else:
        sizes = np.zeros(len(plants))
    counts, sums = (
        np.bincount(np.array(plants, int), weights, n_plants) for weights in (None, sizes)
    )
    return np.lexsort(
        (np.random.random(n_plants), -np.where(counts > 0, sums / counts.clip(1), np.inf))
    )


def crossings(results: list[Result], budgets: np.ndarray) -> np.ndarray:
    """For each cost, the price above which the quieter half of these episodes kept the budget."""
    typical = np.median([result.noise for result in results])
    prices, costs = np.array(
        [(result.prices, result.costs) for result in results if result.noise <= typical]
    ).transpose(1, 2, 0)
    crossed = []
    for own_prices, own_costs, budget in zip(prices, costs, budgets, strict=True):
        order = np.argsort(own_prices)
        is_within = isotonic_regression(own_costs[order], increasing=False).x <= budget
        crossed.append(own_prices[order][is_within].min(initial=1))
    return np.array(crossed)
