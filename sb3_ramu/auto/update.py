"""The update of `auto`. Its critics learn as RAMU's do, and its actor climbs their slope in the action, at every price."""

from dataclasses import dataclass
from typing import Any

import torch as th

from sb3_ramu.auto.agent import PricedAgent
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.common.networks.optimization import (
    Metrics,
    State,
    Step,
    clipped,
    gradients,
    joined,
    train_network,
)
from sb3_ramu.common.training import discrete
from sb3_ramu.constraints import ConstraintRule, Decision, Situation, decide
from sb3_ramu.targets import RAMUTarget
from sb3_ramu.update import Recipe, update_critics

FREE_MOVE = 0.01  # below this change of an action, the charge on it is quadratic and not linear
# One input must change the whole policy, so its weights learn faster than the others.
PRICE_RATE_FACTOR = 8
# For discrete actions: the share of the most entropy that is kept, per unit of the noise.
ENTROPY_PER_NOISE = 1.6


class MirroredTarget(RAMUTarget):
    """RAMU with its models in opposite pairs, so that as few as two show which way is worse."""

    def _uniform(self, count: int, batch: Batch) -> th.Tensor:
        half = super()._uniform(-(-count // 2), batch)
        return th.cat([half, -half])[:count]


@dataclass(frozen=True)
class PricedCost(ConstraintRule):
    """Maximise Q_reward - λ Q_cost, where each row has a λ of its own. Measured episodes choose among them afterwards."""

    def __call__(self, situation: Situation) -> Decision:
        prices = situation.prices
        assert prices is not None
        values, estimates = situation.all_values()
        objective = values[0] - (prices[:, None] * values[1:]).sum(0)
        weights = prices * (situation.scales[1:] / situation.scales[0])[:, None]
        cost_shares = (weights / (1 + weights.sum(0))).mean(1)
        return Decision(
            objective,
            estimates,
            cost_shares,
            situation.memory,
            multipliers=prices.log().mean(1).exp(),
        )


def update_continuous(recipe: Recipe, state: State, batch: Batch) -> Step:
    agent = recipe.agent.at(state, batch)
    critic_step = update_critics(recipe, agent, batch)
    successors = batch.next_observations if batch.successors is None else batch.successors

    def loss(agent: Agent) -> tuple[th.Tensor, Step]:
        means, _ = agent.policy("actor", th.stack([batch.observations, successors]))
        actions, next_actions = means.chunk(2)
        tried = actions.detach() + state["noise"] * th.randn(actions.shape, device=actions.device)
        slopes, rule_step = objective_slopes(
            recipe, state, batch, agent.limited(batch.observations, tried).clamp(-1, 1)
        )
        slopes = slopes / like_sizes(slopes)
        # An action beyond its bound is still drawn back by a slope that points inward.
        points_outward = (actions.abs() > 1) & (slopes * actions > 0)
        gain = actions * th.where(points_outward, 0, slopes)
        overshoot = (actions.abs() - 1).relu().square()
        move = ((actions.clamp(-1, 1) - next_actions.clamp(-1, 1)).square() + FREE_MOVE**2).sqrt()
        total = (overshoot - gain + state["move_charge"] * move).sum(1).mean()
        return total, joined(rule_step, Step({}, {"actor_loss": total}))

    actor_gradients, rule_step = agent.gradients("actor", loss)
    return joined(critic_step, rule_step, descend(recipe, state, actor_gradients))


def update_discrete(recipe: Recipe, state: State, batch: Batch) -> Step:
    """The actor fits the softmax of the objective that has the scheduled entropy."""
    agent = recipe.agent.at(state, batch)
    critic_step = update_critics(recipe, agent, batch)
    values = discrete.every_value(agent, batch)
    policy = agent.policy("actor_target", batch.observations, batch.forbidden).exp()
    objective, rule_step = decide(
        recipe.rule, _situation(state, batch, values, probabilities=policy.T)
    )

    def prior(probabilities: th.Tensor, allowed: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        counts = allowed.sum(1, keepdim=True)
        lost_share = (1 - ENTROPY_PER_NOISE * state["noise"]).clamp(min=0.1)
        return allowed / counts, (counts.log().mean() * lost_share).clamp(min=1e-6).reshape(1)

    weights, temperature = discrete.e_step(agent, batch, policy, objective, prior)

    def loss(agent: Agent) -> tuple[th.Tensor, Metrics]:
        misfit, metrics = discrete.cross_entropy(
            agent.policy("actor", batch.observations, batch.forbidden), weights, policy
        )
        return misfit, metrics | {"actor_loss": misfit, "temperature": temperature}

    actor_gradients, metrics = agent.gradients("actor", loss)
    return joined(
        critic_step, rule_step, descend(recipe, state, actor_gradients), Step({}, metrics)
    )


def objective_slopes(
    recipe: Recipe, state: State, batch: Batch, actions: th.Tensor
) -> tuple[th.Tensor, Step]:
    """In units of the reward's scale, with what the constraint rule changed and measured."""
    agent = recipe.agent.at(state, batch)
    assert isinstance(agent, PricedAgent)

    def objective(leaves: State) -> tuple[th.Tensor, Step]:
        values = agent.values_to_climb(
            agent.outputs("critics", batch.observations, leaves["actions"][None])
        )
        chosen, rule_step = decide(recipe.rule, _situation(state, batch, values))
        return chosen.sum() / state["value_scales"][0], rule_step

    slopes, rule_step = gradients(objective, {"actions": actions})
    return slopes["actions"], rule_step


def _situation(state: State, batch: Batch, values: th.Tensor, **fields: Any) -> Situation:
    if batch.prices is not None:
        low, high = state["log_price_range"]
        fields["prices"] = th.lerp(low, high, (batch.prices + 1) / 2).exp().T
    return Situation.of(state, values=lambda heads: values[heads], **fields)


def like_sizes(slopes: th.Tensor) -> th.Tensor:
    """What to divide each row by: the mean size, plus its own, since a few beside a limit would drown the rest."""
    return slopes.abs().mean() + slopes.abs().mean(1, keepdim=True) + 1e-20


def descend(recipe: Recipe, state: State, actor_gradients: State) -> Step:
    actor_gradients, norm = clipped(actor_gradients, recipe.max_grad_norm)
    changes: State = {}
    for name, gradient in actor_gradients.items():
        factor = PRICE_RATE_FACTOR if name == "actor_prices" else 1
        changes |= train_network(state, {name: gradient}, factor * state["actor_learning_rate"])
    return Step(changes, {"actor_grad_norm": norm})
