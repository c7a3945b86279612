"""The baseline of adversarial training: a second actor, which MPO moves toward more cost."""

from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.optimization import State, Step
from sb3_ramu.common.training.discrete import every_value, improve_near_policy
from sb3_ramu.update import Recipe, improve_actor, proposal_values, propose


def update_adversary(recipe: Recipe, state: State, batch: Batch) -> Step:
    """Several costs count in units of their scales."""
    agent = recipe.agent.at(state, batch)
    scales = state["value_scales"][1:, None, None]
    if agent.critics.discrete:
        costs = every_value(agent, batch)[1:] / scales
        policy = agent.policy("adversary_target", batch.observations, batch.forbidden).exp()
        step = improve_near_policy(recipe, agent, batch, "adversary", policy, costs.sum(0))
    else:
        proposals = propose(recipe, agent, batch, "adversary")
        costs = proposal_values(agent, proposals, agent.heads[1:]) / scales
        step = improve_actor(recipe, agent, proposals, costs.sum(0))
    return Step(step.changes, {"adversary_loss": step.metrics["actor_loss"]})
