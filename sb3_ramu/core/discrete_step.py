"""MPO's steps for discrete actions. The E-step is exact: it weighs every action."""

import torch as th
from torch.nn import functional as F

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.mpo import tempered_weights
from sb3_ramu.core.networks import CategoricalActor
from sb3_ramu.core.optimization import State, adam, gradients
from sb3_ramu.core.update import (
    Metrics,
    Recipe,
    actor_parameters,
    all_heads,
    apply_rule,
    critic_states,
    descend,
    distribution,
    normalize,
    split_notes,
)

UNIFORM_SHARE = 0.02  # of the E-step's prior, so that an action which the policy has dropped can come back
ENTROPY_PER_NOISE = 1.6  # under "auto": the share of the most entropy that is kept, per unit of its noise schedule


def discrete_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    states = normalize(state, batch.observations)
    values, policy = every_value(recipe, state, states), _logs(recipe, state, "actor_target", states).exp()
    objective, rule_changes, rule_metrics = apply_rule(recipe, state, lambda heads: values[heads], None, policy.T)
    changes, metrics = _improve(recipe, state, "actor", states, policy, objective)
    return rule_changes | changes, rule_metrics | metrics


def update_discrete_adversary(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    state, batch = split_notes(recipe, state, batch)
    states = normalize(state, batch.observations)
    costs = (every_value(recipe, state, states) / state["value_scales"][:, None, None])[1:].sum(0)
    policy = _logs(recipe, state, "adversary_target", states).exp()
    changes, metrics = _improve(recipe, state, "adversary", states, policy, costs)
    return changes, {"adversary_loss": metrics["actor_loss"]}


def every_value(recipe: Recipe, state: State, states: th.Tensor) -> th.Tensor:
    """Target values shaped (heads, actions, batch)."""
    outputs = recipe.critics.of_every_action(state["critics_target"], critic_states(state, states))
    return recipe.value_model.values(state, outputs, all_heads(state)).mT


def _logs(recipe: Recipe, state: State, name: str, states: th.Tensor) -> th.Tensor:
    prices = state.get("prices") if name.startswith("actor") else None
    return distribution(recipe, state, name, states, prices, forbidden=state.get("forbidden"))


def _e_step(
    recipe: Recipe, state: State, policy: th.Tensor, objective: th.Tensor, allowed: th.Tensor
) -> tuple[th.Tensor, th.Tensor]:
    """For one group. The paper's steps stay near the policy. Those of "auto" go from uniform to the scheduled entropy."""
    counts = allowed.sum(1, keepdim=True)
    if recipe.has_scheduled_noise:
        share = (1 - ENTROPY_PER_NOISE * state["noise"]).clamp(min=0.1)
        bound, prior = (counts.log().mean() * share).clamp(min=1e-6).reshape(1), allowed / counts
    else:
        bound, prior = (
            policy.new_tensor([recipe.kl_bounds.values]),
            (1 - UNIFORM_SHARE) * policy + UNIFORM_SHARE * allowed / counts,
        )
    # No data says what a forbidden action is worth, so its value must not set the scale.
    objective = th.where(allowed > 0, objective, (objective * allowed).sum(1, keepdim=True) / counts)
    (weights,), (temperature,) = tempered_weights(objective.T[None], bound, prior.T)
    return weights.T, temperature


def _improve(
    recipe: Recipe, state: State, name: str, states: th.Tensor, policy: th.Tensor, objective: th.Tensor
) -> tuple[State, Metrics]:
    assert isinstance(recipe.actor, CategoricalActor)
    allowed = 1 - state["forbidden"] if "forbidden" in state else th.ones_like(policy)
    groups = zip(*map(recipe.actor.split, (policy, objective.T, allowed)), strict=True)
    parts, temperatures = zip(*(_e_step(recipe, state, *group) for group in groups), strict=True)
    weights, temperature = th.cat(parts, 1), th.stack(temperatures).mean()

    def loss(parameters: State) -> tuple[th.Tensor, Metrics]:
        logs, dual = _logs(recipe, state | parameters, name, states), F.softplus(parameters["duals"][0, 0])
        kl = (policy * (policy.clamp(min=1e-20).log() - logs)).sum(1).mean()
        actor_loss = -(weights * logs).sum(1).mean() + (0 if recipe.has_scheduled_noise else dual.detach() * kl)
        metrics = {"actor_loss": actor_loss, "kl_mean": kl, "dual_mean": dual, "entropy": -(logs.exp() * logs).sum(1).mean()}
        return actor_loss + dual * (recipe.kl_bounds.mean - kl.detach()), metrics

    found, metrics = gradients(loss, actor_parameters(state, name) | {"duals": state[f"{name}_duals"]})
    changes = adam(state, f"{name}_duals", found.pop("duals"), recipe.dual_learning_rate)
    moved, norm = descend(recipe, state, found)
    return changes | moved, metrics | norm | {"temperature": temperature}
