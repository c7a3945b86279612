"""What each preset changes in the paper's settings."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from gymnasium import spaces
from torch import nn

from sb3_ramu.training.settings import Settings

Init = TypeVar("Init", bound=Callable[..., None])

SMALL: dict[str, Any] = {
    **{"learning_rate": 1e-3, "learning_starts": 2000, "batch_size": 128, "tau": 0.02, "gamma": 0.98, "train_freq": 50},
    **{"n_action_samples": 10, "std_kl_bound": 1e-4, "initial_mean_dual": 1, "initial_std_dual": 10},
    "policy_kwargs": {"net_arch": [64, 64], "n_critics": 1, "initial_std": 0.5, "min_value_scale": 1},
}
SMALL_PLANT = 10  # features and actions together
ROLLOUT_STEPS = 50
_MPO_ONLY = ("n_action_samples", "n_cost_samples", "kl_bound", "penalty_kl_bound", "mean_kl_bound", "std_kl_bound")
_MPO_ONLY_TOO = ("initial_mean_dual", "initial_std_dual", "dual_learning_rate")


def remembers_arguments(init: Init) -> Init:
    """Sets `self._given` to the names of the arguments that were passed: they win over a preset, even at their defaults."""
    names = init.__code__.co_varnames[1 : init.__code__.co_argcount]

    @functools.wraps(init)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> None:
        self._given = [*names[: len(args)], *kwargs]
        init(self, *args, **kwargs)

    return wrapper  # type: ignore[return-value]


def choose(
    preset: str, given: Mapping[str, Any], observation_space: spaces.Space, action_space: spaces.Space, n_envs: int
) -> dict[str, Any]:
    """The preset's values for the arguments that were not given. `policy_kwargs` merge key by key."""
    preset = Settings(preset=preset).preset
    values = {"paper": {}, "small": SMALL}.get(preset)
    if values is None:
        values = _auto(given, spaces.flatdim(observation_space) + spaces.flatdim(action_space), n_envs)
        if (unused := [name for name in (*_MPO_ONLY, *_MPO_ONLY_TOO) if name in given]) and not given.get("adversary_prob"):
            warnings.warn(
                f"preset='auto' takes no MPO steps of the paper's kind, so it ignores {', '.join(unused)}.", stacklevel=4
            )
    networks = values.get("policy_kwargs", {}) | (given.get("policy_kwargs") or {})
    return {name: value for name, value in values.items() if name not in given} | {"policy_kwargs": networks}


def _auto(given: Mapping[str, Any], size: int, n_envs: int) -> dict[str, Any]:
    is_small, frequency = size <= SMALL_PLANT, given.get("train_freq", max(ROLLOUT_STEPS // n_envs, 1))
    rollout = frequency * n_envs if isinstance(frequency, int) else 0
    return {
        "learning_rate": 2e-3 if is_small else 1e-3,
        "learning_starts": 1000 if is_small else 3000,
        "train_freq": frequency,
        "gradient_steps": -1 if is_small or rollout < 2 else rollout // 2,
        **{"batch_size": 128, "tau": 0.02, "constraint_rule": "measured", "n_action_samples": 10, "max_grad_norm": 1e3},
        **({"n_models": 2} if given.get("target", "ramu") == "ramu" else {}),
        "shared_action_noise": True,
        **for_episodes_of(200),
        "policy_kwargs": {
            **{"net_arch": [64 if is_small else 128] * 2, "n_critics": 2},
            **{"initial_std": 0.6, "activation_fn": nn.ReLU, "auto": True},
        },
    }


def for_episodes_of(length: int) -> dict[str, Any]:
    """What "auto" takes from the length of episodes, as soon as it knows it."""
    return {"gamma": round(min(max(1 - 5 / length, 0.95), 0.99), 3), "n_steps": min(math.ceil(length / 400), 3)}
