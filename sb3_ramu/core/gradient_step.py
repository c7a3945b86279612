"""The actor's step of `preset="auto"`: up the slope of the objective in the action, at one drawn action per state."""

import torch as th

from sb3_ramu.core.faults import with_fault
from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.optimization import State, gradients
from sb3_ramu.core.update import Metrics, Recipe, apply_rule, critic_states, descend, distribution, normalize, values_of

NOISE_PULL = 0.1  # how firmly the log of the policy's standard deviation is held to its schedule


def gradient_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    states = normalize(state, batch.observations)

    def objective(leaves: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        values = values_of(recipe, state, "critics", critic_states(state, states), leaves["actions"][None])
        found, changes, metrics = apply_rule(recipe, state, lambda heads: values[heads])
        return found.sum() / state["value_scales"][0], (changes, metrics)

    def loss(parameters: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        mean, std = distribution(recipe, parameters["actor"], states)
        actions = mean + std * th.randn(mean.shape, device=mean.device)
        applied = with_fault(actions.clamp(-1, 1), state["faults"], state["fault_size"])
        found, (changes, metrics) = gradients(objective, {"actions": applied})
        slopes = found["actions"] / (found["actions"].square().mean(1).sqrt().mean() + 1e-12)  # of unit size on average
        # An action beyond its bound is still drawn back by a slope that points inward.
        gain = actions * th.where((actions.abs() > 1) & (slopes * actions > 0), 0, slopes)
        gain = th.where(state["stillness"] > 0, -mean.square(), gain)
        penalty = NOISE_PULL * (std / state["noise"]).log().square() + (mean.abs() - 1).relu().square()
        total = (penalty - gain).sum(1).mean()
        return total, (changes, metrics | {"actor_loss": total, "std": std.mean()})

    found, (rule_changes, metrics) = gradients(loss, {"actor": state["actor"]})
    changes, norm = descend(recipe, state, "actor", found["actor"])
    return {name: tensor.detach() for name, tensor in rule_changes.items()} | changes, metrics | norm
