"""What `learn()` tells its user: how long it will take, and what to beware of."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch as th

from sb3_ramu.budget import BudgetWarning
from sb3_ramu.core.acceleration import gigaflops
from sb3_ramu.core.update import Recipe
from sb3_ramu.data.costs import CostReader
from sb3_ramu.training.pace import Pace
from sb3_ramu.training.settings import Settings

SHARE_OF_PEAK = 0.6  # of the machine's rate of matrix products that an update reaches
LOST_SHARE = 0.1  # of a copy's reward


_is_silenced = ContextVar("is_silenced", default=False)


def say(text: str, always: bool = False) -> None:
    if always or not _is_silenced.get():
        print(f"sb3-ramu: {text}", file=sys.stderr, flush=True)


@contextmanager
def silenced() -> Iterator[None]:
    """For a caller that trains as one of its stages, and says the rest itself."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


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


def announce_settings(settings: Settings, net_arch: object) -> None:
    names = ("gamma", "n_steps", "learning_rate", "learning_starts", "batch_size")
    values = ", ".join(f"{name}={getattr(settings, name)}" for name in names if not callable(getattr(settings, name)))
    say(f"preset={settings.preset!r} trains with {values}, net_arch={net_arch}")


def advise_memory() -> None:
    warnings.warn(
        "The past predicts this plant clearly better than the present observation does, as with dead time or too few "
        "sensors. Pass memory=True, so that the policy sees a summary of the past.",
        stacklevel=2,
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


def warn_of_unmeasured_cost() -> None:
    warnings.warn(
        "learn_offline() has not measured this policy's cost: it never ran the plant, so the policy may be over budget. "
        "Evaluate it on a simulator, or try it under supervision.",
        BudgetWarning,
        stacklevel=3,
    )


def compare_with_copy(reward: float, copy_rewards: list[float]) -> None:
    """:param copy_rewards: Of a warm start's first episodes, in which the policy was still a copy of the log's controller."""
    if copy_rewards and reward < (copy := np.mean(copy_rewards)) - max(np.std(copy_rewards), LOST_SHARE * abs(copy)):
        warnings.warn(
            f"Training made the policy worse: it earns {reward:.4g}, and its copy of the log's controller earned {copy:.4g}. "
            "Keep that controller, or pass it to design() as the baseline, which keeps only what is shown to be better.",
            BudgetWarning,
            stacklevel=4,
        )
