"""What `auto` tells its user."""

import warnings
from collections.abc import Collection, Mapping

import numpy as np

from sb3_ramu.auto.findings import Finding
from sb3_ramu.auto.plants import Plants
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.common.utils.saying import say

CONFIDENCE = 0.95
LOST_SHARE = 0.1  # of a copy's reward
GIVEN_UP_SHARE = 0.03  # of the way from the least reward that was seen to the most


def announce_settings(settings: Settings, net_arch: object) -> None:
    names = ("gamma", "n_steps", "learning_rate", "learning_starts", "batch_size")
    values = ", ".join(
        f"{name}={getattr(settings, name)}"
        for name in names
        if not callable(getattr(settings, name))
    )
    say(f"preset='auto' trains with {values}, net_arch={net_arch}")


def advise_memory() -> None:
    warnings.warn(
        "The past predicts this plant clearly better than the present observation does, as with dead time or too few "
        "sensors. Pass memory=True, so that the policy sees a summary of the past.",
        stacklevel=2,
    )


def compare_with_copy(reward: float, copy_rewards: list[float]) -> None:
    """:param copy_rewards: Of a warm start's first episodes, in which the policy was still a copy of the log's controller."""
    if not copy_rewards:
        return
    copy_reward = np.mean(copy_rewards)
    if reward < copy_reward - max(np.std(copy_rewards), LOST_SHARE * abs(copy_reward)):
        _warn(
            f"Training made the policy worse: it earns {reward:.4g}, and its copy of the log's controller earned "
            f"{copy_reward:.4g}. Keep that controller, or pass it to design() as the baseline, which keeps only what is shown "
            "to be better."
        )


def warn_of_no_validation(has_episodes: bool, is_over: bool, is_last_call: bool) -> None:
    """The texts hold no figure, so that a loop of short calls shows each once."""
    if is_over:
        _warn(
            "No price has been within budget so far. Go on training, and sweep the result before you trust it."
        )
    elif is_last_call and not has_episodes:
        _warn(
            "No episode finished after the policy began to learn, so nothing shows that it is within budget. Train for "
            "longer, or if episodes never end, pass episode_length."
        )
    elif is_last_call:
        _warn(
            "The run was too short for validation episodes. Sweep the policy before you trust it, or train for longer."
        )


def announce_result(
    chosen: Finding,
    findings: Collection[Finding],
    untrained: float,
    plants: Plants,
    budgets: Mapping[str, float],
) -> None:
    spent = "".join(
        f", {f'cost[{name}]' if name.isdigit() else name} {cost:.4g} (budget {budget:g})"
        for (name, budget), cost in zip(budgets.items(), chosen.means.max(0), strict=True)
    )
    if len(chosen.by_plant) > 1:
        where = f" on the costliest of {len(chosen.by_plant)} plants"
    else:
        where = ""
    record = (
        f"reward {chosen.reward:.4g}{spent}{where}, over {chosen.n_episodes} validation episodes"
    )
    richest = max(
        [untrained, *(finding.reward for finding in findings if finding.share_of_budget > 1)]
    )
    least = min(untrained, *(finding.reward for finding in findings))
    if chosen.share_of_budget > 1:
        holds = dict(
            zip(chosen.by_plant, np.all(chosen.means <= chosen.budgets, axis=1), strict=True)
        )
        remedy = (
            "Train for longer, check that the actions can avoid the cost, or raise cost_budget."
        )
        if len(plants.points) > 1:
            remedy = f"{plants.where_it_holds(holds)} Narrow the uncertainty, or: {remedy}"
        scope = " over the whole uncertainty" if len(plants.points) > 1 else ""
        _warn(
            f"NO POLICY WAS WITHIN BUDGET{scope}, at any price. Do not deploy this one. The best had {record}. {remedy}"
        )
        return
    if chosen.reward - least < GIVEN_UP_SHARE * (richest - least):
        _warn(
            f"The policy that keeps the budget may have given up its task. It has {record}. One that was untrained or over "
            f"budget earned {richest:.4g}. See model.frontier. Train for longer, or raise cost_budget."
        )
    if len(chosen.by_plant) < len(plants.points) or not chosen.shows_safe(CONFIDENCE):
        _warn(
            f"Validation was too short to show that the budget holds. The policy has {record}. Sweep it before you trust it."
        )
    else:
        say(
            f"the chosen policy has {record}. model.frontier has the other prices, and a sweep gives a verdict."
        )


def _warn(text: str) -> None:
    warnings.warn(text, BudgetWarning, stacklevel=5)
