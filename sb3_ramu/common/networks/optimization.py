"""Gradients, Adam and Polyak averaging as pure functions of a dict of tensors."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch as th

State = dict[str, th.Tensor]
Metrics = dict[str, th.Tensor]
Extra = TypeVar("Extra")

ADAM_BETAS = (0.9, 0.999)
ADAM_EPS = 1e-8


class Step(NamedTuple):
    """What an update, or a part of one, did: the entries of the state that it changes, and what it measured."""

    changes: State
    metrics: Metrics


def joined(*steps: Step) -> Step:
    return Step(
        changes={name: tensor for step in steps for name, tensor in step.changes.items()},
        metrics={name: tensor for step in steps for name, tensor in step.metrics.items()},
    )


def gradients(
    loss: Callable[[State], tuple[th.Tensor, Extra]], parameters: State
) -> tuple[State, Extra]:
    """The gradient of `loss(parameters)[0]` in each parameter, and the loss function's second result."""
    leaves = {name: tensor.detach().requires_grad_() for name, tensor in parameters.items()}
    with th.enable_grad():
        value, extra = loss(leaves)
        slopes = th.autograd.grad(value, list(leaves.values()), materialize_grads=True)
    return dict(zip(leaves, slopes, strict=True)), extra


def clipped(slopes: State, max_norm: float) -> tuple[State, th.Tensor]:
    """Gradients that are together no longer than `max_norm`, and their norm before."""
    norm = th.cat([slope.flatten() for slope in slopes.values()]).square().sum().sqrt()
    share = max_norm / norm.clamp(min=max_norm)
    return {name: slope * share for name, slope in slopes.items()}, norm


def initial_adam_state(name: str, parameter: th.Tensor) -> State:
    return {
        f"{name}_momentum": th.zeros_like(parameter),
        f"{name}_power": th.zeros_like(parameter),
        f"{name}_steps": th.zeros(()),
    }


def adam(state: State, name: str, gradient: th.Tensor, learning_rate: th.Tensor | float) -> State:
    """The entries of `state` that one Adam step on the parameter `name` changes."""
    beta1, beta2 = ADAM_BETAS
    steps = state[f"{name}_steps"] + 1
    momentum = th.lerp(state[f"{name}_momentum"], gradient, 1 - beta1)
    power = th.lerp(state[f"{name}_power"], gradient.square(), 1 - beta2)
    correction = (1 - beta2**steps).sqrt()
    # Stacking makes the compiler work these out once, not once per element.
    step_size, eps = th.stack(
        [learning_rate * correction / (1 - beta1**steps), ADAM_EPS * correction]
    )
    return {
        name: state[name] - step_size * momentum / (power.sqrt() + eps),
        f"{name}_momentum": momentum,
        f"{name}_power": power,
        f"{name}_steps": steps,
    }


def train_network(state: State, slopes: State, learning_rate: th.Tensor) -> State:
    """An Adam step on each of a network's weights, which its target copy then follows."""
    changes: State = {}
    for name, slope in slopes.items():
        changes |= adam(state, name, slope, learning_rate)
        target = state[f"{name}_target"]
        changes[f"{name}_target"] = target + state["tau"] * (changes[name] - target)
    return changes


def inverse_softplus(value: float) -> float:
    return value + math.log(-math.expm1(-value))
