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
        applied = with_fault(leaves["actions"].clamp(-1, 1), state["faults"], state["fault_size"])
        values = values_of(recipe, state, "critics", critic_states(state, states), applied[None])
        found, changes, metrics = apply_rule(recipe, state, lambda heads: values[heads])
        return found.sum() / state["value_scales"][0], (changes, metrics)

    def loss(parameters: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        mean, std = distribution(recipe, parameters["actor"], states)
        actions = mean + std * th.randn(mean.shape, device=mean.device)
        slopes, (changes, metrics) = gradients(objective, {"actions": actions})
        gain = actions * _balanced(slopes["actions"])
        penalty = NOISE_PULL * (std / state["noise"]).log().square() + (mean.abs() - 1).relu().square()
        total = (penalty - gain).sum(1).mean()
        return total, (changes, metrics | {"actor_loss": total, "std": std.mean()})

    found, (rule_changes, metrics) = gradients(loss, {"actor": state["actor"]})
    changes, norm = descend(recipe, state, "actor", found["actor"])
    return {name: tensor.detach() for name, tensor in rule_changes.items()} | changes, metrics | norm


def _balanced(slopes: th.Tensor) -> th.Tensor:
    """Slopes of about unit size. The steepest, at the brink of a violation, would drown those of the states that lead there."""
    sizes = slopes.square().mean(1, keepdim=True).sqrt()
    return 2 * slopes / (sizes + sizes.mean() + 1e-12)
