"""The range of prices that the policy learns. It only has to hold the price at which episodes cross the budget."""

import numpy as np

# At first, in standard deviations of a step's reward: the least for one step at the most cost, and the most for the
# budget, on every step of an episode. No price beyond what an episode can earn per unit of budget is needed in theory.
LEAST_PRICE, MOST_PRICE = 0.2, 10.0
FINEST_BUDGET = 0.1  # of the costliest step
BELOW, ABOVE = np.log(20), np.log([10, 100])  # how far the range reaches from the crossing
LARGEST_MOVE = 1.0  # of an end, in the logarithm
MOVES_AT = np.arange(0.15, 0.76, 0.1)  # shares of the run


def first_range(reward_spread: float, cost_spans: np.ndarray, budgets: np.ndarray, episode_length: int) -> np.ndarray:
    """The logarithms of the least and the greatest price of each cost, in reward per unit of cost."""
    resolved = budgets.clip(FINEST_BUDGET * cost_spans, episode_length * cost_spans)
    return np.log([LEAST_PRICE * reward_spread / cost_spans, MOST_PRICE * reward_spread * episode_length / resolved])


def in_units(log_range: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The logarithms of prices that run from -1 to 1 across the range."""
    low, high = log_range
    return low + (high - low) * (np.asarray(prices) + 1) / 2


def moved(log_range: np.ndarray, crossings: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Prices far from the crossing teach nothing that will be deployed. Under `floors`, cost hardly counts."""
    crossing = in_units(log_range, crossings)
    low = np.maximum(crossing - BELOW, floors)
    high = np.maximum(log_range[1].clip(crossing + ABOVE[0], crossing + ABOVE[1]), low + BELOW)
    return log_range + ([low, high] - log_range).clip(-LARGEST_MOVE, LARGEST_MOVE)
