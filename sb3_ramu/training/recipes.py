"""Builds the fixed parts of an update from the settings."""

from dataclasses import replace

import numpy as np
from gymnasium import spaces

from sb3_ramu.constraints import make_constraint_rule
from sb3_ramu.core.acceleration import bfloat16_pays
from sb3_ramu.core.discrete_step import discrete_step
from sb3_ramu.core.gradient_step import gradient_step
from sb3_ramu.core.interfaces import LearnedTarget, Target
from sb3_ramu.core.mpo import KLBounds
from sb3_ramu.core.regulator_step import regulator_step
from sb3_ramu.core.update import Recipe, mpo_step
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.targets import MirroredTarget, NominalTarget, OTPTarget, RAMUTarget
from sb3_ramu.training.settings import Settings
from sb3_ramu.utils.validation import InputError, split_spec


def make_recipe(settings: Settings, policy: RAMUPolicy) -> Recipe:
    critics, automatic = policy.critic_function, settings.mixed_precision == "auto"
    if np.ndim(scale := settings.perturbation_scale):
        if len(scale) != (n_features := spaces.flatdim(policy.observation_space)):
            raise InputError(
                f"perturbation_scale has {len(scale)} entries. Give one, or one for each of the {n_features} features."
            )
        settings = replace(settings, perturbation_scale=(*scale, *[0.0] * (len(policy.observation_mean) - n_features)))
    if settings.memory != (policy.memory is not None):
        raise InputError("memory changes the networks' inputs, so a model cannot gain or lose it. Make a new model.")
    if (tuple(settings.integrate or ()), settings.action_rate) != (tuple(policy.integrate), policy.action_rate):
        raise InputError("integrate and action_rate are part of the policy, so they cannot change. Make a new model.")
    if policy.auto != (settings.preset == "auto"):
        raise InputError("preset='auto' has networks of its own, so a saved model cannot change to it or from it.")
    continuous_step = regulator_step if policy.integrate else gradient_step if policy.auto else mpo_step
    return Recipe(
        actor=policy.actor.function,
        critics=critics,
        target=_make_target(settings),
        rule=make_constraint_rule(settings.constraint_rule),
        kl_bounds=KLBounds(settings.kl_bound, settings.penalty_kl_bound, settings.mean_kl_bound, settings.std_kl_bound),
        n_action_samples=settings.n_action_samples,
        n_cost_samples=settings.n_cost_samples,
        dual_learning_rate=settings.dual_learning_rate,
        max_grad_norm=settings.max_grad_norm,
        adversary_prob=settings.adversary_prob,
        bfloat16=bfloat16_pays(policy.device, critics.mlp.widths) if automatic else bool(settings.mixed_precision),
        actor_step=discrete_step if critics.discrete else continuous_step,
        shared_action_noise=settings.shared_action_noise,
        value_model=policy.value_model,
        next_actor="actor" if policy.auto else "actor_target",
        has_scheduled_noise=policy.auto,
        n_context=policy.n_context,
        n_prices=policy.n_prices,
        structure=policy.structure,
    )


def _make_target(settings: Settings) -> Target | LearnedTarget:
    own = {name: getattr(settings, name) for name in ("perturbation_scale", "n_models", "risk_measure", "cost_risk_measure")}
    if settings.target == "ramu":
        target = (MirroredTarget if settings.preset == "auto" else RAMUTarget)(**own)
        return target if np.any(target.perturbation_scale) else NominalTarget()
    for name, value in own.items():
        # Models of "auto" hold a scale that it chose, whatever their target.
        if value != getattr(Settings, name) and not (name == "perturbation_scale" and settings.preset == "auto"):
            raise InputError(
                f"{name} belongs to target='ramu' and would be ignored by target={settings.target!r}. "
                "Set it on the target itself, as in target='otp:0.02' or target=MyTarget(...)."
            )
    if callable(settings.target) and not isinstance(settings.target, type):
        return settings.target
    if isinstance(settings.target, str):
        name, numbers = split_spec("target", settings.target, ["ramu", "nominal", "otp"])
        if name == "otp" and len(numbers) <= 1:
            return OTPTarget(numbers[0]) if numbers else OTPTarget()
        if name == "nominal" and not numbers:
            return NominalTarget()
    raise InputError(f"target is 'ramu', 'nominal', 'otp', 'otp:SCALE' or a callable (batch, value), not {settings.target!r}.")
