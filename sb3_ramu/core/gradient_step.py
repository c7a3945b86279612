"""The actor's step of `preset="auto"`: up the slope of the objective in the action, and toward better replayed actions."""

import torch as th

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.optimization import State, gradients
from sb3_ramu.core.update import Metrics, Recipe, apply_rule, critic_states, descend, distribution, normalize, values_of


def gradient_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    if "context" in state:  # faults that have shrunk since a transition was stored must not go on shaping the actor
        state = state | {"context": state["context"].clamp(-state["fault_share"], state["fault_share"])}
    states = normalize(state, batch.observations)
    inputs = critic_states(state, states)
    replayed = values_of(recipe, state, "critics", inputs, batch.actions[None]).detach()
    own_only = th.stack([th.ones_like(batch.rewards), th.zeros_like(batch.rewards)])

    def objective(leaves: State) -> tuple[th.Tensor, tuple[th.Tensor, State, Metrics]]:
        values = th.cat([values_of(recipe, state, "critics", inputs, leaves["actions"][None]), replayed], 1)
        found, changes, metrics = apply_rule(recipe, state, lambda heads: values[heads], probabilities=own_only)
        own, other = found / state["value_scales"][0]
        return own.sum(), ((other - own).detach().relu(), changes, metrics)

    def loss(parameters: State) -> tuple[th.Tensor, tuple[State, Metrics]]:
        mean, _ = distribution(recipe, parameters["actor"], states)
        actions = mean + state["noise"] * th.randn(mean.shape, device=mean.device)
        tried = actions.detach().clamp(-1, 1)
        found, (lead, changes, metrics) = gradients(objective, {"actions": tried})
        slopes = _of_unit_size(found["actions"] + state["secant_weight"] * _secants(batch.actions - tried, lead))
        slopes = _of_unit_size(_softened(slopes))
        # An action beyond its bound is still drawn back by a slope that points inward.
        gain = actions * th.where((actions.abs() > 1) & (slopes * actions > 0), 0, slopes)
        total = (state["pull"] * mean.square() + (mean.abs() - 1).relu().square() - gain).sum(1).mean()
        return total, (changes, metrics | {"actor_loss": total})

    found, (rule_changes, metrics) = gradients(loss, {"actor": state["actor"]})
    changes, norm = descend(recipe, state, "actor", found["actor"])
    return {name: tensor.detach() for name, tensor in rule_changes.items()} | changes, metrics | norm


def _secants(offsets: th.Tensor, leads: th.Tensor) -> th.Tensor:
    """Beyond a limit the cost is flat. The secant to a replayed action that does better still points the way back."""
    return leads[:, None] * offsets / (offsets.square().sum(1, keepdim=True) + 1e-6)


def _softened(slopes: th.Tensor) -> th.Tensor:
    """A few states beside a limit have slopes so steep that they would drown all others."""
    return slopes / (1 + _sizes(slopes))


def _sizes(slopes: th.Tensor) -> th.Tensor:
    return slopes.square().mean(1, keepdim=True).sqrt()


def _of_unit_size(slopes: th.Tensor) -> th.Tensor:
    """On average over the batch."""
    return slopes / (_sizes(slopes).mean() + 1e-12)
