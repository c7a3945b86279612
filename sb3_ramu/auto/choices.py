"""The settings that `auto` works out from the plant's size, its episodes and the length of the run."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from gymnasium import spaces
from torch import nn

from sb3_ramu.common.training.settings import Settings
from sb3_ramu.plant.uncertainty.ranges import check_uncertainty
from sb3_ramu.risk import make_risk_measure
from sb3_ramu.targets import least_models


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


SMALL = Size(
    width=64,
    n_critics=1,
    learning_rate=2e-3,
    n_updates=30_000,
    most_updates_per_step=1.0,
    n_steps=6,
    noise=(0.4, 0.02),
    noise_correlation=0.8,
    target_noise=0.05,
    move_charge=0.1,
    validation_share=0.25,
)
LARGE = Size(
    width=128,
    n_critics=2,
    learning_rate=1e-3,
    n_updates=60_000,
    most_updates_per_step=0.5,
    n_steps=2,
    noise=(0.6, 0.2),
    noise_correlation=0.0,
    target_noise=0.15,
    move_charge=0.02,
    validation_share=0.15,
)
LARGEST_SMALL = 30  # features times actions
ROLLOUT_UPDATES = 50
LEAST_HORIZON = 20  # steps
HORIZON = 100  # time scales
SCALE_BESIDE_RANGE = 0.025  # RAMU's ε, which then covers only what the user did not state
# Settings that only MPO uses. The first are in `given` only if the user passed them.
_OPEN_MPO_SETTINGS = (
    "n_action_samples",
    "mean_kl_bound",
    "std_kl_bound",
    "initial_mean_dual",
    "initial_std_dual",
)
_FIXED_MPO_SETTINGS = ("n_cost_samples", "kl_bound", "penalty_kl_bound", "dual_learning_rate")


def size_of(observations: spaces.Space, actions: spaces.Space) -> Size:
    if spaces.flatdim(observations) * spaces.flatdim(actions) <= LARGEST_SMALL:
        return SMALL
    return LARGE


def for_spaces(
    given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space
) -> dict[str, Any]:
    unused = [name for name in _OPEN_MPO_SETTINGS if name in given]
    unused += [name for name in _FIXED_MPO_SETTINGS if given[name] != getattr(Settings, name)]
    if unused and not given["adversary_prob"]:
        warnings.warn(
            f"preset='auto' takes no MPO steps of the paper's kind, so it ignores {', '.join(unused)}.",
            stacklevel=5,
        )
    size = size_of(observations, actions)
    uncertainty = check_uncertainty("uncertainty", given.get("uncertainty")) or {}
    values = {
        "learning_rate": size.learning_rate,
        "batch_size": 128,
        "tau": 0.02,
        "max_grad_norm": 1e3,  # its gradients are normalised already
        "constraint_rule": "measured",
        "n_action_samples": 10,  # for an adversary
        "shared_action_noise": True,
        "policy_kwargs": {
            "net_arch": [size.width] * 2,
            "n_critics": size.n_critics,
            "initial_std": 0.6,
            "activation_fn": nn.ReLU,
            "auto": True,
            "n_context": len(uncertainty),
        },
    }
    if given["target"] == "ramu":
        risks = [
            make_risk_measure(given[name])
            for name in ("risk_measure", "cost_risk_measure")
            if name in given
        ]
        values["n_models"] = max([2, *map(least_models, risks)])
    if uncertainty:
        values["perturbation_scale"] = SCALE_BESIDE_RANGE
    return (
        values
        | for_run(size, n_envs=1, n_steps=None, train_freq=None)
        | for_episodes(size, length=200)
    )


def for_run(size: Size, n_envs: int, n_steps: int | None, train_freq: Any) -> dict[str, Any]:
    """More envs are for more steps, and not for more updates. Each step of them all still gets its share of one.

    :param n_steps: The run's, if it has a known end.
    :param train_freq: The user's, if they gave one.
    """
    most = size.most_updates_per_step
    wanted = size.n_updates / (1 - size.validation_share) / (n_steps or 1)
    updates_per_step = min(max(wanted, most / n_envs), most)
    if train_freq is None:
        frequency = max(round(ROLLOUT_UPDATES / updates_per_step / n_envs), 1)
    else:
        frequency = train_freq.frequency
    is_in_steps = train_freq is None or train_freq.unit.value == "step"
    gradient_steps = -1
    if updates_per_step < 1 and is_in_steps:
        gradient_steps = max(round(updates_per_step * frequency * n_envs), 1)
    warm_up = 1000 * size.width // SMALL.width
    if n_steps:
        warm_up = min(max(warm_up, n_steps // 40), max(n_steps // 5, 100))
    return {"train_freq": frequency, "gradient_steps": gradient_steps, "learning_starts": warm_up}


def for_episodes(
    size: Size, length: int, time_scale: int = 1, steps_to_end: float = 0
) -> dict[str, Any]:
    """It looks ahead for a fifth of an episode. To see an end, it looks twice as far as the untrained policy took to one."""
    usual_horizon = min(length / 5, HORIZON * time_scale)
    horizon_to_end = min(2 * steps_to_end, length, 2 * HORIZON)
    horizon = max(usual_horizon, horizon_to_end, LEAST_HORIZON)
    return {
        "gamma": round(1 - 1 / horizon, 4),
        "n_steps": max(min(size.n_steps, length // 10), time_scale),
    }
