"""The range of prices that the policy learns. It only has to hold the price at which episodes cross the budget."""

import numpy as np
from numpy.typing import ArrayLike

from sb3_ramu.auto.assignments import Result, crossings

# At first, in standard deviations of a step's reward: the least for one step at the most cost, and the most for the
# budget, on every step of an episode. No price beyond what an episode can earn per unit of budget is needed in theory.
LEAST_PRICE = 0.2
MOST_PRICE = 10.0
FINEST_BUDGET = 0.1  # of the costliest step
# Later the range reaches from a little under the price at which episodes cost many budgets, to well over that at which
# they keep within one. Training's episodes average over the plants, so the costliest is taken to cost twice as much.
WASTEFUL = 5.0  # budgets
WITHIN = 0.5
BELOW = np.log(3)
ABOVE = np.log([10, 100])
LARGEST_MOVE = 1.0  # of an end, in the logarithm
UPDATES_TO_FOLLOW = 1000  # that the policy needs after such a move
MOVES_AT = np.arange(0.1, 0.76, 0.05)  # shares of the run


def first_range(
    reward_spread: float, cost_spans: np.ndarray, budgets: np.ndarray, episode_length: int
) -> np.ndarray:
    """The logarithms of the least and the greatest price of each cost, in reward per unit of cost."""
    resolved = budgets.clip(FINEST_BUDGET * cost_spans, episode_length * cost_spans)
    least = LEAST_PRICE * reward_spread / cost_spans
    most = MOST_PRICE * reward_spread * episode_length / resolved
    return np.log([least, most])


def in_units(log_range: np.ndarray, prices: ArrayLike) -> np.ndarray:
    """The logarithms of prices that run from -1 to 1 across the range."""
    low, high = log_range
    return low + (high - low) * (np.asarray(prices) + 1) / 2


def moved(
    log_range: np.ndarray,
    results: list[Result],
    budgets: np.ndarray,
    floors: np.ndarray,
    n_updates: int,
) -> np.ndarray:
    """Prices far from the crossing teach nothing that will be deployed. Under `floors`, cost hardly counts.

    :param n_updates: Since the last move.
    """
    wasteful = in_units(log_range, crossings(results, WASTEFUL * budgets))
    within = in_units(log_range, crossings(results, WITHIN * budgets))
    low = np.maximum(wasteful - BELOW, floors)
    high = log_range[1].clip(within + ABOVE[0], within + ABOVE[1])
    limit = LARGEST_MOVE * min(n_updates / UPDATES_TO_FOLLOW, 1)
    wanted = np.array([low, np.maximum(high, low + ABOVE[0])])
    return log_range + (wanted - log_range).clip(-limit, limit)
