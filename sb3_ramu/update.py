"""One update of RAMU: Algorithm 1 of Queeney and Benosman (2023), with MPO (Abdolmaleki et al., 2018) as its policy step.

These are pure functions of a state and a batch. The eager path runs them, and the fast path compiles them.
Sampled actions are shaped (samples, batch, action), and their values and weights (samples, batch).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch as th
from torch.nn import functional as F

from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.common.networks.next_values import NextValues
from sb3_ramu.common.networks.optimization import (
    Metrics,
    State,
    Step,
    adam,
    clipped,
    joined,
    train_network,
)
from sb3_ramu.constraints import ConstraintRule, Situation, decide
from sb3_ramu.targets import Target

NEWTON_STEPS = 8
# Bounds on the log of (spread of the values) / temperature, and on one step of it.
LOG_SHARPNESS_LIMIT = 14.0
LOG_STEP_LIMIT = 3.0

Gaussian = tuple[th.Tensor, th.Tensor]  # a mean and a standard deviation


class KLBounds(NamedTuple):
    """How far one step may move the policy: in the E-step's two sets of weights, and in the M-step."""

    values: float
    penalty: float
    mean: float
    std: float


@dataclass(frozen=True)
class Recipe:
    """All that is fixed while training. Whatever may change, such as the learning rate or a threshold, is in the state."""

    agent: Agent
    target: Target
    rule: ConstraintRule
    kl_bounds: KLBounds
    n_action_samples: int
    n_cost_samples: int | None
    dual_learning_rate: float
    max_grad_norm: float
    adversary_prob: float
    shared_action_noise: bool

    def next_values(self, agent: Agent) -> NextValues:
        return NextValues(agent, self.adversary_prob, self.shared_action_noise)


class Proposals(NamedTuple):
    """Actions that were drawn from the target copy of an actor, for MPO to weigh."""

    actor_name: str
    observations: th.Tensor
    policy: Gaussian
    actions: th.Tensor


# Algorithm 1


def update(recipe: Recipe, state: State, batch: Batch) -> Step:
    agent = recipe.agent.at(state, batch)
    critic_step = update_critics(recipe, agent, batch)
    proposals = propose(recipe, agent, batch, "actor")
    objective, rule_step = choose_objective(recipe, agent, proposals)
    actor_step = improve_actor(recipe, agent, proposals, objective)
    return joined(critic_step, rule_step, actor_step)


def update_critics(recipe: Recipe, agent: Agent, batch: Batch) -> Step:
    """Regress every critic on its risk-averse target."""
    # By default this is `targets.RAMUTarget`, which perturbs each transition and weights the outcomes.
    reward_targets, cost_targets = recipe.target(batch, recipe.next_values(agent))
    targets = th.cat([reward_targets[None], cost_targets.T]).detach()

    def loss(agent: Agent) -> tuple[th.Tensor, th.Tensor]:
        outputs = agent.outputs("critics", batch.observations, batch.actions)
        losses = agent.critic_losses(outputs, targets)
        return losses.sum(), losses

    gradients, losses = agent.gradients("critics", loss)
    changes = train_network(agent.state, gradients, agent.state["learning_rate"])
    return Step(changes, {"critic_loss": losses[0], "cost_critic_loss": losses[1:]})


def propose(recipe: Recipe, agent: Agent, batch: Batch, actor_name: str) -> Proposals:
    mean, std = agent.policy(f"{actor_name}_target", batch.observations)
    noise = th.randn(recipe.n_action_samples, *mean.shape, device=mean.device)
    return Proposals(actor_name, batch.observations, (mean, std), actions=mean + std * noise)


def proposal_values(agent: Agent, proposals: Proposals, heads: th.Tensor) -> th.Tensor:
    """By the target critics, shaped (heads, samples, batch)."""
    actions = agent.limited(proposals.observations, proposals.actions)
    outputs = agent.outputs(
        "critics_target", proposals.observations, actions, heads, anchor=proposals.policy[0]
    )
    return agent.values(outputs, heads)


def choose_objective(recipe: Recipe, agent: Agent, proposals: Proposals) -> tuple[th.Tensor, Step]:
    """What each proposal is worth under the constraint rule. With CRPO, that is its reward or minus its cost."""

    def quick_estimates() -> th.Tensor:
        """J_c from a few of the actions, so that only the critics which CRPO then chooses must value them all."""
        actions = agent.limited(proposals.observations, proposals.actions[: recipe.n_cost_samples])
        outputs = agent.outputs("critics_target", proposals.observations, actions, agent.heads[1:])
        return agent.values(outputs, agent.heads[1:]).mean((1, 2))

    is_exact = recipe.n_cost_samples is None or recipe.n_cost_samples >= recipe.n_action_samples
    situation = Situation.of(
        agent.state,
        values=lambda heads: proposal_values(agent, proposals, heads),
        quick_estimates=None if is_exact else quick_estimates,
    )
    return decide(recipe.rule, situation)


# MPO


def improve_actor(recipe: Recipe, agent: Agent, proposals: Proposals, objective: th.Tensor) -> Step:
    """Weight the proposals by the objective, and fit the actor to them within its KL bounds."""
    weights, temperatures = e_step(objective, proposals.actions, recipe.kl_bounds)
    name = proposals.actor_name
    duals = f"{name}_duals"

    def loss(agent: Agent) -> tuple[th.Tensor, Metrics]:
        policy = agent.policy(name, proposals.observations)
        return m_step_loss(
            policy,
            proposals.policy,
            proposals.actions,
            weights,
            agent.state[duals],
            recipe.kl_bounds,
        )

    gradients, metrics = agent.gradients(name, loss, also=[duals])
    dual_changes = adam(agent.state, duals, gradients.pop(duals), recipe.dual_learning_rate)
    metrics |= {"temperature": temperatures[0], "penalty_temperature": temperatures[1]}
    return joined(descend(recipe, agent, gradients), Step(dual_changes, metrics))


def descend(recipe: Recipe, agent: Agent, gradients: State) -> Step:
    """A step on an actor, along its clipped gradient."""
    gradients, norm = clipped(gradients, recipe.max_grad_norm)
    changes = train_network(agent.state, gradients, agent.state["actor_learning_rate"])
    return Step(changes, {"actor_grad_norm": norm})


def e_step(values: th.Tensor, actions: th.Tensor, bounds: KLBounds) -> tuple[th.Tensor, th.Tensor]:
    """The mean of two sets of weights, which favour valuable actions and actions within [-1, 1]; and their temperatures."""
    penalty = -(actions - actions.clamp(-1, 1)).square().sum(-1).sqrt()
    kl_bounds = values.new_tensor([bounds.values, bounds.penalty])
    weights, temperatures = tempered_weights(th.stack([values, penalty]), kl_bounds)
    return weights.mean(0), temperatures


def m_step_loss(
    policy: Gaussian,
    target: Gaussian,
    actions: th.Tensor,
    weights: th.Tensor,
    raw_duals: th.Tensor,
    bounds: KLBounds,
) -> tuple[th.Tensor, Metrics]:
    """The actor's loss plus the duals' loss. Neither has a gradient in the other's variables.

    :param raw_duals: Shaped (2, action): the multipliers on the mean's KL and on the std's, before softplus.
    """
    mean, std = policy
    target_mean, target_std = target
    deviations = (actions - mean) / std
    log_likelihood = -(0.5 * deviations.square() + std.log() + 0.5 * math.log(2 * math.pi)).sum(-1)
    kl_mean = 0.5 * ((mean - target_mean) / target_std).square()
    kl_std = 0.5 * (target_std / std).square() + (std / target_std).log() - 0.5
    kls = th.stack([kl_mean.mean(0), kl_std.mean(0)])

    duals = F.softplus(raw_duals)
    # The bounds are shared among the dimensions of the action.
    allowed = kls.new_tensor([[bounds.mean], [bounds.std]]) / mean.shape[-1]
    actor_loss = -(weights * log_likelihood).sum(0).mean() + (duals.detach() * kls).sum()
    dual_loss = (duals * (allowed - kls.detach())).sum()
    metrics = {
        "actor_loss": actor_loss,
        "kl_mean": kls[0].sum(),
        "kl_std": kls[1].sum(),
        "dual_mean": duals[0].mean(),
        "dual_std": duals[1].mean(),
        "std": std.mean(),
    }
    return actor_loss + dual_loss, metrics


def tempered_weights(
    values: th.Tensor, kl_bounds: th.Tensor, prior: th.Tensor | None = None
) -> tuple[th.Tensor, th.Tensor]:
    """Softmax weights whose mean KL from uniform meets the bound, and their temperature.

    That temperature is the minimiser of the E-step's dual. If ties keep the KL below the bound, the weights tend to uniform
    over the best samples.

    :param values: Several problems at once, shaped (problems, samples, batch).
    :param kl_bounds: One bound for each problem.
    :param prior: Probabilities shaped (samples, batch), to take the place of uniform ones.
    """
    n_samples = values.shape[1]
    centred = values - values.mean(1, keepdim=True)
    spread = centred.square().mean((1, 2), keepdim=True).sqrt().clamp(min=1e-15)
    gaps = (centred - centred.amax(1, keepdim=True)) / spread
    log_bound = kl_bounds.log().reshape(-1, 1, 1)

    # Newton's method on log KL against log sharpness, which is nearly a line; bisection if a step leaves the bracket.
    log_sharpness = 0.5 * (log_bound + math.log(2))  # exact for normal values
    low = th.full_like(log_bound, -LOG_SHARPNESS_LIMIT)
    high = th.full_like(log_bound, LOG_SHARPNESS_LIMIT)
    for _ in range(NEWTON_STEPS):
        logits = gaps * log_sharpness.exp()
        odds = logits.exp() if prior is None else logits.exp() * prior * n_samples
        total = odds.sum(1, keepdim=True)
        mean = (odds * logits).sum(1, keepdim=True) / total
        variance = (odds * logits.square()).sum(1, keepdim=True) / total - mean.square()
        kl = (mean - (total / n_samples).log()).mean(2, keepdim=True).clamp(min=1e-12)
        slope = (variance.mean(2, keepdim=True) / kl).clamp(min=1e-6)
        error = kl.log() - log_bound
        low = th.where(error < 0, log_sharpness, low)
        high = th.where(error < 0, high, log_sharpness)
        proposal = log_sharpness - (error / slope).clamp(-LOG_STEP_LIMIT, LOG_STEP_LIMIT)
        log_sharpness = th.where((low <= proposal) & (proposal <= high), proposal, (low + high) / 2)

    sharpness = log_sharpness.exp()
    logits = gaps * sharpness if prior is None else gaps * sharpness + prior.log()
    return th.softmax(logits, dim=1), (spread / sharpness).flatten()
