"""The SB3 policy: an actor, stacked reward and cost critics, their target copies and their normalisation."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import nn

from sb3_ramu.core.memory import Memory
from sb3_ramu.core.networks import MLP, CategoricalActor, Critics, GaussianActor
from sb3_ramu.core.primitives import Array, normal, standardize
from sb3_ramu.core.structure import Structure
from sb3_ramu.core.values import LogitCosts, ScaledValues
from sb3_ramu.data.actions import DiscreteActions, actions_of
from sb3_ramu.data.normalizer import Normalizer
from sb3_ramu.data.spaces import Standardization, flatten
from sb3_ramu.utils.validation import InputError, check_integer, check_names, check_number

__all__ = ["MlpPolicy", "MultiInputPolicy", "RAMUPolicy"]

POLICY_KWARGS = ("net_arch", "n_critics", "initial_std", "min_value_scale", "activation_fn", "auto", "n_context", "overrides")
PAPER_NETWORKS = [256, 256, 256]
MAX_WIDTH = 16_384
FIRST_COST_LOGIT = -3.0
# Up to format 3, "auto" valued a cost that had never been negative as softplus(gain * output + shift) / gain.
EARLIER_GAIN, EARLIER_SHIFT = 4.0, -2.0
# Parameters of format 1 hold scales but not their moments. They are taken to rest on this many steps.
ASSUMED_STEPS = 100_000


class Actor(nn.Module):
    """Maps normalised observations to the mean and standard deviation of actions in [-1, 1], or to log-probabilities."""

    def __init__(self, function: GaussianActor | CategoricalActor, weights: th.Tensor) -> None:
        super().__init__()
        self.function = function
        self.weights = nn.Parameter(weights, requires_grad=False)
        self._parts: list[th.Tensor] = []
        self._arrays: list[np.ndarray] = []
        self.from_observations: Callable[[PyTorchObs, bool], th.Tensor] | None = None

    def forward(self, states: Array, deterministic: bool | None = None) -> Any:
        """With `deterministic`, it is called as SAC's actor is: on the env's observations, for actions in [-1, 1]."""
        if deterministic is not None and self.from_observations is not None:
            return self.from_observations(states, deterministic)
        return self.function(self.layers(states), states)

    def sample(self, states: Array, deterministic: bool = False, forbidden: Array = None) -> Array:
        noise = None if deterministic else normal(states, (len(states), self.function.n_actions))
        return self.function.act(self.layers(states), states, noise, forbidden)

    def layers(self, states: Array) -> list[Array]:
        # Training changes the weights in place, so the views last until the weights move or are replaced.
        if not self._parts or self._parts[0].data_ptr() != self.weights.data_ptr():
            self._parts = self.function.mlp.unpack(self.weights.detach())
            self._arrays = [part.numpy() for part in self._parts if part.is_cpu]
        return self._arrays if isinstance(states, np.ndarray) else self._parts

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_parts": [], "_arrays": []}  # copied views would no longer be views


class RAMUPolicy(BasePolicy):
    """Policy class for RAMUSafe.

    :param observation_space: Observation space
    :param action_space: Action space
    :param lr_schedule: Unused: RAMUSafe owns the optimiser
    :param net_arch: Hidden widths of the actor and critics, or `dict(pi=[...], qf=[...])`
    :param n_critics: Critics for reward and for each cost; the most pessimistic one counts
    :param initial_std: The standard deviation of actions before training, with actions in [-1, 1]
    :param min_value_scale: A floor on the scale of the critics' outputs
    :param n_costs: Number of constraints; RAMUSafe sets it from `cost_budget`
    :param activation_fn: A class such as `nn.ReLU`, for every hidden layer. None is the paper's tanh, then ELU
    :param input_scaling: The mean and std of a VecNormalize that observations have passed through; RAMUSafe sets it
    :param auto: The networks of `preset="auto"`, which sets it
    :param n_context: The critics' inputs for the point of the uncertainty; `preset="auto"` sets it
    :param memory: Whether a summary of the past is among the inputs; RAMUSafe sets it
    :param deterministic: Whether it always takes its mean or likeliest action; `preset="auto"` sets it
    :param integrate: The features that it drives to zero by integral action; RAMUSafe sets it
    :param action_rate: Its largest move in one step, as a share of the action's range; RAMUSafe sets it
    :param overrides: With `integrate`, whether the network may hold the action back; `design` sets it
    """

    observation_mean: th.Tensor
    observation_std: th.Tensor
    value_scales: th.Tensor
    # With `auto`:
    actor_prices: th.Tensor  # how the actor's first bias changes with each price
    actor_prices_target: th.Tensor
    deployed_prices: th.Tensor  # those that the actor's first bias holds, each from -1 to 1
    cost_bounds: th.Tensor  # see `LogitCosts`
    horizon: th.Tensor
    signed_heads: th.Tensor  # zeros, unless the critics are still as format 3 saved them. Then 1 marks the linear heads

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule | None = None,
        net_arch: list[int] | dict[str, list[int]] | None = None,
        n_critics: int = 2,
        initial_std: float = 0.3,
        min_value_scale: float = 0.0,
        n_costs: int = 1,
        activation_fn: type[nn.Module] | None = None,
        input_scaling: tuple[np.ndarray, np.ndarray] | None = None,
        auto: bool = False,
        n_context: int | None = None,
        memory: bool = False,
        deterministic: bool = False,
        integrate: Sequence[int] = (),
        action_rate: float | None = None,
        overrides: bool = False,
    ) -> None:
        super().__init__(observation_space, action_space, squash_output=isinstance(action_space, spaces.Box))
        self.net_arch = list(PAPER_NETWORKS) if net_arch is None else net_arch
        self.n_critics = check_integer("n_critics", n_critics, 1, 100)
        self.initial_std = check_number("initial_std", initial_std, "(0, inf)")
        self.min_value_scale = check_number("min_value_scale", min_value_scale, "[0, inf)")
        self.n_costs, self.activation_fn, self.input_scaling = n_costs, activation_fn, input_scaling

        self.auto, self.actions, self.deterministic = auto, actions_of(action_space), deterministic
        n_features, n_actions = spaces.flatdim(observation_space), self.actions.width
        self.integrate, self.action_rate, is_structured = integrate, action_rate, bool(integrate or action_rate)
        if is_structured and (isinstance(self.actions, DiscreteActions) or self.actions.is_whole):
            raise InputError(f"integrate and action_rate are for continuous actions, not {action_space}. Leave them out.")
        if len(integrate) > n_actions:
            raise InputError(f"{n_actions} action(s) cannot drive {len(integrate)} errors to zero. List fewer in integrate.")
        own_memory, self._calls_without_state = Memory(n_features, n_actions, marks_start=is_structured), 0
        self.memory = own_memory if memory or is_structured else None
        self.structure = Structure(own_memory, tuple(integrate), action_rate, overrides) if is_structured else None
        n_features += self.memory.n_features if self.memory else 0
        self.n_context, self.n_prices = n_context or 0, n_costs * auto
        self.value_model, n_known = LogitCosts() if auto else ScaledValues(), n_features + self.n_prices + self.n_context
        actor: GaussianActor | CategoricalActor
        if isinstance(self.actions, DiscreteActions):
            actor = CategoricalActor(self._mlp("pi", n_features, n_actions), self.actions.groups)
            critic = self._mlp("qf", n_known, n_actions)
        else:
            n_gains = self.structure.n_terms if self.structure else 0
            actor = GaussianActor(replace(self._mlp("pi", n_features, 2 * n_actions), n_gains=n_gains), self.initial_std)
            critic = self._mlp("qf", n_known + n_actions, 1)
        self.actor = Actor(actor, actor.mlp.initial_weights())
        self.actor.from_observations = self._predict
        self.actor_target = Actor(actor, self.actor.weights.clone())
        self.critic_function = Critics(critic, self.actions.is_discrete)
        critics = self.critic_function.mlp.initial_weights(1 + n_costs, self.n_critics)
        if auto:
            critic.transform_outputs(critics[1:], 1, FIRST_COST_LOGIT)
        self.critics = nn.Parameter(critics, requires_grad=False)
        self.critics_target = nn.Parameter(critics.clone(), requires_grad=False)

        self.normalizer = Normalizer(n_features, n_costs)
        self.register_buffer("observation_mean", th.zeros(n_features))
        self.register_buffer("observation_std", th.ones(n_features))
        self.register_buffer("value_scales", th.ones(1 + n_costs))
        for name, tensor in self._unpriced().items():
            self.register_buffer(name, tensor)

    @property
    def overrides(self) -> bool:
        return self.structure is not None and self.structure.overrides

    def _unpriced(self) -> dict[str, th.Tensor]:
        """The tensors that only `auto` has, for a policy that acts alike at every price."""
        n, width = self.n_costs, self.actor.function.mlp.shapes[0][1]
        shapes: dict[str, Any] = dict.fromkeys(("actor_prices", "actor_prices_target"), (n, width))
        shapes |= {"deployed_prices": (n,), "cost_bounds": (2, n), "signed_heads": (1 + n,)}
        return {name: th.zeros(shape) for name, shape in shapes.items()} | {"horizon": th.ones(())} if self.auto else {}

    def _mlp(self, network: str, n_inputs: int, n_outputs: int) -> MLP:
        widths = _widths(self.net_arch, network)
        has_norm = bool(widths) and not (self.auto and network == "pi")
        return MLP(n_inputs, widths, n_outputs, has_norm, _activation(self.activation_fn), self.auto)

    def refresh_scales(self) -> None:
        """Give the networks the normaliser's latest statistics. Until then they act as they were last trained to."""
        observations, scales = self.normalizer.observations, self.normalizer.returns.value_scale()[: 1 + self.n_costs]
        self.observation_mean.copy_(th.as_tensor(observations.mean))
        self.observation_std.copy_(th.as_tensor(observations.feature_std()))
        self.value_scales.copy_(th.as_tensor(np.maximum(scales, self.min_value_scale)))

    def note_signs(self, costs: np.ndarray) -> None:
        """Let the critics of `auto` go below zero for each column of `costs` that does. Training does so by itself."""
        if self.auto:
            self.cost_bounds[0].clamp_(max=self.cost_bounds.new_tensor(costs.min(0, initial=0)))

    def deploy_prices(self, prices: np.ndarray) -> None:
        """Fold these prices into the first bias of the actor and of its target, which then act at them."""
        change = self.deployed_prices.new_tensor(prices) - self.deployed_prices
        for actor, rows in ((self.actor, self.actor_prices), (self.actor_target, self.actor_prices_target)):
            actor.function.mlp.unpack(actor.weights.detach())[1].add_(change @ rows)
        self.deployed_prices += change

    def widen_context(self, n_context: int) -> None:
        """Give the critics inputs for more parameters of the uncertainty. Their values stay as they were."""
        mlp, change = self.critic_function.mlp, n_context - self.n_context
        for critics in (self.critics, self.critics_target):
            critics.data = mlp.with_inputs(critics.data, len(self.observation_mean) + self.n_prices + self.n_context, change)
        self.critic_function = replace(self.critic_function, mlp=replace(mlp, n_inputs=mlp.n_inputs + change))
        self.n_context = n_context

    def with_price_inputs(self, critics: th.Tensor) -> th.Tensor:
        """Critics of format 3 or earlier, or their moments, in today's layout. Inputs for guessed faults are left out."""
        mlp, start = self.critic_function.mlp, len(self.observation_mean)
        critics = mlp.with_inputs(critics[:, : self.n_critics], start, self.n_prices)
        change = (self.critics.shape[-1] - critics.shape[-1]) // mlp.shapes[0][1]
        return mlp.with_inputs(critics, start + self.n_prices + self.n_context - max(change, 0), change)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if self.auto and f"{prefix}signed_heads" in state_dict and f"{prefix}actor_prices" not in state_dict:
            for name in ("critics", "critics_target"):
                state_dict[prefix + name] = self.with_price_inputs(state_dict[prefix + name])
            for name, tensor in self._unpriced().items():
                state_dict.setdefault(prefix + name, tensor)
        super()._load_from_state_dict(state_dict, prefix, *args)
        if f"{prefix}value_scales" in state_dict and f"{prefix}normalizer.returns.table" not in state_dict:
            self.normalizer.observations.assume(ASSUMED_STEPS, self.observation_mean, self.observation_std)
            self.normalizer.returns.assume(ASSUMED_STEPS, 0 * self.value_scales, self.value_scales)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = ("observation_space", "action_space", "n_costs", "input_scaling", "deterministic", *POLICY_KWARGS)
        found = {name: getattr(self, name) for name in (*names, "integrate", "action_rate")}
        newer = () if self.structure else ("integrate", "action_rate", "overrides")  # a user's class need not take these
        return {name: value for name, value in found.items() if name not in newer} | {"memory": self.memory is not None}

    def normalize(self, features: th.Tensor) -> th.Tensor:
        return standardize(features, self.observation_mean, self.observation_std)

    def sample_actions(
        self,
        actor: Actor,
        features: np.ndarray,
        deterministic: bool = False,
        forbidden: np.ndarray | None = None,
        prices: np.ndarray | None = None,
        noise: np.ndarray | None = None,
        parts: Sequence[np.ndarray] | None = None,
    ) -> np.ndarray:
        """The quick path: an actor's actions in [-1, 1], or its numbered choices, for flat, raw observations and memory.

        :param prices: For the target actor, a row of prices for each observation, in place of the deployed ones
        :param noise: The standard normal numbers to sample by
        :param parts: On a CPU, layers to use in place of the actor's
        """
        tensors = [self.observation_mean, self.observation_std]
        tensors += [] if prices is None else [self.deployed_prices, self.actor_prices_target]
        given: list[Any] = [features, forbidden, prices, noise]
        if is_cpu := tensors[0].is_cpu:
            mean, std, *priced = (tensor.numpy() for tensor in tensors)
        else:
            mean, std, *priced = tensors  # type: ignore[assignment]
            given = [None if rows is None else th.as_tensor(rows, device=self.device) for rows in given]
        inputs, forbidden, prices, noise = given
        layers, structure = list(parts or actor.layers(inputs)), self.structure
        if priced:
            layers[1] = layers[1] + (prices - priced[0]) @ priced[1]
        if noise is None and not deterministic:
            noise = normal(inputs, (len(inputs), actor.function.n_actions))
        if structure is not None and structure.errors:
            actions = structure.regulate(actor.function.mlp, layers, inputs, mean, std)
        else:
            actions = actor.function.act(layers, standardize(inputs, mean, std), noise, forbidden)  # type: ignore[arg-type]
        actions = actions if structure is None else structure.limited(inputs, actions)
        return actions if is_cpu else actions.cpu().numpy()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        """As in SB3. With a memory, the state is a tuple of one array, shaped (envs, size); zeros start an episode."""
        if type(self) is not RAMUPolicy and self.memory is None and action_masks is None:  # it may have its own `_predict`
            return super().predict(observation, state, episode_start, deterministic)
        return self._act(observation, state, episode_start, deterministic, action_masks)

    def _act(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool, action_masks: Any, **options: Any
    ) -> tuple[np.ndarray, Any]:
        """:param options: Of `sample_actions`"""
        (inputs, is_batch), actions, forbidden = self.inputs_of(observation, state, episode_start), self.actions, None
        if action_masks is not None:
            if not isinstance(actions, DiscreteActions):
                raise InputError(f"action_masks are for discrete actions, not for {self.action_space}. Leave them out.")
            forbidden = actions.forbidden(actions.check_masks(action_masks, len(inputs)))
        chosen = self.sample_actions(self.actor, inputs, deterministic or self.deterministic, forbidden, **options)
        if self.memory is not None:
            state = (
                self.memory.remember(inputs, actions.one_hot(chosen) if isinstance(actions, DiscreteActions) else chosen),
            )
        found = actions.to_env(chosen if actions.is_discrete else chosen.reshape(-1, *actions.shape))
        return found if is_batch else found.squeeze(0), state

    def inputs_of(self, observation: Any, state: Any, episode_start: Any) -> tuple[np.ndarray, bool]:
        """As `features_of`, with the memory beside them."""
        features, is_batch = self.features_of(observation)
        if self.memory is None:
            return features, is_batch
        return self.memory.recall(self._checked_state(state, episode_start, len(features)), features), is_batch

    def features_of(self, observation: Any) -> tuple[np.ndarray, bool]:
        """Raw, flat rows, and whether a batch was given. One array, as in a control loop, skips torch and its overhead."""
        space = self.observation_space
        is_array = isinstance(space, spaces.Box) and isinstance(observation, np.ndarray)
        if is_array and space.shape and space.shape in (observation.shape, observation.shape[1:]):
            is_batch = observation.shape != space.shape
            features = flatten(space, observation if is_batch else observation[None])
        elif isinstance(observation, tuple) and len(observation) == 2 and isinstance(observation[1], dict):
            raise InputError(
                "predict() got the (observation, info) that Gymnasium's reset returns. Pass the observation alone."
            )
        else:
            tensors, is_batch = self.obs_to_tensor(observation)
            features = flatten(space, tensors).cpu().numpy()
        if self.input_scaling is not None:
            features = Standardization(*self.input_scaling).undo(features).astype(np.float32)
        return features, is_batch

    def _checked_state(self, state: Any, episode_start: Any, n_envs: int) -> np.ndarray:
        assert self.memory is not None
        starts = np.zeros(1, bool) if episode_start is None else np.ravel(episode_start).astype(bool)
        self._calls_without_state = self._calls_without_state + 1 if state is None and not starts.all() else 0
        if self._calls_without_state == 2 or (self._calls_without_state == 1 and episode_start is not None):
            warnings.warn(
                "This policy has a memory, and predict() got no state, so it acts as if each step began an episode. Write: "
                "action, state = model.predict(observation, state, episode_start).",
                stacklevel=5,
            )
        shape = (n_envs, self.memory.state_size)
        if (state is not None and np.size(state) != np.prod(shape)) or len(starts) not in (1, n_envs):
            raise InputError(
                f"For {n_envs} env(s), pass the state that predict() returned for as many, and one episode_start each."
            )
        rows = np.zeros(shape, np.float32) if state is None else np.asarray(state, np.float32).reshape(shape)
        return np.where(starts[:, None], np.float32(0), rows)

    def _states(self, observation: PyTorchObs) -> th.Tensor:
        features = flatten(self.observation_space, observation)
        features = features if self.input_scaling is None else Standardization(*self.input_scaling).undo(features)
        return self.normalize(nn.functional.pad(features, (0, self.memory.n_features)) if self.memory else features)

    def forward(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        return self._predict(observation, deterministic)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        if self.memory is not None:
            raise InputError("A policy with a memory needs its state. Call predict(), or export it with sb3_ramu.export.")
        actions = self.actor.sample(self._states(observation), deterministic or self.deterministic)
        return self.actions.to_env(actions) if self.actions.is_discrete else actions  # SB3 unscales the others

    def unscale_action(self, scaled_action: np.ndarray) -> np.ndarray:
        if isinstance(self.actions, DiscreteActions):
            return self.actions.to_env(np.reshape(scaled_action, (-1, len(self.actions.groups))))
        return self.actions.to_env(scaled_action)

    def scale_action(self, action: np.ndarray) -> np.ndarray:
        return self.actions.from_env(action)

    def action_values(self, observation: Any, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The critics' reward values (batch,) and cost values (batch, constraints), all in the environment's units."""
        states = self._states(self.obs_to_tensor(observation)[0])  # with a memory, as at an episode's start
        scaled = self.scale_action(np.reshape(action, (len(states), *(self.action_space.shape or ()))))
        actions = th.as_tensor(self.actions.to_rows(scaled), dtype=th.float32, device=self.device).flatten(1)
        if self.auto:
            states = th.cat([states, self.deployed_prices.expand(len(states), -1)], 1)
        outputs, model = self.critic_function(self.critics, states, actions), self.value_model
        if self.auto and self.signed_heads.any():
            positive = nn.functional.softplus(EARLIER_GAIN * outputs + EARLIER_SHIFT) / EARLIER_GAIN
            outputs, model = th.where(self.signed_heads[:, None, None] > 0, outputs, positive), ScaledValues()
        values = model.values(dict(self.named_buffers()), outputs, th.arange(1 + self.n_costs, device=self.device))
        return values[0].cpu().numpy(), values[1:].T.cpu().numpy()


def _widths(net_arch: list[int] | dict[str, list[int]], network: str) -> tuple[int, ...]:
    widths: Any = net_arch
    if isinstance(net_arch, dict):
        check_names("key in net_arch", net_arch, ["pi", "qf"])
        widths = net_arch.get(network)
    if not isinstance(widths, list | tuple):
        raise InputError(f"net_arch is a list of widths, or dict(pi=[...], qf=[...]), not {net_arch!r}.")
    return tuple(check_integer("A width in net_arch", width, 2, MAX_WIDTH) for width in widths)


def _activation(activation_fn: Any) -> nn.Module | None:
    if activation_fn is None:
        return None
    if isinstance(activation_fn, str):  # from a grid file
        activation_fn = getattr(nn, activation_fn.rpartition(".")[2], activation_fn)
    module = activation_fn() if callable(activation_fn) and not isinstance(activation_fn, nn.Module) else None
    if not isinstance(module, nn.Module) or list(module.parameters()):
        raise InputError(f"activation_fn is a class with no parameters of its own, such as nn.ReLU, not {activation_fn!r}.")
    if getattr(module, "inplace", False):
        module.inplace = False  # type: ignore[assignment]
    return module.eval()


MlpPolicy = RAMUPolicy
MultiInputPolicy = RAMUPolicy
