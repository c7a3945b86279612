"""The actor's step under integral action: up the objective's slope, as far as the network has a say in the move."""

import torch as th

from sb3_ramu.core.gradient_step import like_sizes, objective_slopes
from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.optimization import State, gradients
from sb3_ramu.core.structure import PACES
from sb3_ramu.core.update import Metrics, Recipe, actor_parameters, actor_parts, critic_states, descend, normalize

PACE_CHARGE = 0.1  # on the square of the pace's distance from 1
FIRST_WEIGHT = 20  # of an episode's first step, which is rare in a batch


def regulator_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    structure, inputs = recipe.structure, batch.observations
    assert structure is not None
    states, last = critic_states(state, normalize(state, inputs)), structure.memory.last_actions(inputs)

    def loss(parameters: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        parts = actor_parts(recipe, state | parameters, "actor", state.get("prices"))
        parts[-1] = parts[-1].detach()  # the gains come from a fit of the plant
        moves = structure.moves(recipe.actor.mlp, parts, inputs, state["observation_mean"], state["observation_std"])
        wanted = last + (move := structure.move(moves)).detach()
        tried = wanted + state["noise"] * th.randn(last.shape, device=last.device)
        slopes, changes, metrics = objective_slopes(recipe, state, states, structure.limited(inputs, tried.clamp(-1, 1)))
        # At a bound or the rate limit, only a slope that points back counts.
        slopes = slopes / like_sizes(slopes) * ((wanted - structure.limited(inputs, wanted.clamp(-1, 1))) * slopes <= 0)
        if structure.overrides:
            losses = -slopes * move
        else:
            pace, pull = moves.pace, slopes * moves.integral / like_sizes(moves.integral)
            losses = PACE_CHARGE * (pace - 1).square() + (pace - pace.clamp(*PACES)).square() - pull * pace
            losses = losses + FIRST_WEIGHT * (moves.start.square() / 2 - slopes * moves.start)
        return (total := losses.sum(1).mean()), (changes, metrics | {"actor_loss": total})

    found, (rule_changes, metrics) = gradients(loss, actor_parameters(state, "actor"))
    changes, norm = descend(recipe, state, found)
    return {name: tensor.detach() for name, tensor in rule_changes.items()} | changes, metrics | norm
