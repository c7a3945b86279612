"""The settings that `auto` works out from the plant's size, its episodes and its speed."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from torch import nn

from sb3_ramu.auto import constants
from sb3_ramu.training.settings import Settings

ROLLOUT_STEPS, SUMMED_STEPS, MOST_STEPS = 50, 3, 20
_MPO_ONLY = ("n_action_samples", "n_cost_samples", "kl_bound", "penalty_kl_bound", "mean_kl_bound", "std_kl_bound")
_MPO_ONLY += ("initial_mean_dual", "initial_std_dual", "dual_learning_rate")  # type: ignore[assignment]


def capacity(observations: spaces.Space, actions: spaces.Space) -> int:
    """How many units of 64 the networks are wide: one for every ten features and actions, up to two."""
    return min(math.ceil((spaces.flatdim(observations) + spaces.flatdim(actions)) / 10), 2)


def patience(observations: spaces.Space, n_actions: int) -> float:
    """From 0 to 1: how much longer the multiplier rests, and how much more is explored meanwhile."""
    return min(spaces.flatdim(observations) * n_actions / constants.MOST_PATIENT_SIZE, 1)


def secant_weight(patience: float) -> float:
    """Among many actions, one replayed action says little of the way to go, and only holds the actor to its old habits."""
    return min(2 * (1 - patience), 1)


def many_actuators(patience: float) -> float:
    """From 0 to 1, how far a plant counts as one with many. It rises as the secant fades out."""
    return 1 - secant_weight(patience)


def smoothing_share(patience: float) -> float:
    few, many = constants.SMOOTHING_SHARES
    return few + (many - few) * many_actuators(patience)


def for_spaces(given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space) -> dict[str, Any]:
    if (unused := [name for name in _MPO_ONLY if name in given]) and not given.get("adversary_prob"):
        warnings.warn(
            f"preset='auto' takes no MPO steps of the paper's kind, so it ignores {', '.join(unused)}.", stacklevel=6
        )
    units, stated = capacity(observations, actions), Settings(preset="auto", uncertainty=given.get("uncertainty")).uncertainty
    networks = {"net_arch": [64 * units] * 2, "n_critics": 2, "initial_std": 0.6, "activation_fn": nn.ReLU, "auto": True}
    return {
        **{"learning_rate": 2e-3 / units, "learning_starts": 1000 * units, "train_freq": ROLLOUT_STEPS, "gradient_steps": -1},
        **{"batch_size": 128, "tau": 0.02, "constraint_rule": "measured", "n_action_samples": 10, "max_grad_norm": 1e3},
        **({"n_models": 2} if given.get("target", "ramu") == "ramu" else {}),
        **({"perturbation_scale": constants.SCALE_BESIDE_RANGE} if stated else {}),
        "shared_action_noise": True,
        **for_episodes_of(200),
        "policy_kwargs": networks | ({"n_context": len(stated)} if stated else {}),
    }


def for_envs(settings: Settings, n_envs: int, units: int) -> dict[str, Any]:
    """Wider networks get fewer updates per step, however many envs there are."""
    count, unit = settings.train_freq
    rollout = count * n_envs if unit.value == "step" else 0
    return {
        "train_freq": max(ROLLOUT_STEPS // n_envs, 1),
        "gradient_steps": -1 if units == 1 or rollout < 2 else rollout // units,
    }


def most_summed_steps(patience: float, steps_to_move: float) -> int:
    """A return takes in the noise of its later actions. Among many, that pays only where one step shows little."""
    return round(max(min(steps_to_move, SUMMED_STEPS), SUMMED_STEPS * secant_weight(patience), 1))


def for_episodes_of(
    length: int, time_scale: int = 1, hides_state: bool = False, most_summed: int = SUMMED_STEPS
) -> dict[str, Any]:
    """It looks ahead for a fifth of an episode: at least 20 steps, and at most 100 times the plant's time scale.

    A hidden state, as behind dead time, blurs the value of the next observation, so a target then sums more of what followed.
    """
    horizon = min(max(length / 5, 20), 100 * time_scale)
    n_steps = max(min(math.ceil(length / 400), most_summed), time_scale, min(round(horizon / 3), MOST_STEPS) * hides_state)
    return {"gamma": round(1 - 1 / horizon, 4), "n_steps": n_steps}
