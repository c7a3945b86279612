"""The actor's step of `preset="auto"`: up the objective's slope in the action, less a charge for moving the action."""

import torch as th

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.optimization import State, gradients
from sb3_ramu.core.update import (
    Metrics,
    Recipe,
    actor_parameters,
    apply_rule,
    critic_states,
    descend,
    distribution,
    limited,
    normalize,
)
from sb3_ramu.core.values import LogitCosts

FREE_MOVE = 0.01  # below this change of an action, the charge on it is quadratic and not linear


def gradient_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    # Each state, and the one a step later.
    states = normalize(state, th.stack([batch.observations, state.get("successors", batch.next_observations)]))
    inputs, prices = critic_states(state, states[0]), state["prices"].repeat(2, 1) if "prices" in state else None

    def loss(parameters: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        own, following = distribution(recipe, state | parameters, "actor", states.flatten(0, 1), prices)[0].chunk(2)
        tried = own.detach() + state["noise"] * th.randn(own.shape, device=own.device)
        slopes, changes, metrics = objective_slopes(
            recipe, state, inputs, limited(recipe, state, states[0], tried).clamp(-1, 1)
        )
        slopes = slopes / like_sizes(slopes)
        # An action beyond its bound is still drawn back by a slope that points inward.
        gain = own * th.where((own.abs() > 1) & (slopes * own > 0), 0, slopes)
        move = ((own.clamp(-1, 1) - following.clamp(-1, 1)).square() + FREE_MOVE**2).sqrt()
        total = ((own.abs() - 1).relu().square() - gain + state["move_charge"] * move).sum(1).mean()
        return total, (changes, metrics | {"actor_loss": total})

    found, (rule_changes, metrics) = gradients(loss, actor_parameters(state, "actor"))
    changes, norm = descend(recipe, state, found)
    return {name: tensor.detach() for name, tensor in rule_changes.items()} | changes, metrics | norm


def objective_slopes(recipe: Recipe, state: State, inputs: th.Tensor, actions: th.Tensor) -> tuple[th.Tensor, State, Metrics]:
    """In units of the reward's scale, with what the constraint rule changed and measured."""

    def objective(leaves: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        outputs = recipe.critics(state["critics"], inputs, leaves["actions"][None], recipe.bfloat16)
        values = LogitCosts().values_to_climb(state, outputs)
        found, changes, metrics = apply_rule(recipe, state, lambda heads: values[heads])
        return found.sum() / state["value_scales"][0], (changes, metrics)

    found, (changes, metrics) = gradients(objective, {"actions": actions})
    return found["actions"], changes, metrics


def like_sizes(slopes: th.Tensor) -> th.Tensor:
    """What to divide each row by: the mean size, plus its own, since a few beside a limit would drown the rest."""
    return slopes.abs().mean() + slopes.abs().mean(1, keepdim=True) + 1e-20
