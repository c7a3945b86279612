"""The update under integral action: up the objective's slope, as far as the network has a say in the move."""

import torch as th

from sb3_ramu.auto.update import descend, like_sizes, objective_slopes
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.common.networks.optimization import State, Step, joined
from sb3_ramu.common.networks.structure import PACES, Moves
from sb3_ramu.update import Recipe, update_critics

PACE_CHARGE = 0.1  # on the square of the pace's distance from 1
FIRST_WEIGHT = 20  # of an episode's first step, which is rare in a batch


def update_regulator(recipe: Recipe, state: State, batch: Batch) -> Step:
    agent = recipe.agent.at(state, batch)
    critic_step = update_critics(recipe, agent, batch)
    structure = agent.structure
    assert structure is not None
    inputs = batch.observations
    last_actions = structure.memory.last_actions(inputs)

    def loss(agent: Agent) -> tuple[th.Tensor, Step]:
        layers = agent.actor_layers("actor", inputs)
        layers[-1] = layers[-1].detach()  # the gains come from a fit of the plant
        moves = structure.moves(
            agent.actor.mlp, layers, inputs, state["observation_mean"], state["observation_std"]
        )
        move = structure.move(moves)
        wanted = last_actions + move.detach()
        tried = wanted + state["noise"] * th.randn(wanted.shape, device=wanted.device)
        slopes, rule_step = objective_slopes(
            recipe, state, batch, structure.limited(inputs, tried.clamp(-1, 1))
        )
        # At a bound or the rate limit, only a slope that points back counts.
        beyond = wanted - structure.limited(inputs, wanted.clamp(-1, 1))
        slopes = slopes / like_sizes(slopes) * (beyond * slopes <= 0)
        losses = -slopes * move if structure.overrides else _pace_losses(moves, slopes)
        total = losses.sum(1).mean()
        return total, joined(rule_step, Step({}, {"actor_loss": total}))

    gradients, rule_step = agent.gradients("actor", loss)
    return joined(critic_step, rule_step, descend(recipe, state, gradients))


def _pace_losses(moves: Moves, slopes: th.Tensor) -> th.Tensor:
    pace = moves.pace
    gain_per_pace = slopes * moves.integral / like_sizes(moves.integral)
    out_of_range = (pace - pace.clamp(*PACES)).square()
    of_pace = PACE_CHARGE * (pace - 1).square() + out_of_range - gain_per_pace * pace
    of_start = moves.start.square() / 2 - slopes * moves.start
    return of_pace + FIRST_WEIGHT * of_start
