"""The settings that `auto` works out from the plant's size, its episodes and the length of the run."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from gymnasium import spaces
from torch import nn

from sb3_ramu.training.settings import Settings


class Size(NamedTuple):
    """All that differs between a small plant and a large one. Actions run from -1 to 1."""

    width: int  # of the two hidden layers
    n_critics: int
    learning_rate: float  # of the critics. The actor's is half
    n_updates: int  # that a run aims at, if it has several envs
    most_updates_per_step: float
    n_steps: int  # summed in a return
    noise: tuple[float, float]  # the most and the least that an episode explores with
    noise_correlation: float  # from one step to the next. A plant averages white noise away
    target_noise: float  # on the actions at which the update reads the critics
    move_charge: float  # on the action's change per step, against a typical slope of the objective
    validation_share: float  # of the run's steps


SMALL = Size(64, 1, 2e-3, 30_000, 1.0, 6, (0.4, 0.02), 0.8, 0.05, 0.1, 0.25)
LARGE = Size(128, 2, 1e-3, 60_000, 0.5, 2, (0.6, 0.2), 0.0, 0.15, 0.02, 0.15)
LARGEST_SMALL = 30  # features times actions
ROLLOUT_UPDATES, HORIZON = 50, 100
SCALE_BESIDE_RANGE = 0.025  # RAMU's ε, which then covers only what the user did not state
_MPO_ONLY = ["n_action_samples", "n_cost_samples", "kl_bound", "penalty_kl_bound", "mean_kl_bound", "std_kl_bound"]
_MPO_ONLY += ["initial_mean_dual", "initial_std_dual", "dual_learning_rate"]


def size_of(observations: spaces.Space, actions: spaces.Space) -> Size:
    return SMALL if spaces.flatdim(observations) * spaces.flatdim(actions) <= LARGEST_SMALL else LARGE


def for_spaces(given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space) -> dict[str, Any]:
    if (unused := [name for name in _MPO_ONLY if name in given]) and not given.get("adversary_prob"):
        warnings.warn(
            f"preset='auto' takes no MPO steps of the paper's kind, so it ignores {', '.join(unused)}.", stacklevel=6
        )
    size, stated = size_of(observations, actions), Settings(preset="auto", uncertainty=given.get("uncertainty")).uncertainty
    networks = {
        "net_arch": [size.width] * 2,
        "n_critics": size.n_critics,
        "initial_std": 0.6,
        "activation_fn": nn.ReLU,
        "auto": True,
    }
    return {
        **{"learning_rate": size.learning_rate, "batch_size": 128, "tau": 0.02, "max_grad_norm": 1e3},
        **{"constraint_rule": "measured", "n_action_samples": 10, "shared_action_noise": True},
        **({"n_models": 2} if given.get("target", "ramu") == "ramu" else {}),
        **({"perturbation_scale": SCALE_BESIDE_RANGE} if stated else {}),
        **for_run(size, 1, None, None),
        **for_episodes(size, 200),
        "policy_kwargs": networks | {"n_context": len(stated or ())},
    }


def for_run(size: Size, n_envs: int, n_steps: int | None, train_freq: Any) -> dict[str, Any]:
    """More envs are for more steps, and not for more updates. Each step of them all still gets its share of one.

    :param n_steps: The run's, if it has a known end.
    :param train_freq: The user's, if they gave one.
    """
    most = size.most_updates_per_step
    per_step = min(max(size.n_updates / (1 - size.validation_share) / (n_steps or 1), most / n_envs), most)
    count = max(round(ROLLOUT_UPDATES / per_step / n_envs), 1) if train_freq is None else train_freq.frequency
    is_in_steps = train_freq is None or train_freq.unit.value == "step"
    warm_up = max(1000 * size.width // SMALL.width, (n_steps or 0) // 40)
    return {
        "train_freq": count,
        "gradient_steps": max(round(per_step * count * n_envs), 1) if per_step < 1 and is_in_steps else -1,
        "learning_starts": min(warm_up, max(n_steps // 5, 100)) if n_steps else warm_up,
    }


def for_episodes(size: Size, length: int, time_scale: int = 1, steps_to_end: float = 0) -> dict[str, Any]:
    """It looks ahead for a fifth of an episode. To see an end, it looks twice as far as the untrained policy took to one."""
    horizon = max(min(length / 5, HORIZON * time_scale), min(2 * steps_to_end, length, 2 * HORIZON), 20)
    return {"gamma": round(1 - 1 / horizon, 4), "n_steps": max(min(size.n_steps, length // 10), time_scale)}
