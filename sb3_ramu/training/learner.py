"""Holds the training state that is not part of the policy, and runs updates on it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_ramu.core.acceleration import Stepper
from sb3_ramu.core.discrete_step import update_discrete_adversary
from sb3_ramu.core.interfaces import Batch, LearnedTarget
from sb3_ramu.core.mpo import inverse_softplus
from sb3_ramu.core.optimization import State, initial_adam_state
from sb3_ramu.core.update import update_adversary, update_agent
from sb3_ramu.policies import Actor, RAMUPolicy
from sb3_ramu.training.recipes import make_recipe
from sb3_ramu.training.settings import Settings

_CRITIC_MOMENTS = ("critics_momentum", "critics_power")


class Learner(nn.Module):
    """Duals, optimiser state, the constraint rule's memory, a learned target's parameters, and the adversary."""

    def __init__(self, policy: RAMUPolicy, settings: Settings) -> None:
        super().__init__()
        self.recipe = recipe = make_recipe(settings, policy)
        self._settings, self._policy = settings, (policy,)  # in a tuple, so that its parameters are not saved twice
        n_features, n_actions = recipe.actor.mlp.n_inputs, recipe.actor.n_actions
        duals = th.tensor(
            [[inverse_softplus(dual)] * n_actions for dual in (settings.initial_mean_dual, settings.initial_std_dual)]
        )
        owned: State = {"actor_duals": duals}
        networks: State = {"actor": policy.actor.weights, "critics": policy.critics}
        if policy.n_prices:
            networks["actor_prices"] = policy.actor_prices

        self.adversary: Actor | None = None
        if recipe.adversary_prob > 0:
            self.adversary = Actor(recipe.actor, recipe.actor.mlp.initial_weights())
            self.register_buffer("adversary_target", self.adversary.weights.detach().clone())
            networks["adversary"], owned["adversary_duals"] = self.adversary.weights, duals.clone()
        if isinstance(recipe.target, LearnedTarget):
            parameters = recipe.target.initial_parameters(n_features, n_actions, policy.n_costs)
            owned |= {f"hook_{name}": parameter for name, parameter in parameters.items()}

        for name, parameter in (networks | owned).items():
            owned |= initial_adam_state(name, parameter)
        owned |= {"rule_memory": recipe.rule.initial_memory(policy.n_costs), "change_std": th.ones(n_features)}
        for name, tensor in owned.items():
            self.register_buffer(name, tensor)
        controls = dict.fromkeys(("learning_rate", "actor_learning_rate", "tau", "noise", "move_charge"), ())
        n_costs = policy.n_costs
        for name, shape in (controls | {"thresholds": (n_costs,), "log_price_range": (2, n_costs)}).items():
            self.register_buffer(name, th.zeros(shape), persistent=False)

        self._signature: Any = None
        self._steppers: list[Stepper] = []
        self._can_compile = True

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        (policy,) = self._policy
        if policy.auto and f"{prefix}critics_power" in state_dict and f"{prefix}actor_prices_power" not in state_dict:
            # Up to format 3, "auto" had no prices, and kept its multiplier as the rule's memory.
            for name, own in self.named_buffers(recurse=False):
                if name.startswith("actor_prices") or (name == "rule_memory" and not len(own)):
                    state_dict[prefix + name] = th.zeros_like(own)
                elif name in _CRITIC_MOMENTS:
                    state_dict[prefix + name] = policy.with_price_inputs(state_dict[prefix + name])
        super()._load_from_state_dict(state_dict, prefix, *args)

    def widen_context(self, n_context: int) -> None:
        """Give the critics, and their optimiser, inputs for more parameters of the uncertainty."""
        (policy,) = self._policy
        end = len(policy.observation_mean) + policy.n_prices + policy.n_context
        for name in _CRITIC_MOMENTS:
            setattr(self, name, policy.critic_function.mlp.with_inputs(getattr(self, name), end, n_context - policy.n_context))
        policy.widen_context(n_context)
        self.recipe = make_recipe(self._settings, policy)

    @property
    def is_compiled(self) -> bool:
        return any(stepper.is_compiled for stepper in self._steppers)

    def state(self) -> State:
        """Every tensor that an update reads or writes, sharing memory with the modules."""
        (policy,) = self._policy
        tensors = {
            "actor": policy.actor.weights,
            "actor_target": policy.actor_target.weights,
            "critics": policy.critics,
            "critics_target": policy.critics_target,
            **({} if self.adversary is None else {"adversary": self.adversary.weights}),
            **dict(policy.named_buffers(recurse=False)),
            **dict(self.named_buffers(recurse=False)),
        }
        return {name: tensor.detach() for name, tensor in tensors.items()}

    @property
    def changed(self) -> set[str]:
        """The entries of the state that updates write."""
        return {name for stepper in self._steppers for name in stepper.changed}

    def prepare(self, settings: Settings, batch: Batch, expected: float, controls: dict[str, Any]) -> State:
        """Get ready for updates on batches like this one, and return the state to run them on.

        :param expected: How many updates there will be in all, which decides whether compiling pays.
        :param controls: Entries of the state to set first, such as the learning rate.
        """
        state = self.prepared_state(settings, controls)
        self._choose_steppers(batch.observations.shape)
        for stepper in self._steppers:
            self._can_compile = stepper.speed_up(state, batch, settings.compile, expected, self._can_compile)
        return state

    def update(self, state: State, batches: Iterable[Batch], updates: range) -> dict[str, np.ndarray]:
        """Run the numbered updates in place, and return the mean of each metric."""
        totals: dict[Stepper, tuple[Any, int]] = {}
        for number, batch in zip(updates, batches, strict=True):
            for stepper in self._steppers if number % self._settings.adversary_interval == 0 else self._steppers[:1]:
                total, count = totals.get(stepper, (0, 0))
                totals[stepper] = (total + stepper(state, batch), count + 1)
        return {
            name: mean.numpy()
            for stepper, (total, count) in totals.items()
            for name, mean in stepper.name_metrics((total / count).cpu()).items()
        }

    def prepared_state(self, settings: Settings, controls: dict[str, Any]) -> State:
        """The state, with these controls written in. The recipe follows the settings."""
        (policy,), state = self._policy, self.state()
        if settings is not self._settings and settings.compiled_values() != self._settings.compiled_values():
            self.recipe = make_recipe(settings, policy)
        self._settings = settings
        inputs = {"tau": settings.tau, "change_std": policy.normalizer.changes.feature_std()}
        for name, value in (inputs | {"actor_learning_rate": controls["learning_rate"]} | controls).items():
            state[name].copy_(th.as_tensor(value))
        return state

    def _choose_steppers(self, batch_shape: th.Size) -> None:
        """Start afresh on a change to anything that a graph has baked in: the hook's attributes too, and the threads."""
        recipe, settings = self.recipe, self._settings
        hook_settings = {name: _identity(value) for name, value in getattr(recipe.target, "__dict__", {}).items()}
        fixed = vars(recipe) | {"target": _identity(recipe.target)}
        signature = (fixed, hook_settings, batch_shape, settings.compile, settings.overlap_updates)
        if signature != self._signature:
            self._signature = signature
            adversary_step = update_discrete_adversary if recipe.critics.discrete else update_adversary
            functions = [update_agent] if self.adversary is None else [update_agent, adversary_step]
            self._steppers = [Stepper(function, recipe) for function in functions]


def _identity(value: Any) -> Any:
    """Something that compares equal for as long as `value` would compile to the same graph."""
    if isinstance(value, th.Tensor | np.ndarray):
        return value.tolist()
    return value if isinstance(value, int | float | str | tuple | None) else id(value)
