"""What `learn()` tells its user: how long it will take, what "auto" chose, and what to beware of."""

import sys
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th

from sb3_ramu.budget import SHARE_WINDOW, BudgetWarning, warn_if_over_budget
from sb3_ramu.core.acceleration import gigaflops
from sb3_ramu.core.update import Recipe
from sb3_ramu.data.experience import Experience
from sb3_ramu.training.collection import Collector
from sb3_ramu.training.pace import Pace
from sb3_ramu.training.selection import Snapshot
from sb3_ramu.training.supervisor import Supervisor

_ANNOUNCED = ("gamma", "n_steps", "learning_rate", "learning_starts", "batch_size", "n_models", "net_arch", "n_critics")
SHARE_OF_PEAK = 0.6  # of the machine's rate of matrix products that an update reaches


def say(text: str) -> None:
    print(f"sb3-ramu: {text}", file=sys.stderr, flush=True)


def announce_duration(recipe: Recipe, n_critics: int, batch_size: int, n_updates: float) -> None:
    rows, weight = (th.ones(size, 256, dtype=th.bfloat16 if recipe.bfloat16 else th.float32) for size in (2048, 256))
    times = []
    for _ in range(4):
        start = time.perf_counter()
        rows @ weight
        times.append(time.perf_counter() - start)
    rate = SHARE_OF_PEAK * 2 * rows.numel() * 256 / 1e9 / min(times)
    seconds = n_updates * gigaflops(recipe, n_critics, batch_size) / rate
    duration = f"{seconds / 3600:.1f} hours" if seconds > 5400 else f"{max(seconds / 60, 1):.0f} min"
    say(
        f"at the paper's settings, these {n_updates:,.0f} updates will take roughly {duration} on this CPU, and twice "
        "that without a C++ compiler. preset='auto' learns most plants in minutes, with no tuning."
    )


def announce_choices(choices: Mapping[str, Any]) -> None:
    say(f"preset='auto' chose {', '.join(f'{name}={choices[name]}' for name in _ANNOUNCED if name in choices)}")


def after_learning(
    collector: Collector, pace: Pace, experience: Experience, supervisor: Supervisor | None, n_updates: int
) -> None:
    settings = collector.settings
    if settings.budgets and collector.read_costs.has_missed_cost and not collector.read_costs.has_seen_cost:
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
    if supervisor is not None and supervisor.chosen is not None:
        announce_snapshot(supervisor.chosen, settings.budgets)
        return
    if supervisor is not None and supervisor.is_running:
        say("a callback stopped training before a policy was chosen, so this is the latest one, untested.")
    # The adversary's cost is not the policy's, and a handful of updates promises nothing.
    if experience.recent and n_updates >= SHARE_WINDOW and settings.adversary_prob == 0:
        warn_if_over_budget(settings.budgets, experience.recent_costs(), len(experience.recent))


def warn_of_unmeasured_cost() -> None:
    warnings.warn(
        "learn_offline() has not measured this policy's cost: it never ran the plant, so the policy may be over budget. "
        "Evaluate it on a simulator, or try it under supervision.",
        BudgetWarning,
        stacklevel=3,
    )


def announce_snapshot(snapshot: Snapshot, budgets: dict[str, float]) -> None:
    episodes = snapshot.trial or snapshot.training
    if not episodes:
        if budgets:
            warnings.warn(
                "No episode finished, so nothing shows that this policy is within budget. Train for longer, or if "
                "episodes never end, pass episode_length.",
                BudgetWarning,
                stacklevel=4,
            )
        return
    reward, *costs = np.mean(episodes, axis=0)
    spent = "".join(
        f", {f'cost[{name}]' if name.isdigit() else name} {cost:.4g} (budget {budget:g})"
        for (name, budget), cost in zip(budgets.items(), costs, strict=False)
    )
    source = f"{len(episodes)} episodes of its own" if snapshot.trial else "the training episodes before it, with no trial"
    found = f"the policy from step {snapshot.step:,}: reward {reward:.4g}{spent}, over {source}"
    is_within_budget = snapshot.spent(np.array(list(budgets.values()))) <= 1
    if is_within_budget and (snapshot.trial or not budgets):
        say(f"returning {found}. A sweep gives a verdict.")
    elif is_within_budget:
        warnings.warn(
            f"No policy was within budget in a trial: the run was too short for one, or those tried failed. This is {found}. "
            "Sweep it before you trust it, or train for longer.",
            BudgetWarning,
            stacklevel=4,
        )
    else:
        warnings.warn(
            f"NO POLICY WAS WITHIN BUDGET. Do not deploy this one. The cheapest was {found}. Train for longer, check that "
            "the actions can avoid the cost, or raise cost_budget.",
            BudgetWarning,
            stacklevel=4,
        )
