"""The actor's step under integral action. The gains climb the objective, and the overrides close in only against cost."""

import torch as th

from sb3_ramu.core.gradient_step import FREE_MOVE, like_sizes, objective_slopes
from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.optimization import State, gradients
from sb3_ramu.core.update import Metrics, Recipe, actor_parameters, actor_parts, critic_states, descend, normalize

OPENING_PULL, CLEARANCE = 0.05, 0.2  # an override is drawn open with this slope, until it is this far from the linear move


def regulator_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    structure, inputs = recipe.structure, batch.observations
    assert structure is not None
    states, last = critic_states(state, normalize(state, inputs)), structure.memory.last_actions(inputs)

    def reward(leaves: State) -> tuple[th.Tensor, None]:
        return recipe.critics(state["critics"][:1], states, leaves["actions"][None], recipe.bfloat16).mean(1).sum(), None

    def loss(parameters: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        parts = actor_parts(recipe, state | parameters, "actor", state.get("prices"))
        moves = structure.moves(recipe.actor.mlp, parts, inputs, state["observation_mean"], state["observation_std"])
        linear, lowest, highest = moves
        wanted = last + moves.allowed.detach()
        own = structure.limited(inputs, wanted.clamp(-1, 1))
        tried = structure.limited(inputs, (own + state["noise"] * th.randn(own.shape, device=own.device)).clamp(-1, 1))
        slopes, changes, metrics = objective_slopes(recipe, state, states, tried)
        of_reward, sizes = gradients(reward, {"actions": tried})[0]["actions"], like_sizes(slopes)
        of_reward, of_cost, slopes = of_reward / sizes, (slopes - of_reward) / sizes, slopes / sizes

        # At a bound or the rate limit, only a slope that points back counts.
        is_free = (lowest < linear) & (linear < highest) & ((wanted - own) * slopes <= 0)
        total = is_free * (state["move_charge"] * (linear.square() + FREE_MOVE**2).sqrt() - slopes * linear)
        for sign, override in ((1, highest), (-1, lowest)):
            gap = sign * (override - linear.detach())
            outward = sign * of_cost + (sign * of_reward).relu() + OPENING_PULL
            total = total - gap * th.where((outward > 0) & (gap > 0), OPENING_PULL * (gap < CLEARANCE), outward)
        return (total := total.sum(1).mean()), (changes, metrics | {"actor_loss": total})

    found, (rule_changes, metrics) = gradients(loss, actor_parameters(state, "actor"))
    changes, norm = descend(recipe, state, found)
    return {name: tensor.detach() for name, tensor in rule_changes.items()} | changes, metrics | norm
