"""The actor's step of `preset="auto"`: up the slope of the objective in the action, at one action near its own."""

import torch as th

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.optimization import State, gradients
from sb3_ramu.core.update import Metrics, Recipe, apply_rule, critic_states, descend, distribution, normalize, values_of


def gradient_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    states = normalize(state, batch.observations)

    def objective(leaves: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        values = values_of(recipe, state, "critics", critic_states(state, states), leaves["actions"][None])
        found, changes, metrics = apply_rule(recipe, state, lambda heads: values[heads])
        return found.sum() / state["value_scales"][0], (changes, metrics)

    def loss(parameters: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        mean, _ = distribution(recipe, parameters["actor"], states)
        actions = mean + state["noise"] * th.randn(mean.shape, device=mean.device)
        found, (changes, metrics) = gradients(objective, {"actions": actions.clamp(-1, 1)})
        slopes = _of_unit_size(found["actions"])
        # A few states beside a limit have slopes so steep that they would drown all others.
        slopes = _of_unit_size(slopes / (1 + _sizes(slopes)))
        # An action beyond its bound is still drawn back by a slope that points inward.
        gain = actions * th.where((actions.abs() > 1) & (slopes * actions > 0), 0, slopes)
        total = ((mean.abs() - 1).relu().square() - gain).sum(1).mean()
        return total, (changes, metrics | {"actor_loss": total})

    found, (rule_changes, metrics) = gradients(loss, {"actor": state["actor"]})
    changes, norm = descend(recipe, state, "actor", found["actor"])
    return {name: tensor.detach() for name, tensor in rule_changes.items()} | changes, metrics | norm


def _sizes(slopes: th.Tensor) -> th.Tensor:
    return slopes.square().mean(1, keepdim=True).sqrt()


def _of_unit_size(slopes: th.Tensor) -> th.Tensor:
    """On average over the batch."""
    return slopes / (_sizes(slopes).mean() + 1e-12)
