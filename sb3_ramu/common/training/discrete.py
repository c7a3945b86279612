"""The update for discrete actions. MPO's E-step is then exact: it weighs every action."""

from collections.abc import Callable

import torch as th
from torch.nn import functional as F

from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.actors import CategoricalActor
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.common.networks.optimization import Metrics, State, Step, adam, joined
from sb3_ramu.constraints import Situation, decide
from sb3_ramu.update import Recipe, descend, tempered_weights, update_critics

# Of the E-step's prior, so that an action which the policy has dropped can come back.
UNIFORM_SHARE = 0.02

# From one group's probabilities and allowed choices, to the E-step's prior and its KL bound.
Prior = Callable[[th.Tensor, th.Tensor], tuple[th.Tensor, th.Tensor]]


def update_discrete(recipe: Recipe, state: State, batch: Batch) -> Step:
    agent = recipe.agent.at(state, batch)
    critic_step = update_critics(recipe, agent, batch)
    values = every_value(agent, batch)
    policy = agent.policy("actor_target", batch.observations, batch.forbidden).exp()
    situation = Situation.of(state, values=lambda heads: values[heads], probabilities=policy.T)
    objective, rule_step = decide(recipe.rule, situation)
    return joined(
        critic_step,
        rule_step,
        improve_near_policy(recipe, agent, batch, "actor", policy, objective),
    )


def every_value(agent: Agent, batch: Batch) -> th.Tensor:
    """By the target critics, shaped (heads, actions, batch)."""
    inputs = agent.critic_inputs("critics_target", batch.observations)
    outputs = agent.critics.of_every_action(agent.state["critics_target"], inputs)
    return agent.values(outputs, agent.heads).mT


def improve_near_policy(
    recipe: Recipe, agent: Agent, batch: Batch, name: str, policy: th.Tensor, objective: th.Tensor
) -> Step:
    """MPO's two steps, which both stay near `policy`: the probabilities of this actor's target copy."""

    def prior(probabilities: th.Tensor, allowed: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        uniform = allowed / allowed.sum(1, keepdim=True)
        return (1 - UNIFORM_SHARE) * probabilities + UNIFORM_SHARE * uniform, policy.new_tensor(
            [recipe.kl_bounds.values]
        )

    weights, temperature = e_step(agent, batch, policy, objective, prior)
    duals = f"{name}_duals"

    def loss(agent: Agent) -> tuple[th.Tensor, Metrics]:
        misfit, metrics = cross_entropy(
            agent.policy(name, batch.observations, batch.forbidden), weights, policy
        )
        kl = metrics["kl_mean"]
        dual = F.softplus(agent.state[duals][0, 0])
        actor_loss = misfit + dual.detach() * kl
        dual_loss = dual * (recipe.kl_bounds.mean - kl.detach())
        return actor_loss + dual_loss, metrics | {"actor_loss": actor_loss, "dual_mean": dual}

    gradients, metrics = agent.gradients(name, loss, also=[duals])
    dual_changes = adam(agent.state, duals, gradients.pop(duals), recipe.dual_learning_rate)
    return joined(
        descend(recipe, agent, gradients),
        Step(dual_changes, metrics | {"temperature": temperature}),
    )


def e_step(
    agent: Agent, batch: Batch, policy: th.Tensor, objective: th.Tensor, prior: Prior
) -> tuple[th.Tensor, th.Tensor]:
    """A weight for each choice, group by group, and the mean temperature."""
    assert isinstance(agent.actor, CategoricalActor)
    split = agent.actor.split
    all_allowed = th.ones_like(policy) if batch.forbidden is None else 1 - batch.forbidden
    weights = []
    temperatures = []
    for probabilities, values, allowed in zip(
        split(policy), split(objective.T), split(all_allowed), strict=True
    ):
        # No data says what a forbidden action is worth, so its value must not set the scale.
        mean_value = (values * allowed).sum(1, keepdim=True) / allowed.sum(1, keepdim=True)
        values = th.where(allowed > 0, values, mean_value)
        start, kl_bound = prior(probabilities, allowed)
        (own_weights,), (temperature,) = tempered_weights(values.T[None], kl_bound, start.T)
        weights.append(own_weights.T)
        temperatures.append(temperature)
    return th.cat(weights, 1), th.stack(temperatures).mean()


def cross_entropy(
    log_probabilities: th.Tensor, weights: th.Tensor, target_policy: th.Tensor
) -> tuple[th.Tensor, Metrics]:
    kl = (target_policy * (target_policy.clamp(min=1e-20).log() - log_probabilities)).sum(1).mean()
    entropy = -(log_probabilities.exp() * log_probabilities).sum(1).mean()
    return -(weights * log_probabilities).sum(1).mean(), {"kl_mean": kl, "entropy": entropy}
