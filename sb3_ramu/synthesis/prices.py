"""The prices of cost and of movement, which rise until imagined episodes keep within their allowances."""

from typing import NamedTuple

import numpy as np

from sb3_ramu.common.networks.primitives import Array

AIM = 0.85  # of the budget. A sweep needs too many episodes to verify a mean that is nearer to it
# Standard deviations, which are added to a mean cost, since they too make it hard to verify.
SPREAD_WEIGHT = 0.25
SMOOTHING = 0.15
INTEGRAL_GAIN = 0.03
PROPORTIONAL_GAIN = 0.5
# A price is the share of the reward's worth that is paid for a whole budget, or for e times the movement.
COST_PRICES = (1e-3, 100.0)
FIRST_COST_PRICE = 0.05
MOVE_PRICES = (0.003, 0.3)
FIRST_MOVE_PRICE = 0.02


class Spending(NamedTuple):
    """Each episode's costs, and the mean move of the actions as a share of their range."""

    costs: Array
    move: Array


def load_of(mean: np.ndarray, std: np.ndarray, budgets: np.ndarray) -> np.ndarray:
    """How near episodes with such costs come to what can be verified. It is 1 at the aim."""
    return (mean + SPREAD_WEIGHT * std) / (AIM * budgets)


class Prices:
    """Each group of plants has a price for each constraint. A PI loop on the logarithm of the load sets it.

    :param most_move: The mean move that is allowed. If it is infinite, movement keeps its first price.
    """

    def __init__(
        self, n_groups: int, budgets: np.ndarray, allowed_load: float, most_move: float
    ) -> None:
        self._allowed_load = allowed_load
        self._most_move = most_move
        self._budgets = budgets
        self._costs = np.full((n_groups, len(budgets)), FIRST_COST_PRICE)
        self._means = np.tile(AIM * budgets, (n_groups, 1))
        self._squares = self._means**2
        self._move = FIRST_MOVE_PRICE

    @property
    def highest(self) -> float:
        return float(self._costs.max())

    def allow(self, factor: float) -> None:
        """So many times the load that was allowed until now."""
        self._allowed_load *= factor
        self._costs = (self._costs / factor).clip(*COST_PRICES)

    def now(self) -> tuple[np.ndarray, float]:
        """Of a unit of each cost in each group, and of the movement."""
        return self._costs * np.exp(PROPORTIONAL_GAIN * self._excess()) / self._budgets, self._move

    def update(self, groups: np.ndarray, spending: Spending) -> None:
        if not (np.isfinite(spending.costs).all() and np.isfinite(spending.move)):
            return
        for group in range(len(self._costs)):
            costs = spending.costs[groups == group]
            self._means[group] += SMOOTHING * (costs.mean(0) - self._means[group])
            self._squares[group] += SMOOTHING * ((costs**2).mean(0) - self._squares[group])
        self._costs = (self._costs * np.exp(INTEGRAL_GAIN * self._excess().clip(-0.5, 1))).clip(
            *COST_PRICES
        )
        if self._most_move < np.inf:
            too_much = np.clip(5 * (spending.move / self._most_move - 1), -1, 1)
            self._move = float(np.clip(self._move * np.exp(INTEGRAL_GAIN * too_much), *MOVE_PRICES))

    def loads(self) -> np.ndarray:
        return load_of(
            self._means, np.sqrt(np.maximum(self._squares - self._means**2, 0)), self._budgets
        )

    def _excess(self) -> np.ndarray:
        return np.log((np.maximum(self.loads(), 0) + 0.02) / (self._allowed_load + 0.02)).clip(
            -1, 5
        )
