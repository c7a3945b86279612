"""Runs the user's own code beside an update, and never inside its compiled graph, where it would be fixed as first traced."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch as th

from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.optimization import State, Step, adam, gradients, joined
from sb3_ramu.common.training.recipes import Update
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.risk import Distortion
from sb3_ramu.targets import LearnedTarget, Targets
from sb3_ramu.update import Recipe

ExtraLoss = Callable[[Batch], th.Tensor | float]


def is_built_in(part: Any) -> bool:
    """Whether it is named by a string, or is one of our own objects that cannot change."""
    is_frozen = getattr(getattr(part, "__dataclass_params__", None), "frozen", False)
    is_ours = type(part).__module__.startswith("sb3_ramu.") and not isinstance(part, Distortion)
    return isinstance(part, str | None) or (is_ours and is_frozen)


def has_own_target(settings: Settings) -> bool:
    return not all(
        map(is_built_in, (settings.target, settings.risk_measure, settings.cost_risk_measure))
    )


def target_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Step]:
    """The targets, as entries for `with_given_targets`, and the step on a learned target's own parameters."""
    hook: Any = recipe.target
    value = recipe.next_values(recipe.agent.at(state, batch))
    if not isinstance(hook, LearnedTarget):
        return _as_entries(hook(batch, value), batch), Step({}, {})

    def loss(parameters: State) -> tuple[th.Tensor, Targets]:
        targets, hook_loss = hook(batch, value, parameters)
        return hook_loss, targets

    rates = hook.learning_rates()
    slopes, targets = gradients(loss, {name: state[f"hook_{name}"] for name in rates})
    changes: State = {}
    for name, slope in slopes.items():
        changes |= adam(state, f"hook_{name}", slope, rates[name])
    return _as_entries(targets, batch), Step(changes, {})


def _as_entries(targets: Targets, batch: Batch) -> State:
    expected = [tuple(batch.rewards.shape), tuple(batch.costs.shape)]
    shapes = [tuple(target.shape) for target in targets]
    if shapes != expected:
        raise InputError(
            f"The target hook must return reward and cost targets shaped {expected}, like batch.rewards and "
            f"batch.costs, but it returned {shapes if len(shapes) < 4 else 'one tensor'}."
        )
    # A compiled graph takes one layout and one type.
    reward_targets, cost_targets = (target.detach().float().contiguous() for target in targets)
    return {"reward_targets": reward_targets, "cost_targets": cost_targets}


def with_given_targets(update: Update) -> Update:
    """The update, with its targets taken from the state."""

    def run(recipe: Recipe, state: State, batch: Batch) -> Step:
        targets = state["reward_targets"], state["cost_targets"]
        return update(replace(recipe, target=lambda batch, value: targets), state, batch)

    return run


def with_learned_target(update: Update) -> Update:
    """The update, after a step on the target's parameters. All of it can be compiled."""

    def run(recipe: Recipe, state: State, batch: Batch) -> Step:
        targets, hook_step = target_step(recipe, state, batch)
        return joined(hook_step, with_given_targets(update)(recipe, state | targets, batch))

    return run


def extra_gradients(policy: RAMUPolicy, losses: dict[str, ExtraLoss], batch: Batch) -> State:
    """Entries that `Agent.gradients` adds to its own.

    :param losses: By network. Each is a function of the policy's modules, and moves only that network.
    """
    weights = policy.tensors()
    entries: State = {}
    for network, loss in losses.items():
        names = policy.agent.weight_names(network)
        with th.enable_grad(), policy.taking_raw_observations():
            term = th.as_tensor(loss(batch))
        if term.numel() != 1:
            raise InputError(
                f"An extra loss must be one number, not a tensor shaped {tuple(term.shape)}. Take its mean."
            )
        if term.requires_grad:
            slopes = th.autograd.grad(
                term, [weights[name] for name in names], materialize_grads=True
            )
        else:  # it may be switched off for a while
            slopes = tuple(th.zeros_like(weights[name]) for name in names)
        entries |= {
            f"{name}_extra_gradient": slope.contiguous()
            for name, slope in zip(names, slopes, strict=True)
        }
    return entries
