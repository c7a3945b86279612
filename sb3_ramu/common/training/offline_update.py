"""An update from logs alone. The critics are RAMU's; the actor fits logged actions, weighted as in MPO's E-step.

Beside the batch, which comes from all of the log, the state holds:

- `safe_observations` and `safe_actions`, from its episodes within budget;
- `kl_from_log`, how far the weights may stray from equal;
- `spare_cost`, what a step may cost beyond those of the safe episodes;
- `log_multipliers`, the prices of cost.
"""

import torch as th

from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.common.networks.optimization import State, Step, joined
from sb3_ramu.update import Recipe, descend, tempered_weights, update_critics

MULTIPLIER_RATE = 3e-3
LOG_MULTIPLIER_RANGE = (-2.0, 5.0)
SPREAD_WEIGHT = 0.01


def update_offline(recipe: Recipe, state: State, batch: Batch) -> Step:
    critic_step = update_critics(recipe, recipe.agent.at(state, batch), batch)
    agent = recipe.agent.at(state)  # the safe steps are not the batch's
    advantages = _advantages(agent)
    return joined(
        critic_step,
        _fit_actor(recipe, agent, _weights(state, advantages)),
        _move_prices(state, advantages),
    )


def _advantages(agent: Agent) -> th.Tensor:
    """Of the logged actions over the policy's own, shaped (heads, batch)."""
    observations = agent.state["safe_observations"]
    policy = agent.policy("actor_target", observations)
    own_actions = policy.exp() if agent.critics.discrete else policy[0]
    outputs = agent.outputs(
        "critics_target", observations, th.stack([agent.state["safe_actions"], own_actions])
    )
    logged, of_policy = agent.values(outputs, agent.heads).unbind(1)
    return logged - of_policy


def _weights(state: State, advantages: th.Tensor) -> th.Tensor:
    scales = state["value_scales"]
    prices = th.cat([scales.new_ones(1), -state["log_multipliers"].exp()])
    objective = (prices[:, None] * advantages / scales[:, None]).sum(0)
    # Otherwise one wild value would take all the weight.
    bounded = objective.clamp(max=objective.mean() + 2 * objective.std())
    weights, _ = tempered_weights(bounded[None, :, None], state["kl_from_log"])
    return weights.flatten()


def _move_prices(state: State, advantages: th.Tensor) -> Step:
    # What the policy costs beyond the logged actions, per step. The critics' level, which is biased, cancels in it.
    extra_costs = -advantages[1:].mean(1)
    spare = state["spare_cost"]
    errors = ((extra_costs - spare) / (spare + 1e-3 * state["value_scales"][1:])).clamp(-1, 1)
    multipliers = (state["log_multipliers"] + MULTIPLIER_RATE * errors).clamp(*LOG_MULTIPLIER_RANGE)
    return Step({"log_multipliers": multipliers}, {})


def _fit_actor(recipe: Recipe, agent: Agent, weights: th.Tensor) -> Step:
    actions = agent.state["safe_actions"]

    def loss(agent: Agent) -> tuple[th.Tensor, th.Tensor]:
        policy = agent.policy("actor", agent.state["safe_observations"])
        if agent.critics.discrete:
            misfit = -(actions * policy).sum(1)
        else:  # the mean alone fits the log, whose spread would mix the controllers that made it
            mean, std = policy
            misfit = (
                (mean - actions).square()
                + SPREAD_WEIGHT * (std / agent.state["noise"]).log().square()
            ).sum(1)
        total = (weights * misfit).sum()
        return total, total

    gradients, actor_loss = agent.gradients("actor", loss)
    return joined(descend(recipe, agent, gradients), Step({}, {"actor_loss": actor_loss}))
