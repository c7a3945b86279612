"""What `learn()` tells its user to beware of."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from sb3_ramu.budget import BudgetWarning
from sb3_ramu.common.data.costs import CostReader
from sb3_ramu.common.training.pace import Pace
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.common.utils.saying import say


def announce_assumed_budget(budget: float, episode_length: int | None) -> None:
    amount = "" if episode_length is None else f", which is {budget:g} in {episode_length:,} steps"
    say(
        f"no cost_budget was given, and the env states none. Training keeps to the paper's rate of 0.1 a step{amount}. "
        "No verdict will be given against that."
    )


def after_learning(settings: Settings, read_costs: CostReader, pace: Pace) -> None:
    if settings.budgets and read_costs.has_missed_cost and not read_costs.has_seen_cost:
        warnings.warn(
            f"No step reported a cost under {settings.cost_key!r}, so missing_cost stood in for all of them. "
            "Check cost_key and the names in cost_budget.",
            stacklevel=3,
        )
    if pace.was_wasted:
        warnings.warn(
            f"learn() made no update: it was still collecting its learning_starts={settings.learning_starts:,} steps. "
            "To go on where a run stopped, pass reset_num_timesteps=False and keep the buffer (save_checkpoint "
            "does), or lower learning_starts.",
            stacklevel=3,
        )


def warn_if_nothing_learned(
    reward: float, costs: np.ndarray, untrained: Sequence[np.ndarray], budgets: Mapping[str, float]
) -> None:
    """:param untrained: The reward and the costs of each episode before the first update."""
    if not len(untrained):
        return
    rewards = np.array(untrained)[:, 0]
    limits = np.array(list(budgets.values()))
    untrained_costs = np.mean(untrained, axis=0)[1 : 1 + len(limits)]
    has_become_safe = (untrained_costs > limits).any() and (costs[: len(limits)] <= limits).all()
    if reward <= rewards.mean() + rewards.std() and not has_become_safe:
        warnings.warn(
            f"This run learned nothing: the policy earns {reward:.4g}, and it earned {rewards.mean():.4g} before training. "
            "Train for longer, and check that the reward follows the actions, and that the budget leaves room to earn it.",
            BudgetWarning,
            stacklevel=4,
        )


def warn_of_unmeasured_cost() -> None:
    warnings.warn(
        "learn_offline() has not measured this policy's cost: it never ran the plant, so the policy may be over budget. "
        "Evaluate it on a simulator, or try it under supervision.",
        BudgetWarning,
        stacklevel=3,
    )
