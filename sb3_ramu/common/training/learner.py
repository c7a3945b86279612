"""Holds the training state that is not part of the policy, and runs updates on it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_ramu.common import migrations
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.optimization import State, initial_adam_state, inverse_softplus
from sb3_ramu.common.training import hooks
from sb3_ramu.common.training.adversary import update_adversary
from sb3_ramu.common.training.compilation import Stepper, compilation_pays
from sb3_ramu.common.training.recipes import Update, make_recipe
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.policies import Actor, RAMUPolicy
from sb3_ramu.targets import LearnedTarget

Means = dict[str, np.ndarray]  # of each metric, over some updates


class Learner(nn.Module):
    """Duals, optimiser state, the constraint rule's memory, a learned target's parameters, and the adversary."""

    def __init__(self, policy: RAMUPolicy, settings: Settings) -> None:
        super().__init__()
        self.recipe = make_recipe(settings, policy)
        self._settings = settings
        self._policies = (policy,)  # in a tuple, so that its parameters are not saved twice
        self.adversary: Actor | None = None
        self._register_state(policy, settings)
        self._steppers: dict[Any, Stepper] = {}  # by update, and by what its graph has baked in
        self._can_compile = True

    def _register_state(self, policy: RAMUPolicy, settings: Settings) -> None:
        actor = policy.agent.actor
        first_duals = (settings.initial_mean_dual, settings.initial_std_dual)
        duals = th.tensor([[inverse_softplus(dual)] * actor.n_actions for dual in first_duals])
        names = [*policy.agent.weight_names("actor"), *policy.agent.weight_names("critics")]
        if policy.n_prices:
            names.append("actor_prices")
        weights = {name: policy.tensors()[name] for name in names}
        owned: State = {"actor_duals": duals}
        if settings.adversary_prob > 0:
            self.adversary = Actor(actor, actor.mlp.initial_weights())
            self.register_buffer("adversary_target", self.adversary.weights.detach().clone())
            weights["adversary"] = self.adversary.weights
            owned["adversary_duals"] = duals.clone()
        target: Any = self.recipe.target
        if isinstance(target, LearnedTarget):
            parameters = target.initial_parameters(policy.n_inputs, actor.n_actions, policy.n_costs)
            owned |= {f"hook_{name}": parameter for name, parameter in parameters.items()}
        for name, parameter in (weights | owned).items():
            owned |= initial_adam_state(name, parameter)
        owned["rule_memory"] = self.recipe.rule.initial_memory(policy.n_costs)
        owned["change_std"] = th.ones(policy.n_inputs)
        for name, tensor in owned.items():
            self.register_buffer(name, tensor)

        # Controls are set before each run of updates, so they are not saved.
        for name in ("learning_rate", "actor_learning_rate", "tau", "noise", "move_charge"):
            self.register_buffer(name, th.zeros(()), persistent=False)
        self.register_buffer("thresholds", th.zeros(policy.n_costs), persistent=False)
        self.register_buffer("log_price_range", th.zeros(2, policy.n_costs), persistent=False)

    @property
    def policy(self) -> RAMUPolicy:
        return self._policies[0]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        migrations.upgrade_learner(state_dict, prefix, self)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def widen_context(self, n_context: int) -> None:
        """Give the critics, and their optimiser, inputs for more parameters of the uncertainty."""
        for name in ("critics_momentum", "critics_power"):
            setattr(self, name, self.policy.with_context_inputs(getattr(self, name), n_context))
        self.policy.widen_context(n_context)
        self._remake_recipe(self._settings)

    def _remake_recipe(self, settings: Settings) -> None:
        self.recipe = make_recipe(settings, self.policy)
        self._steppers = {}

    @property
    def is_compiled(self) -> bool:
        return any(stepper.is_compiled for stepper in self._steppers.values())

    @property
    def changed(self) -> set[str]:
        """The entries of the state that updates write."""
        of_hook = {name for name, _ in self.named_buffers() if name.startswith("hook_")}
        return of_hook.union(*(stepper.changed for stepper in self._steppers.values()))

    def state(self) -> State:
        """Every tensor that an update reads or writes, sharing memory with the modules."""
        tensors = self.policy.tensors() | dict(self.named_buffers(recurse=False))
        if self.adversary is not None:
            tensors["adversary"] = self.adversary.weights
        return {name: tensor.detach() for name, tensor in tensors.items()}

    def prepare(self, settings: Settings, controls: dict[str, Any]) -> State:
        """The state, with these controls written in. The recipe follows the settings."""
        if (
            settings.recipe_values() != self._settings.recipe_values()
            or self.policy.structure != self.recipe.agent.structure
        ):
            self._remake_recipe(settings)
        self._settings = settings
        defaults = {
            "tau": settings.tau,
            "change_std": self.policy.normalizer.changes.feature_std(),
            "actor_learning_rate": controls["learning_rate"],
        }
        state = self.state()
        for name, value in (defaults | controls).items():
            state[name].copy_(th.as_tensor(value))
        return state

    def run(
        self,
        update: Update,
        state: State,
        batches: Iterable[Batch],
        numbers: range,
        n_expected: float,
        extra_losses: dict[str, hooks.ExtraLoss],
        trains_adversary: bool = True,
    ) -> Means:
        """Update the state in place, once for each batch.

        :param numbers: Of these updates, among all that the model has made.
        :param n_expected: How many there will be in all, which decides whether compiling pays.
        """
        has_own_target = hooks.has_own_target(self._settings)
        history: dict[Stepper, list[th.Tensor]] = {}
        for number, batch in zip(numbers, batches, strict=True):
            if extra_losses:
                inputs = state | hooks.extra_gradients(self.policy, extra_losses, batch)
            else:
                inputs = state
            if has_own_target:
                inputs = inputs | self._own_targets(state, batch)
            steps = [(update, inputs)]
            if (
                trains_adversary
                and self.adversary is not None
                and number % self._settings.adversary_interval == 0
            ):
                steps.append((update_adversary, state))
            for function, entries in steps:
                stepper = self._stepper(function, entries, batch, n_expected)
                history.setdefault(stepper, []).append(stepper(entries, batch))
        return {
            name: mean.numpy()
            for stepper, vectors in history.items()
            for name, mean in stepper.name_metrics(th.stack(vectors).mean(0).cpu()).items()
        }

    def _own_targets(self, state: State, batch: Batch) -> State:
        with th.no_grad():
            targets, step = hooks.target_step(self.recipe, state, batch)
            for name, tensor in step.changes.items():
                state[name].copy_(tensor)
        return targets

    def _stepper(self, update: Update, state: State, batch: Batch, n_expected: float) -> Stepper:
        settings = self._settings
        baked_in = (
            len(state),
            *batch.tensors(),
            len(batch.rewards),
            settings.compile,
            settings.overlap_updates,
        )
        if (update, baked_in) not in self._steppers:
            self._steppers[update, baked_in] = Stepper(
                self._with_targets(update, state), self.recipe
            )
        stepper = self._steppers[update, baked_in]
        if not stepper.is_compiled and self._should_compile(state, batch, n_expected):
            self._can_compile = stepper.compile(state, batch)
        return stepper

    def _with_targets(self, update: Update, state: State) -> Update:
        if "reward_targets" in state:
            return hooks.with_given_targets(update)
        is_learned = (
            isinstance(self.recipe.target, LearnedTarget) and update is not update_adversary
        )
        return hooks.with_learned_target(update) if is_learned else update

    def _should_compile(self, state: State, batch: Batch, n_expected: float) -> bool:
        settings = self._settings
        holds_users_code = self.recipe.agent.extractors or not hooks.is_built_in(
            settings.constraint_rule
        )
        if holds_users_code or not (self._can_compile and settings.compile):
            return False
        return settings.compile is True or compilation_pays(self.recipe, state, batch, n_expected)
