"""Checks RAMUSafe's arguments and spaces, and builds the parts of the update that they describe."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.type_aliases import TrainFreq
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ramu.acceleration import bfloat16_pays
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.constraints import make_constraint_rule
from sb3_ramu.costs import named_budgets
from sb3_ramu.mpo import KLBounds
from sb3_ramu.observations import check_observation_space
from sb3_ramu.policies import POLICY_KWARGS, RAMUPolicy
from sb3_ramu.targets import LearnedTarget, NominalTarget, OTPTarget, RAMUTarget, Target
from sb3_ramu.update import Recipe
from sb3_ramu.validation import InputError, check_integer, check_names, check_number, split_spec

_NUMBERS = {
    "tau": "(0, 1]",
    "gamma": "[0, 1)",
    "adversary_prob": "[0, 1)",
    "kl_bound": "(0, inf)",
    "penalty_kl_bound": "(0, inf)",
    "mean_kl_bound": "(0, inf)",
    "std_kl_bound": "(0, inf)",
    "initial_mean_dual": "(0, inf)",
    "initial_std_dual": "(0, inf)",
    "dual_learning_rate": "[0, inf)",
    "max_grad_norm": "(0, inf)",
    "budget_calibration": "(0, 1]",
}
_INTEGERS: dict[str, tuple[int, float]] = {
    "buffer_size": (1, np.inf),
    "learning_starts": (0, np.inf),
    "batch_size": (1, 1_000_000),
    "gradient_steps": (-1, np.inf),
    "n_action_samples": (2, 10_000),
    "n_cost_samples": (1, 10_000),
    "adversary_interval": (1, np.inf),
    "episode_length": (1, np.inf),
    "_stats_window_size": (1, np.inf),
    "seed": (0, 2**32 - 1),
}
_OPTIONAL = {"budget_calibration", "n_cost_samples", "episode_length", "seed"}
_RAMU_DEFAULTS = {"perturbation_scale": 0.10, "n_models": 5, "risk_measure": "wang:0.75", "cost_risk_measure": None}
_RECIPE_ARGUMENTS = (
    *_RAMU_DEFAULTS,
    *("target", "constraint_rule", "n_action_samples", "n_cost_samples", "adversary_prob", "mixed_precision"),
    *("kl_bound", "penalty_kl_bound", "mean_kl_bound", "std_kl_bound", "dual_learning_rate", "max_grad_norm"),
)


def check_arguments(model: Any) -> None:
    """Refuse what is out of range or unsupported, and store whole numbers such as 1e6 as ints."""
    for name in (*_NUMBERS, *_INTEGERS):
        value, label = getattr(model, name), name.lstrip("_")
        if value is not None or name not in _OPTIONAL:
            in_range = check_number(label, value, _NUMBERS[name]) if name in _NUMBERS else None
            setattr(model, name, check_integer(label, value, *_INTEGERS[name]) if in_range is None else in_range)
    rate = model.learning_rate
    check_number("learning_rate", rate(1.0) if callable(rate) else rate, "[0, inf)")
    _check_train_freq(model)
    for name in ("compile", "mixed_precision"):
        if not (isinstance(getattr(model, name), bool) or getattr(model, name) == "auto"):
            raise InputError(f"{name} must be True, False or 'auto', not {getattr(model, name)!r}.")
    if model.policy_class is RAMUPolicy:
        check_names("key in policy_kwargs", model.policy_kwargs, POLICY_KWARGS)
    elif not issubclass(model.policy_class, RAMUPolicy):
        raise InputError(f"policy must be 'MlpPolicy', 'MultiInputPolicy' or a RAMUPolicy class, not {model.policy_class}.")
    if not named_budgets(model.cost_budget) and (model.adversary_prob > 0 or model.budget_calibration is not None):
        raise InputError("adversary_prob and budget_calibration act on costs, so they need a cost_budget.")
    _check_sb3_features(model)


def _check_train_freq(model: Any) -> None:
    if not isinstance(model.train_freq, TrainFreq):
        count, unit = model.train_freq if isinstance(model.train_freq, tuple | list) else (model.train_freq, "step")
        check_names("train_freq unit", [unit], ["step", "episode"])
        if unit == "episode" and model.n_envs > 1:
            raise InputError("train_freq in episodes needs a single environment. Give it in steps.")
        model.train_freq = (check_integer("train_freq", count), unit)


def _check_sb3_features(model: Any) -> None:
    if model.use_sde:
        raise InputError("use_sde is not supported: MPO needs a Gaussian policy with state-wise noise. Leave it False.")
    if model.n_steps != 1:
        raise InputError("n_steps must be 1: RAMU perturbs single transitions, so a multi-step return would not be robust.")
    if model.optimize_memory_usage:
        raise InputError(
            "optimize_memory_usage is not supported: it loses the last observation at a time limit. Leave it False."
        )
    buffer_class = model.replay_buffer_class
    if buffer_class is not None and not (isinstance(buffer_class, type) and issubclass(buffer_class, CostReplayBuffer)):
        raise InputError(
            f"replay_buffer_class must be a subclass of sb3_ramu.buffers.CostReplayBuffer, not {buffer_class}: "
            "other buffers, HER's among them, do not keep costs."
        )


def check_env(env: VecEnv) -> None:
    check_observation_space(env.observation_space)
    space = env.action_space
    if not isinstance(space, spaces.Box) or not np.issubdtype(space.dtype, np.floating):
        raise InputError(f"RAMUSafe has a Gaussian policy, so it needs continuous actions (a float Box), not {space}.")
    if not space.is_bounded():
        raise InputError(f"Actions must have finite bounds, but the space is {space}. Give it the actuators' limits.")
    if unwrap_vec_normalize(env) is not None:
        raise InputError(
            "Remove VecNormalize (in RL Zoo, `normalize`): RAMUSafe standardises observations and scales values "
            "itself, and saves those statistics in the model."
        )


def recipe_arguments(model: Any) -> list[Any]:
    """The arguments that `make_recipe` depends on."""
    return [getattr(model, name) for name in _RECIPE_ARGUMENTS]


def make_recipe(model: Any) -> Recipe:
    critics = model.policy.critic_function
    automatic = model.mixed_precision == "auto"
    return Recipe(
        actor=model.policy.actor.function,
        critics=critics,
        target=_make_target(model),
        rule=make_constraint_rule(model.constraint_rule),
        kl_bounds=KLBounds(model.kl_bound, model.penalty_kl_bound, model.mean_kl_bound, model.std_kl_bound),
        n_action_samples=model.n_action_samples,
        n_cost_samples=model.n_cost_samples,
        dual_learning_rate=model.dual_learning_rate,
        max_grad_norm=model.max_grad_norm,
        adversary_prob=model.adversary_prob,
        bfloat16=bfloat16_pays(model.device, critics.mlp.widths) if automatic else model.mixed_precision,
    )


def _make_target(model: Any) -> Target | LearnedTarget:
    settings = {name: getattr(model, name) for name in _RAMU_DEFAULTS}
    if model.target == "ramu":
        target = RAMUTarget(**settings)
        return target if target.perturbation_scale > 0 else NominalTarget()
    for name, value in settings.items():
        if value != _RAMU_DEFAULTS[name]:
            raise InputError(
                f"{name} belongs to target='ramu' and would be ignored by target={model.target!r}. "
                "Set it on the target itself, as in target='otp:0.02' or target=MyTarget(...)."
            )
    if callable(model.target) and not isinstance(model.target, type):
        return model.target
    if isinstance(model.target, str):
        name, numbers = split_spec("target", model.target, ["ramu", "nominal", "otp"])
        if name == "otp" and len(numbers) <= 1:
            return OTPTarget(numbers[0]) if numbers else OTPTarget()
        if name == "nominal" and not numbers:
            return NominalTarget()
    raise InputError(f"target is 'ramu', 'nominal', 'otp', 'otp:SCALE' or a callable (batch, value), not {model.target!r}.")
