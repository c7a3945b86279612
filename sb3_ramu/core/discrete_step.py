"""MPO's steps for discrete actions. The E-step is exact: it weighs every action."""

import math

import torch as th
from torch.nn import functional as F

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.mpo import tempered_weights
from sb3_ramu.core.optimization import State, adam, gradients
from sb3_ramu.core.update import Metrics, Recipe, apply_rule, combined, descend, distribution, normalize

UNIFORM_SHARE = 0.02  # of the E-step's prior, so that an action which the policy has dropped can come back
ENTROPY_PER_NOISE = 1.6  # under "auto": the share of the most entropy that is kept, per unit of its noise schedule


def discrete_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    states = normalize(state, batch.observations)
    values, policy = every_value(recipe, state, states), distribution(recipe, state["actor_target"], states).exp()
    objective, rule_changes, rule_metrics = apply_rule(recipe, state, lambda heads: values[heads], None, policy.T)
    changes, metrics = _improve(recipe, state, "actor", states, policy, objective)
    return rule_changes | changes, rule_metrics | metrics


def update_discrete_adversary(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    states = normalize(state, batch.observations)
    costs = (every_value(recipe, state, states) / state["value_scales"][:, None, None])[1:].sum(0)
    policy = distribution(recipe, state["adversary_target"], states).exp()
    changes, metrics = _improve(recipe, state, "adversary", states, policy, costs)
    return changes, {"adversary_loss": metrics["actor_loss"]}


def every_value(recipe: Recipe, state: State, states: th.Tensor) -> th.Tensor:
    """Target values shaped (heads, actions, batch)."""
    outputs = recipe.critics.of_every_action(state["critics_target"], states, state.get("signed_heads"))
    return combined(recipe, state, outputs).mT


def _improve(
    recipe: Recipe, state: State, name: str, states: th.Tensor, policy: th.Tensor, objective: th.Tensor
) -> tuple[State, Metrics]:
    """The paper's steps stay near the policy. Those of "auto" go from uniform to the entropy that its schedule allows."""
    n_actions = policy.shape[1]
    if recipe.auto:
        bound, prior = math.log(n_actions) * (1 - ENTROPY_PER_NOISE * state["noise"]).clamp(min=0.1).reshape(1), None
    else:
        bound, prior = policy.new_tensor([recipe.kl_bounds.values]), (1 - UNIFORM_SHARE) * policy.T + UNIFORM_SHARE / n_actions
    (weights,), (temperature,) = tempered_weights(objective[None], bound, prior)

    def loss(parameters: State) -> tuple[th.Tensor, Metrics]:
        logs, dual = distribution(recipe, parameters["actor"], states), F.softplus(parameters["duals"][0, 0])
        kl = (policy * (policy.clamp(min=1e-20).log() - logs)).sum(1).mean()
        actor_loss = -(weights.T * logs).sum(1).mean() + (0 if recipe.auto else dual.detach() * kl)
        metrics = {"actor_loss": actor_loss, "kl_mean": kl, "dual_mean": dual, "entropy": -(logs.exp() * logs).sum(1).mean()}
        return actor_loss + dual * (recipe.kl_bounds.mean - kl.detach()), metrics

    found, metrics = gradients(loss, {"actor": state[name], "duals": state[f"{name}_duals"]})
    changes, norm = descend(recipe, state, name, found["actor"])
    changes |= adam(state, f"{name}_duals", found["duals"], recipe.dual_learning_rate)
    return changes, metrics | norm | {"temperature": temperature}
