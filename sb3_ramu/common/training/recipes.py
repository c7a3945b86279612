"""Chooses the update, and builds its fixed parts, from the settings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu import update
from sb3_ramu.auto import update as auto_update
from sb3_ramu.auto.regulator_update import update_regulator
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.optimization import State, Step
from sb3_ramu.common.training.compilation import bfloat16_pays
from sb3_ramu.common.training.discrete import update_discrete
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.common.utils.validation import InputError, split_spec
from sb3_ramu.constraints import make_constraint_rule
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.targets import NominalTarget, OTPTarget, RAMUTarget
from sb3_ramu.update import KLBounds, Recipe

Update = Callable[[Recipe, State, Batch], Step]
_OF_RAMU = ("perturbation_scale", "n_models", "risk_measure", "cost_risk_measure")


def update_of(policy: RAMUPolicy) -> Update:
    if not policy.auto:
        return update_discrete if policy.actions.is_discrete else update.update
    if policy.integrate:
        return update_regulator
    if policy.actions.is_discrete:
        return auto_update.update_discrete
    return auto_update.update_continuous


def make_recipe(settings: Settings, policy: RAMUPolicy) -> Recipe:
    _check_fits_policy(settings, policy)
    agent = policy.agent
    bfloat16 = settings.mixed_precision
    if bfloat16 == "auto":
        bfloat16 = bfloat16_pays(policy.device, agent.critics.mlp.widths)
    is_priced = settings.constraint_rule == "measured"
    return Recipe(
        agent=replace(agent, bfloat16=bool(bfloat16)),
        target=_make_target(_with_scale_for_memory(settings, policy)),
        rule=auto_update.PricedCost()
        if is_priced
        else make_constraint_rule(settings.constraint_rule),
        kl_bounds=KLBounds(
            values=settings.kl_bound,
            penalty=settings.penalty_kl_bound,
            mean=settings.mean_kl_bound,
            std=settings.std_kl_bound,
        ),
        n_action_samples=settings.n_action_samples,
        n_cost_samples=settings.n_cost_samples,
        dual_learning_rate=settings.dual_learning_rate,
        max_grad_norm=settings.max_grad_norm,
        adversary_prob=settings.adversary_prob,
        shared_action_noise=settings.shared_action_noise,
    )


def _check_fits_policy(settings: Settings, policy: RAMUPolicy) -> None:
    if settings.memory != (policy.memory is not None):
        raise InputError(
            "memory changes the networks' inputs, so a model cannot gain or lose it. Make a new model."
        )
    if (tuple(settings.integrate or ()), settings.action_rate) != (
        tuple(policy.integrate),
        policy.action_rate,
    ):
        raise InputError(
            "integrate and action_rate are part of the policy, so they cannot change. Make a new model."
        )
    if policy.auto != (settings.preset == "auto"):
        raise InputError(
            "preset='auto' has networks of its own, so a saved model cannot change to it or from it."
        )
    if settings.adversary_prob and policy.agent.extractors:
        raise InputError(
            "The adversary has no features extractor. Leave out adversary_prob, or features_extractor_class."
        )


def _with_scale_for_memory(settings: Settings, policy: RAMUPolicy) -> Settings:
    """A scale for each feature gets zeros for the memory."""
    scale = settings.perturbation_scale
    if not np.ndim(scale):
        return settings
    n_features = spaces.flatdim(policy.observation_space)
    if len(scale) != n_features:
        raise InputError(
            f"perturbation_scale has {len(scale)} entries. Give one, or one for each of the {n_features} features."
        )
    return replace(settings, perturbation_scale=(*scale, *[0.0] * (policy.n_inputs - n_features)))


def _make_target(settings: Settings) -> Any:
    options = {name: getattr(settings, name) for name in _OF_RAMU}
    if settings.target == "ramu":
        kind = auto_update.MirroredTarget if settings.preset == "auto" else RAMUTarget
        target = kind(**options)
        return target if np.any(target.perturbation_scale) else NominalTarget()
    if settings.preset == "auto":  # it chooses a scale, whatever the target
        del options["perturbation_scale"]
    for name, value in options.items():
        if value != getattr(Settings, name):
            raise InputError(
                f"{name} belongs to target='ramu' and would be ignored by target={settings.target!r}. "
                "Set it on the target itself, as in target='otp:0.02' or target=MyTarget(...)."
            )
    if callable(settings.target) and not isinstance(settings.target, type):
        return settings.target
    if isinstance(settings.target, str):
        name, numbers = split_spec("target", settings.target, ["ramu", "nominal", "otp"])
        if name == "otp" and len(numbers) <= 1:
            return OTPTarget(*numbers[:1])  # type: ignore[arg-type]
        if name == "nominal" and not numbers:
            return NominalTarget()
    raise InputError(
        f"target is 'ramu', 'nominal', 'otp', 'otp:SCALE' or a callable (batch, value), not {settings.target!r}."
    )
