"""The SB3 policy: an actor, stacked reward and cost critics, their target copies and their normalisation."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import (
    BaseFeaturesExtractor,
    CombinedExtractor,
    FlattenExtractor,
)
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import nn

from sb3_ramu.auto.agent import FIRST_COST_LOGIT, PricedAgent
from sb3_ramu.common import migrations
from sb3_ramu.common.data.actions import DiscreteActions, actions_of
from sb3_ramu.common.data.normalizer import Normalizer
from sb3_ramu.common.data.spaces import Standardization, flatten
from sb3_ramu.common.networks.actors import CategoricalActor, GaussianActor
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.common.networks.critics import Critics
from sb3_ramu.common.networks.features import extracted, weight_key
from sb3_ramu.common.networks.memory import Memory
from sb3_ramu.common.networks.mlp import MLP
from sb3_ramu.common.networks.modules import Actor, Critic, activation_of, widths_of
from sb3_ramu.common.networks.optimization import State
from sb3_ramu.common.networks.primitives import Array, normal, standardize
from sb3_ramu.common.networks.structure import Structure
from sb3_ramu.common.utils.validation import InputError, check_integer, check_number

__all__ = ["MlpPolicy", "MultiInputPolicy", "RAMUPolicy"]

POLICY_KWARGS = (
    "net_arch",
    "n_critics",
    "initial_std",
    "min_value_scale",
    "activation_fn",
    "features_extractor_class",
    "features_extractor_kwargs",
    "auto",
    "n_context",
    "overrides",
)
PAPER_NETWORKS = [256, 256, 256]


class RAMUPolicy(BasePolicy):
    """Policy class for RAMUSafe. Its defaults are the paper's.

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
    :param features_extractor_class: As in SB3. The actor has one and the critics share another, after the perturbation
    :param features_extractor_kwargs: Its keywords
    """

    observation_mean: th.Tensor
    observation_std: th.Tensor
    value_scales: th.Tensor
    # With `auto`:
    actor_prices: th.Tensor  # how the actor's first bias changes with each price
    actor_prices_target: th.Tensor
    deployed_prices: th.Tensor  # those that the actor's first bias holds, each from -1 to 1
    cost_bounds: th.Tensor  # see `PricedAgent`
    horizon: th.Tensor
    signed_heads: th.Tensor  # see `migrations.convert_cost_critics`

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
        features_extractor_class: type[BaseFeaturesExtractor] = FlattenExtractor,
        features_extractor_kwargs: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(
            observation_space,
            action_space,
            features_extractor_class,
            features_extractor_kwargs,
            squash_output=isinstance(action_space, spaces.Box),
        )
        self.net_arch = list(PAPER_NETWORKS) if net_arch is None else net_arch
        self.n_critics = check_integer("n_critics", n_critics, 1, 100)
        self.initial_std = check_number("initial_std", initial_std, "(0, inf)")
        self.min_value_scale = check_number("min_value_scale", min_value_scale, "[0, inf)")
        self.n_costs = n_costs
        self.activation_fn = activation_fn
        self.input_scaling = input_scaling
        self.auto = auto
        self.n_context = n_context or 0
        self.n_prices = n_costs if auto else 0
        self.deterministic = deterministic
        self.integrate = integrate
        self.action_rate = action_rate
        self.actions = actions_of(action_space)
        self._calls_without_state = 0
        self._build_structure(memory, overrides)
        self._build_networks()
        self.normalizer = Normalizer(self.n_inputs, n_costs)
        self.register_buffer("observation_mean", th.zeros(self.n_inputs))
        self.register_buffer("observation_std", th.ones(self.n_inputs))
        self.register_buffer("value_scales", th.ones(1 + n_costs))
        for name, tensor in self.unpriced_tensors().items():
            self.register_buffer(name, tensor)

    # Building

    def _build_structure(self, has_memory: bool, overrides: bool) -> None:
        is_structured = bool(self.integrate or self.action_rate)
        if is_structured and (isinstance(self.actions, DiscreteActions) or self.actions.is_whole):
            raise InputError(
                f"integrate and action_rate are for continuous actions, not {self.action_space}. Leave them out."
            )
        if len(self.integrate) > self.actions.width:
            raise InputError(
                f"{self.actions.width} action(s) cannot drive {len(self.integrate)} errors to zero. List fewer in integrate."
            )
        if self.integrate and self.has_extractor:
            raise InputError(
                "Integral action works on the readings themselves. Leave out features_extractor_class."
            )
        n_observed = spaces.flatdim(self.observation_space)
        memory = Memory(n_observed, self.actions.width, marks_start=is_structured)
        self.memory = memory if has_memory or is_structured else None
        self.structure: Structure | None = None
        if is_structured:
            self.structure = Structure(memory, tuple(self.integrate), self.action_rate, overrides)
        self.n_inputs = n_observed + (memory.n_features if self.memory else 0)

    def _build_networks(self) -> None:
        actor_extractor = self.make_features_extractor() if self.has_extractor else None
        critic_extractor = self.make_features_extractor() if self.has_extractor else None
        n_features = self.n_inputs
        if actor_extractor is not None:
            n_features += actor_extractor.features_dim - spaces.flatdim(self.observation_space)
        n_known = n_features + self.n_prices + self.n_context  # to the critics
        n_actions = self.actions.width

        actor: GaussianActor | CategoricalActor
        if isinstance(self.actions, DiscreteActions):
            actor = CategoricalActor(self._mlp("pi", n_features, n_actions), self.actions.groups)
            critics = Critics(self._mlp("qf", n_known, n_actions), discrete=True)
        else:
            n_gains = self.structure.n_terms if self.structure else 0
            actor = GaussianActor(
                replace(self._mlp("pi", n_features, 2 * n_actions), n_gains=n_gains),
                self.initial_std,
            )
            critics = Critics(self._mlp("qf", n_known + n_actions, 1))
        actor_weights = actor.mlp.initial_weights()
        critic_weights = critics.mlp.initial_weights(1 + self.n_costs, self.n_critics)
        if self.auto:
            critics.mlp.transform_outputs(critic_weights[1:], factor=1, shift=FIRST_COST_LOGIT)

        self.actor = Actor(actor, actor_weights, actor_extractor, self, "actor")
        self.actor_target = Actor(
            actor, actor_weights.clone(), copy.deepcopy(actor_extractor), self, "actor_target"
        )
        self.critic = Critic(critics, critic_weights, critic_extractor, self, "critics")
        self.critic_target = Critic(
            critics, critic_weights.clone(), copy.deepcopy(critic_extractor), self, "critics_target"
        )
        self.actor_target.requires_grad_(False)
        self.critic_target.requires_grad_(False)
        self.set_training_mode(False)

    def _mlp(self, network: str, n_inputs: int, n_outputs: int) -> MLP:
        widths = widths_of(self.net_arch, network)
        has_norm = bool(widths) and not (self.auto and network == "pi")
        return MLP(
            n_inputs,
            widths,
            n_outputs,
            has_norm,
            activation_of(self.activation_fn),
            plain=self.auto,
        )

    def unpriced_tensors(self) -> State:
        """Those that only `auto` has, for a policy that acts alike at every price."""
        if not self.auto:
            return {}
        width = self.actor.function.mlp.shapes[0][1]
        return {
            "actor_prices": th.zeros(self.n_costs, width),
            "actor_prices_target": th.zeros(self.n_costs, width),
            "deployed_prices": th.zeros(self.n_costs),
            "cost_bounds": th.zeros(2, self.n_costs),
            "signed_heads": th.zeros(1 + self.n_costs),
            "horizon": th.ones(()),
        }

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = (
            "observation_space",
            "action_space",
            "n_costs",
            "input_scaling",
            "deterministic",
            "integrate",
            "action_rate",
        )
        return {name: getattr(self, name) for name in (*names, *POLICY_KWARGS)} | {
            "memory": self.memory is not None
        }

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        migrations.upgrade_policy(state_dict, prefix, self)
        super()._load_from_state_dict(state_dict, prefix, *args)

    # What training uses

    @property
    def has_extractor(self) -> bool:
        return self.features_extractor_class not in (FlattenExtractor, CombinedExtractor)

    @property
    def overrides(self) -> bool:
        return self.structure is not None and self.structure.overrides

    @property
    def networks(self) -> list[Actor | Critic]:
        return [self.actor, self.actor_target, self.critic, self.critic_target]

    @property
    def agent(self) -> Agent:
        """The networks as pure functions, whose weights are those of `tensors`."""
        extractors = {
            network.name: network.features_extractor
            for network in self.networks
            if self.has_extractor
        }
        kind = PricedAgent if self.auto else Agent
        return kind(self.actor.function, self.critic.function, self.structure, extractors)  # type: ignore[arg-type]

    def tensors(self) -> State:
        """The parameters and buffers themselves, by their names in an update's state."""
        tensors: State = {network.name: network.weights for network in self.networks}
        for name, extractor in self.agent.extractors.items():
            tensors |= {
                weight_key(name, key): parameter for key, parameter in extractor.named_parameters()
            }
        return tensors | dict(self.named_buffers(recurse=False))

    @contextmanager
    def training_extractors(self) -> Iterator[None]:
        """As in SAC, dropout and batch norm are on while the networks update, and the targets then get the statistics."""
        if self.has_extractor:
            pairs = [(self.actor, self.actor_target), (self.critic, self.critic_target)]
        else:
            pairs = []
        for network, _ in pairs:
            network.train()
        try:
            yield
        finally:
            for network, target in pairs:
                network.eval()
                for statistic, copied in zip(network.buffers(), target.buffers(), strict=True):
                    copied.copy_(statistic)

    @contextmanager
    def taking_raw_observations(self) -> Iterator[None]:
        """As a batch has them, whatever VecNormalize the env has."""
        scaling = self.input_scaling
        self.input_scaling = None
        try:
            yield
        finally:
            self.input_scaling = scaling

    def refresh_scales(self) -> None:
        """Give the networks the normaliser's latest statistics. Until then they act as they were last trained to."""
        observations = self.normalizer.observations
        value_scales = self.normalizer.returns.value_scale()[: 1 + self.n_costs]
        self.observation_mean.copy_(th.as_tensor(observations.mean))
        self.observation_std.copy_(th.as_tensor(observations.feature_std()))
        self.value_scales.copy_(th.as_tensor(np.maximum(value_scales, self.min_value_scale)))

    def deploy_prices(self, prices: np.ndarray) -> None:
        """Fold these prices into the first bias of the actor and of its target, which then act at them."""
        change = self.deployed_prices.new_tensor(prices) - self.deployed_prices
        for actor, price_weights in (
            (self.actor, self.actor_prices),
            (self.actor_target, self.actor_prices_target),
        ):
            first_bias = actor.function.mlp.unpack(actor.weights.detach())[1]
            first_bias.add_(change @ price_weights)
        self.deployed_prices += change

    def with_context_inputs(self, weights: th.Tensor, n_context: int) -> th.Tensor:
        """The critics' weights, or their moments, with inputs for more parameters of the uncertainty."""
        mlp = self.critic.function.mlp
        end = mlp.n_inputs if self.actions.is_discrete else mlp.n_inputs - self.actions.width
        return mlp.with_inputs(weights, end, n_context - self.n_context)

    def widen_context(self, n_context: int) -> None:
        """The critics' values stay as they were."""
        critics = self.critic.function
        wider = replace(
            critics,
            mlp=replace(critics.mlp, n_inputs=critics.mlp.n_inputs + n_context - self.n_context),
        )
        for critic in (self.critic, self.critic_target):
            critic.weights.data = self.with_context_inputs(critic.weights.data, n_context)
        self.critic.function = self.critic_target.function = wider
        self.n_context = n_context

    # Acting

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        """As in SB3. With a memory, the state is a tuple of one array, shaped (envs, size); zeros start an episode."""
        # It may have its own `_predict`.
        if type(self) is not RAMUPolicy and self.memory is None and action_masks is None:
            return super().predict(observation, state, episode_start, deterministic)
        return self.act(observation, state, episode_start, deterministic, action_masks)

    def act(
        self,
        observation: Any,
        state: Any,
        episode_start: Any,
        deterministic: bool,
        action_masks: Any,
        noise: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Any]:
        """`predict`, on the quick path. See `sample_actions`."""
        inputs, is_batch = self.features_of(observation)
        if self.memory is not None:
            inputs = self.memory.recall(
                self._checked_state(state, episode_start, len(inputs)), inputs
            )
        actions = self.actions
        forbidden = None
        if action_masks is not None:
            if not isinstance(actions, DiscreteActions):
                raise InputError(
                    f"action_masks are for discrete actions, not for {self.action_space}. Leave them out."
                )
            forbidden = actions.forbidden(actions.check_masks(action_masks, len(inputs)))
        chosen = self.sample_actions(
            self.actor, inputs, deterministic or self.deterministic, forbidden, noise=noise
        )
        if self.memory is not None:
            rows = actions.one_hot(chosen) if isinstance(actions, DiscreteActions) else chosen
            state = (self.memory.remember(inputs, rows),)
        for_env = actions.to_env(
            chosen if actions.is_discrete else chosen.reshape(-1, *actions.shape)
        )
        return for_env if is_batch else for_env.squeeze(0), state

    def sample_actions(
        self,
        actor: Actor,
        inputs: np.ndarray,
        deterministic: bool = False,
        forbidden: np.ndarray | None = None,
        prices: np.ndarray | None = None,
        noise: np.ndarray | None = None,
    ) -> np.ndarray:
        """An actor's actions in [-1, 1], or its numbered choices, for flat rows of raw observation and memory.

        On a CPU it runs in NumPy, since on a few rows a torch operation is all overhead.

        :param prices: For the target actor, a row of prices for each observation, in place of the deployed ones
        :param noise: The standard normal numbers to sample by
        """
        in_numpy = self.observation_mean.is_cpu and not self.has_extractor

        def usable(values: Any) -> Array:
            if values is None or in_numpy:
                return values.numpy() if isinstance(values, th.Tensor) else values
            return th.as_tensor(values, device=self.device)

        rows = usable(inputs)
        layers = list(actor.layers(as_arrays=in_numpy))
        if prices is not None:
            layers[1] = layers[1] + (usable(prices) - usable(self.deployed_prices)) @ usable(
                self.actor_prices_target
            )
        noise = usable(noise)
        if noise is None and not deterministic:
            noise = normal(rows, (len(rows), actor.function.n_actions))
        scale = usable(self.observation_mean), usable(self.observation_std)
        if self.structure is not None and self.structure.errors:
            actions = self.structure.regulate(actor.function.mlp, layers, rows, *scale)
        elif actor.features_extractor is None:
            actions = actor.function.act(
                layers, standardize(rows, *scale), noise, usable(forbidden)
            )
        else:
            features = extracted(actor.features_extractor, rows, *scale).detach()
            actions = actor.function.act(layers, features, noise, usable(forbidden))
        if self.structure is not None:
            actions = self.structure.limited(rows, actions)
        return actions if in_numpy else actions.cpu().numpy()

    def features_of(self, observation: Any) -> tuple[np.ndarray, bool]:
        """Raw, flat rows, and whether a batch was given. One array, as in a control loop, skips torch and its overhead."""
        space = self.observation_space
        is_array = isinstance(space, spaces.Box) and isinstance(observation, np.ndarray)
        if is_array and space.shape and space.shape in (observation.shape, observation.shape[1:]):
            is_batch = observation.shape != space.shape
            features = flatten(space, observation if is_batch else observation[None])
        elif (
            isinstance(observation, tuple)
            and len(observation) == 2
            and isinstance(observation[1], dict)
        ):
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
        starts = np.asarray(False if episode_start is None else episode_start, bool).reshape(-1, 1)
        self._warn_of_lost_state(
            state is None and not starts.all(), was_told_starts=episode_start is not None
        )
        size = self.memory.state_size
        if state is None:
            rows = np.zeros((n_envs, size), np.float32)
        else:
            rows = np.asarray(state, np.float32)
        if rows.size != n_envs * size or len(starts) not in (1, n_envs):
            raise InputError(
                f"For {n_envs} env(s), pass the state that predict() returned for as many, and one episode_start each."
            )
        return np.where(starts, np.float32(0), rows.reshape(n_envs, size))

    def _warn_of_lost_state(self, is_lost: bool, was_told_starts: bool) -> None:
        if not (is_lost or self._calls_without_state):  # a module's attributes are slow to set
            return
        self._calls_without_state = self._calls_without_state + 1 if is_lost else 0
        # One call with neither a state nor a flag may well be an episode's first.
        if self._calls_without_state == 2 or (self._calls_without_state == 1 and was_told_starts):
            warnings.warn(
                "This policy has a memory, and predict() got no state, so it acts as if each step began an episode. Write: "
                "action, state = model.predict(observation, state, episode_start).",
                stacklevel=6,
            )

    # SB3's interface, on tensors

    def rows_of(self, observation: PyTorchObs, needs_memory: bool) -> th.Tensor:
        """Flat rows of raw observation and memory, from the env's observations or from a batch's.

        :param needs_memory: Otherwise a memory that is missing is that of an episode's start.
        """
        n_observed = spaces.flatdim(self.observation_space)
        is_flat = isinstance(observation, th.Tensor) and observation.shape[1:] in (
            (n_observed,),
            (self.n_inputs,),
        )
        rows = observation.float() if is_flat else flatten(self.observation_space, observation)  # type: ignore[union-attr]
        if rows.shape[1] == n_observed and self.input_scaling is not None:
            rows = Standardization(*self.input_scaling).undo(rows)
        if rows.shape[1] < self.n_inputs and needs_memory:
            raise InputError(
                "A policy with a memory needs its state. Call predict(), or export it with sb3_ramu.export."
            )
        return nn.functional.pad(rows, (0, self.n_inputs - rows.shape[1]))

    def forward(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        return self._predict(observation, deterministic)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        return self.actor(observation, deterministic)

    def unscale_action(self, scaled_action: np.ndarray) -> np.ndarray:
        if isinstance(self.actions, DiscreteActions):
            return self.actions.to_env(np.reshape(scaled_action, (-1, len(self.actions.groups))))
        return self.actions.to_env(scaled_action)

    def scale_action(self, action: np.ndarray) -> np.ndarray:
        return self.actions.from_env(action)

    @th.no_grad()
    def action_values(self, observation: Any, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The critics' reward values (batch,) and cost values (batch, constraints), all in the environment's units."""
        rows = self.rows_of(self.obs_to_tensor(observation)[0], needs_memory=False)
        scaled = self.scale_action(
            np.reshape(action, (len(rows), *(self.action_space.shape or ())))
        )
        actions = th.as_tensor(self.actions.to_rows(scaled), dtype=th.float32, device=self.device)
        agent = self.agent.at(self.tensors())
        outputs = agent.outputs("critics", rows, actions)
        if self.auto and self.signed_heads.any():
            values = Agent.values(
                agent, migrations.earlier_outputs(outputs, self.signed_heads), agent.heads
            )
        else:
            values = agent.values(outputs, agent.heads)
        return values[0].cpu().numpy(), values[1:].T.cpu().numpy()


MlpPolicy = RAMUPolicy
MultiInputPolicy = RAMUPolicy
