"""Builds the fixed parts of an update from the settings."""

from sb3_ramu.constraints import make_constraint_rule
from sb3_ramu.core.acceleration import bfloat16_pays
from sb3_ramu.core.interfaces import LearnedTarget, Target
from sb3_ramu.core.mpo import KLBounds
from sb3_ramu.core.update import Recipe
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.targets import NominalTarget, OTPTarget, RAMUTarget
from sb3_ramu.training.settings import Settings
from sb3_ramu.utils.validation import InputError, split_spec


def make_recipe(settings: Settings, policy: RAMUPolicy) -> Recipe:
    critics, automatic = policy.critic_function, settings.mixed_precision == "auto"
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
    )


def _make_target(settings: Settings) -> Target | LearnedTarget:
    own = {name: getattr(settings, name) for name in ("perturbation_scale", "n_models", "risk_measure", "cost_risk_measure")}
    if settings.target == "ramu":
        target = RAMUTarget(**own)
        return target if target.perturbation_scale > 0 else NominalTarget()
    for name, value in own.items():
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
            return OTPTarget(numbers[0]) if numbers else OTPTarget()
        if name == "nominal" and not numbers:
            return NominalTarget()
    raise InputError(f"target is 'ramu', 'nominal', 'otp', 'otp:SCALE' or a callable (batch, value), not {settings.target!r}.")
