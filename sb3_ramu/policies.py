"""The SB3 policy: an actor, stacked reward and cost critics, their target copies and their normalisation."""

from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import nn

from sb3_ramu.core.networks import MLP, CategoricalActor, Critics, GaussianActor, pessimistic_values
from sb3_ramu.core.primitives import Array, normal, standardize
from sb3_ramu.data.normalizer import Normalizer
from sb3_ramu.data.spaces import Standardization, actions_of, flatten
from sb3_ramu.utils.validation import InputError, check_integer, check_names, check_number

__all__ = ["MlpPolicy", "MultiInputPolicy", "RAMUPolicy"]

POLICY_KWARGS = ("net_arch", "n_critics", "initial_std", "min_value_scale", "activation_fn", "auto")
PAPER_NETWORKS = [256, 256, 256]
MAX_WIDTH = 16_384
MOST_RESCALING = 2.0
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

    def forward(self, states: Array) -> Any:
        return self.function(self._layers(states), states)

    def sample(self, states: Array, deterministic: bool = False) -> Array:
        noise = None if deterministic else normal(states, (len(states), self.function.n_actions))
        return self.function.act(self._layers(states), states, noise)

    def _layers(self, states: Array) -> list[Array]:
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
    """

    observation_mean: th.Tensor
    observation_std: th.Tensor
    value_scales: th.Tensor
    signed_heads: th.Tensor | None  # with `auto`: 1 for the reward, and for each cost that has been negative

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
    ) -> None:
        super().__init__(observation_space, action_space, squash_output=isinstance(action_space, spaces.Box))
        self.net_arch = list(PAPER_NETWORKS) if net_arch is None else net_arch
        self.n_critics = check_integer("n_critics", n_critics, 1, 100)
        self.initial_std = check_number("initial_std", initial_std, "(0, inf)")
        self.min_value_scale = check_number("min_value_scale", min_value_scale, "[0, inf)")
        self.n_costs, self.activation_fn, self.input_scaling = n_costs, activation_fn, input_scaling

        n_features, n_actions = spaces.flatdim(observation_space), spaces.flatdim(action_space)
        self.auto, self.actions = auto, actions_of(action_space)
        actor: GaussianActor | CategoricalActor
        if self.actions.is_discrete:
            actor, critic = CategoricalActor(self._mlp("pi", n_features, n_actions)), self._mlp("qf", n_features, n_actions)
        else:
            actor = GaussianActor(self._mlp("pi", n_features, 2 * n_actions), self.initial_std)
            critic = self._mlp("qf", n_features + n_actions + auto * (1 + n_actions), 1)  # with a fault's gain and offsets
        self.actor = Actor(actor, actor.mlp.initial_weights())
        self.actor_target = Actor(actor, self.actor.weights.clone())
        self.critic_function = Critics(critic, self.actions.is_discrete)
        critics = self.critic_function.mlp.initial_weights(1 + n_costs, self.n_critics)
        self.critics = nn.Parameter(critics, requires_grad=False)
        self.critics_target = nn.Parameter(critics.clone(), requires_grad=False)

        self.normalizer = Normalizer(n_features, n_costs)
        self.register_buffer("observation_mean", th.zeros(n_features))
        self.register_buffer("observation_std", th.ones(n_features))
        self.register_buffer("value_scales", th.ones(1 + n_costs))
        self.register_buffer("signed_heads", th.eye(1, 1 + n_costs)[0] if auto else None)

    def _mlp(self, network: str, n_inputs: int, n_outputs: int) -> MLP:
        widths = _widths(self.net_arch, network)
        has_norm = bool(widths) and not (self.auto and network == "pi")
        return MLP(n_inputs, widths, n_outputs, has_norm, _activation(self.activation_fn), self.auto)

    def refresh_scales(self) -> None:
        """Give the networks the normaliser's latest statistics. Until then they act as they were last trained to."""
        observations, scales = self.normalizer.observations, self.normalizer.returns.value_scale()[: 1 + self.n_costs]
        self.observation_mean.copy_(th.as_tensor(observations.mean))
        self.observation_std.copy_(th.as_tensor(observations.feature_std()))
        earlier = self.value_scales.clone()
        self.value_scales.copy_(th.as_tensor(np.maximum(scales, self.min_value_scale)))
        if self.auto:  # keep what the critics have learned, unless the earlier scale was only a guess
            factors = (earlier / self.value_scales).clamp(1 / MOST_RESCALING, MOST_RESCALING)
            for critics in (self.critics, self.critics_target):
                self.critic_function.mlp.rescale_outputs(critics.detach(), factors[:, None])

    def note_signs(self, costs: np.ndarray) -> None:
        """Let the critics of `auto` go below zero for each column of `costs` that does."""
        if self.signed_heads is not None and costs.min(initial=0) < 0:
            self.signed_heads[1 + np.flatnonzero((costs < 0).any(0))] = 1

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        if f"{prefix}value_scales" in state_dict and f"{prefix}normalizer.returns.table" not in state_dict:
            self.normalizer.observations.assume(ASSUMED_STEPS, self.observation_mean, self.observation_std)
            self.normalizer.returns.assume(ASSUMED_STEPS, 0 * self.value_scales, self.value_scales)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = ("observation_space", "action_space", "n_costs", "input_scaling", *POLICY_KWARGS)
        return {name: getattr(self, name) for name in names}

    def normalize(self, features: th.Tensor) -> th.Tensor:
        return standardize(features, self.observation_mean, self.observation_std)

    def sample_actions(self, actor: Actor, features: np.ndarray, deterministic: bool = False) -> np.ndarray:
        """The quick path of data collection: an actor's actions in [-1, 1] for flat, raw observations."""
        mean = self.observation_mean
        if mean.is_cpu:
            return actor.sample(standardize(features, mean.numpy(), self.observation_std.numpy()), deterministic)
        return actor.sample(self.normalize(th.as_tensor(features, device=self.device)), deterministic).cpu().numpy()

    def predict(
        self, observation: Any, state: Any = None, episode_start: np.ndarray | None = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        """One observation on a CPU, as in a control loop or a sweep, skips torch, where it would be all overhead."""
        space, mean = self.observation_space, self.observation_mean
        is_plain = type(self) is RAMUPolicy and self.input_scaling is None and mean.is_cpu and not self.actions.is_discrete
        is_array = isinstance(space, spaces.Box) and isinstance(observation, np.ndarray)
        if not (is_plain and is_array and space.shape and observation.shape in (space.shape, (1, *space.shape))):
            return super().predict(observation, state, episode_start, deterministic)
        actions = self.sample_actions(self.actor, flatten(space, observation[None]), deterministic)
        shape = (*observation.shape[: -len(space.shape)], *(self.action_space.shape or ()))
        return self.unscale_action(actions.reshape(shape)), state

    def _states(self, observation: PyTorchObs) -> th.Tensor:
        features = flatten(self.observation_space, observation)
        return self.normalize(features if self.input_scaling is None else Standardization(*self.input_scaling).undo(features))

    def forward(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        return self._predict(observation, deterministic)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        actions = self.actor.sample(self._states(observation), deterministic)
        return self.actions.to_env(actions) if self.actions.is_discrete else actions  # SB3 unscales the others

    def unscale_action(self, scaled_action: np.ndarray) -> np.ndarray:
        return self.actions.to_env(scaled_action)

    def scale_action(self, action: np.ndarray) -> np.ndarray:
        return self.actions.from_env(action)

    def action_values(self, observation: Any, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The critics' reward values (batch,) and cost values (batch, constraints), all in the environment's units."""
        states = self._states(self.obs_to_tensor(observation)[0])
        scaled = self.scale_action(np.reshape(action, (len(states), *(self.action_space.shape or ()))))
        actions = th.as_tensor(self.actions.to_rows(scaled), dtype=th.float32, device=self.device).flatten(1)
        heads = th.arange(1 + self.n_costs, device=self.device)
        outputs = self.critic_function(self.critics, states, actions, signed=self.signed_heads)
        values = pessimistic_values(outputs, heads, self.value_scales)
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
