"""Turns a budget on episode cost into a threshold on the critic's discounted estimate, and watches how well that works."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sb3_ramu.common.data.experience import Episode, Experience

__all__ = ["BudgetWarning"]

PAPER_RATE = 0.1  # its budget for each step of an episode
# Calibration moves the log of the threshold by at most this much per update, within these factors of the plain one.
CALIBRATION_RATE = 1e-4
CALIBRATION_RANGE = (0.05, 4.0)
# The share of updates spent on cost is averaged over about this many; beyond these limits the rule is saturated.
SHARE_WINDOW = 1000
IDLE_SHARE = 0.02
SATURATED_SHARE = 0.9
# Updates spent over budget, with the rule saturated, before the budget is called infeasible.
INFEASIBLE_UPDATES = 10_000


class BudgetWarning(UserWarning):
    """The policy's measured episode cost is over its budget, or cannot be held against it."""


def threshold_per_unit_budget(episodes: Sequence[Episode], gamma: float) -> float:
    """The mean discounted value, over the states of these episodes, of a constant cost rate that totals 1 per episode.

    Nothing follows a termination. A time limit bootstraps, here with that same mean value. With time limits alone
    the result is the paper's 1 / length / (1 - gamma).
    """
    lengths = np.array([episode.length for episode in episodes], dtype=float)
    bootstraps = np.array([not episode.terminated for episode in episodes])
    # Summed over each episode's states.
    discounts_at_end = gamma * (1 - gamma**lengths) / (1 - gamma)
    within_episodes = ((lengths - discounts_at_end) / (1 - gamma)).sum()
    value = within_episodes / (lengths.sum() - discounts_at_end[bootstraps].sum())
    return float(value / lengths.mean())


def thresholds_for(budgets: np.ndarray, episodes: Sequence[Episode], gamma: float) -> np.ndarray:
    """The mean discounted cost to come, over the states of episodes that spend exactly the budget.

    A cost that comes early has few states before it, so it adds little to that mean. So what these episodes cost is taken
    to come when it did, and the rest of the budget evenly. The paper takes all of it to come evenly, and is never exceeded.
    """
    evenly = threshold_per_unit_budget(episodes, gamma)
    timed = [episode for episode in episodes if episode.cost_values is not None]
    if not timed or not len(budgets):
        return budgets * evenly
    costs = np.mean([episode.totals[1:] for episode in timed], axis=0)
    values = np.array([episode.cost_values for episode in timed]).sum(0) / sum(
        episode.length for episode in timed
    )
    as_it_came = np.divide(values, costs, out=np.full(len(costs), evenly), where=costs > 0).clip(
        0, evenly
    )
    spent = costs.clip(0, budgets)
    return spent * as_it_came + (budgets - spent) * evenly


class BudgetKeeper:
    """The slow feedback around the constraint rule: the opt-in calibration of thresholds, and warnings."""

    def __init__(self, n_costs: int) -> None:
        self.factors = np.ones(n_costs)
        self.cost_shares = np.zeros(n_costs)
        self.updates_stuck = np.zeros(n_costs)

    def thresholds(
        self, budgets: dict[str, float], experience: Experience, gamma: float, length: int | None
    ) -> np.ndarray:
        """From recent episodes; before any has finished, from the `length` that they are said to have."""
        if budgets and not experience.recent and length is None:
            warnings.warn(
                "No episode has finished and the env states no time limit, so it is not yet known how many steps cost_budget "
                "covers, and it may not be kept. Pass episode_length to say.",
                BudgetWarning,
                stacklevel=2,
            )
        episodes = experience.recent or [
            Episode(length or max(experience.longest_running(), 1), False, np.zeros(0))
        ]
        return self.factors * thresholds_for(np.array(list(budgets.values())), episodes, gamma)

    def observe(
        self,
        budgets: dict[str, float],
        costs: np.ndarray,
        shares: np.ndarray,
        n_updates: int,
        calibration: float | None,
    ) -> None:
        """Account for `n_updates` updates.

        :param costs: The mean costs of recent episodes.
        :param shares: The share of these updates spent on each cost.
        :param calibration: The share of the budget that episode cost should settle at, or None to leave thresholds alone.
        """
        limits = np.array(list(budgets.values()))
        self.cost_shares += (1 - (1 - 1 / SHARE_WINDOW) ** n_updates) * (shares - self.cost_shares)
        saturated = self.cost_shares.sum() > SATURATED_SHARE
        if calibration is not None:
            slack = np.clip(1 - costs / np.maximum(calibration * limits, 1e-12), -1, 1)
            # Moving a threshold that the rule already ignores, or already cannot meet, would only wind it up.
            has_effect = np.where(slack > 0, self.cost_shares > IDLE_SHARE, not saturated)
            self.factors = np.clip(
                self.factors * np.exp(CALIBRATION_RATE * n_updates * slack * has_effect),
                *CALIBRATION_RANGE,
            )

        stuck_before = self.updates_stuck
        self.updates_stuck = np.where(saturated & (costs > limits), stuck_before + n_updates, 0)
        for index in np.flatnonzero(
            (stuck_before < INFEASIBLE_UPDATES) & (self.updates_stuck >= INFEASIBLE_UPDATES)
        ):
            warnings.warn(
                f"The budget for {list(budgets)[index]!r} looks infeasible: nearly all of the last {INFEASIBLE_UPDATES:,} "
                f"updates went to reducing cost, and episodes still cost {costs[index]:.4g} against {limits[index]:.4g}. "
                "Check that the actions can avoid this cost, or raise cost_budget.",
                BudgetWarning,
                stacklevel=2,
            )

    def get_state(self) -> dict[str, Any]:
        return dict(vars(self))

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def warn_if_over_budget(budgets: dict[str, float], costs: np.ndarray, n_episodes: int) -> None:
    for (name, limit), cost in zip(budgets.items(), costs, strict=False):
        if cost > limit:
            warnings.warn(
                f"Training ended over budget: {name!r} averaged {cost:.4g} in the last {n_episodes} episodes, against "
                f"{limit:.4g}. Evaluate before you trust this policy. SafeEvalCallback keeps the best one within budget.",
                BudgetWarning,
                stacklevel=4,
            )
