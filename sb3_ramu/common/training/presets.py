"""The settings of each preset, as changes to the paper's. Those of "auto" are in `auto.choices`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

SMALL: dict[str, Any] = {
    "learning_rate": 1e-3,
    "learning_starts": 2000,
    "batch_size": 128,
    "tau": 0.02,
    "gamma": 0.98,
    "train_freq": 50,
    "n_action_samples": 10,
    "std_kl_bound": 1e-4,
    "initial_mean_dual": 1,
    "initial_std_dual": 10,
    "policy_kwargs": {
        "net_arch": [64, 64],
        "n_critics": 1,
        "initial_std": 0.5,
        "min_value_scale": 1,
    },
}

# The default. Its networks are narrow and quick to follow, since they get a quarter of the paper's updates.
CPU: dict[str, Any] = {
    "learning_rate": 1e-3,
    "batch_size": 128,
    "tau": 0.02,
    "n_action_samples": 10,
    "mean_kl_bound": 0.05,
    "std_kl_bound": 1e-4,
    "initial_mean_dual": 1,
    "initial_std_dual": 10,
    "policy_kwargs": {"net_arch": [128, 128], "n_critics": 1, "initial_std": 0.5},
}
CPU_UPDATES = 250_000  # that a run aims at
LEAST_UPDATES_PER_STEP = 0.25
ROLLOUT_UPDATES = 50
MOST_WARM_UP = 5000
MOST_RETURN_STEPS = 5
RETURNS_PER_EPISODE = 40  # at least


class Outlook(NamedTuple):
    """What is known of a run, for the settings that follow it.

    :param total_steps: None until `learn()` is called.
    :param stated_length: Of an episode: the user's `episode_length`, or the env's time limit.
    :param episode_length: That, or else the longest recent episode, if there is one.
    """

    n_envs: int = 1
    total_steps: int | None = None
    stated_length: int | None = None
    episode_length: int | None = None


def cpu_run_settings(outlook: Outlook, kept: Mapping[str, Any]) -> dict[str, Any]:
    """:param kept: The user's own settings."""
    total_steps = outlook.total_steps or 10**6
    settings = {
        "learning_starts": min(max(total_steps // 10, 100), MOST_WARM_UP),
        # A critic's errors add up once for each return in its horizon, so longer returns make it both quicker and truer.
        "n_steps": min(
            max((outlook.episode_length or 0) // RETURNS_PER_EPISODE, 1), MOST_RETURN_STEPS
        ),
    }
    # The other is then SB3's usual, or one update for each step.
    if "train_freq" in kept or "gradient_steps" in kept:
        return settings | {"train_freq": 1, "gradient_steps": -1}
    updates_per_step = min(max(CPU_UPDATES / total_steps, LEAST_UPDATES_PER_STEP), 1)
    train_freq = max(round(ROLLOUT_UPDATES / updates_per_step / outlook.n_envs), 1)
    return settings | {
        "train_freq": train_freq,
        "gradient_steps": max(round(updates_per_step * train_freq * outlook.n_envs), 1),
    }
