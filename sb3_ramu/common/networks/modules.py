"""The actor and the critics as torch modules. They own the weights, and are called as SAC's are."""

from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import nn

from sb3_ramu.common.networks.actors import CategoricalActor, GaussianActor
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.common.networks.critics import Critics
from sb3_ramu.common.networks.primitives import gumbel
from sb3_ramu.common.utils.validation import InputError, check_integer, check_names

MAX_WIDTH = 16_384


class _Network(nn.Module):
    """
    :param weights: All of its layers', as one flat vector for each network.
    :param policy: The one that it belongs to, which holds the normalisation.
    :param name: In an update's state.
    """

    def __init__(
        self,
        weights: th.Tensor,
        features_extractor: BaseFeaturesExtractor | None,
        policy: Any,
        name: str,
    ) -> None:
        super().__init__()
        self.weights = nn.Parameter(weights)
        self.features_extractor = features_extractor
        self.name = name
        self._policies = (policy,)  # in a tuple, so that it is no submodule

    @property
    def policy(self) -> Any:
        return self._policies[0]

    def _agent(self) -> Agent:
        """With the parameters themselves, so that autograd reaches them."""
        return self.policy.agent.at(self.policy.tensors() | {"noise": self.weights.new_zeros(())})


class Actor(_Network):
    """It takes the env's observations, or a batch's."""

    def __init__(
        self,
        function: GaussianActor | CategoricalActor,
        weights: th.Tensor,
        features_extractor: BaseFeaturesExtractor | None = None,
        policy: Any = None,
        name: str = "adversary",
    ) -> None:
        super().__init__(weights, features_extractor, policy, name)
        self.function = function
        self._tensors: list[th.Tensor] = []
        self._arrays: list[np.ndarray] = []

    def distribution(self, observation: PyTorchObs) -> Any:
        """The mean and the standard deviation of actions in [-1, 1], or for discrete ones their log-probabilities."""
        return self._agent().policy(self.name, self.policy.rows_of(observation, needs_memory=True))

    def forward(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        """Actions in [-1, 1], drawn so that gradients pass; or the env's own discrete actions."""
        is_sampled = not (deterministic or self.policy.deterministic)
        distribution = self.distribution(observation)
        if isinstance(self.function, CategoricalActor):
            if is_sampled:
                scores = distribution + gumbel(th.randn_like(distribution))
            else:
                scores = distribution
            choices = th.stack([group.argmax(-1) for group in self.function.split(scores)], dim=1)
            return self.policy.actions.to_env(choices)
        mean, std = distribution
        actions = (mean + std * th.randn_like(mean) if is_sampled else mean).clamp(-1, 1)
        return self._agent().limited(self.policy.rows_of(observation, needs_memory=True), actions)

    def layers(self, as_arrays: bool) -> list[Any]:
        """Views of the weights, with no gradient. Training changes them in place, so they last until the weights move."""
        if not self._tensors or self._tensors[0].data_ptr() != self.weights.data_ptr():
            self._tensors = self.function.mlp.unpack(self.weights.detach())
            self._arrays = [tensor.numpy() for tensor in self._tensors if tensor.is_cpu]
        return self._arrays if as_arrays else self._tensors

    def __getstate__(self) -> dict[str, Any]:
        # Copied views would no longer be views.
        return super().__getstate__() | {"_tensors": [], "_arrays": []}


class Critic(_Network):
    """All the critics, for reward and for each cost. It takes observations as the actor does, and actions as a batch has them.

    Values are in the env's units.
    """

    def __init__(
        self,
        function: Critics,
        weights: th.Tensor,
        features_extractor: BaseFeaturesExtractor | None,
        policy: Any,
        name: str,
    ) -> None:
        super().__init__(weights, features_extractor, policy, name)
        self.function = function

    def forward(self, observation: PyTorchObs, actions: th.Tensor) -> tuple[th.Tensor, ...]:
        """Each reward critic's values, shaped (batch, 1)."""
        return tuple(values[:1].T for values in self._values(observation, actions))

    def costs(self, observation: PyTorchObs, actions: th.Tensor) -> tuple[th.Tensor, ...]:
        """Each cost critic's values, shaped (batch, constraints)."""
        return tuple(values[1:].T for values in self._values(observation, actions))

    def _values(self, observation: PyTorchObs, actions: th.Tensor) -> list[th.Tensor]:
        agent = self._agent()
        outputs = agent.outputs(
            self.name, self.policy.rows_of(observation, needs_memory=False), actions.flatten(1)
        )
        return [agent.values(of_critic, agent.heads) for of_critic in outputs.split(1, dim=1)]


def widths_of(net_arch: list[int] | dict[str, list[int]], network: str) -> tuple[int, ...]:
    """:param network: "pi" or "qf", as in SB3."""
    widths: Any = net_arch
    if isinstance(net_arch, dict):
        check_names("key in net_arch", net_arch, ["pi", "qf"])
        widths = net_arch.get(network)
    if not isinstance(widths, list | tuple):
        raise InputError(
            f"net_arch is a list of widths, or dict(pi=[...], qf=[...]), not {net_arch!r}."
        )
    return tuple(check_integer("A width in net_arch", width, 2, MAX_WIDTH) for width in widths)


def activation_of(activation_fn: Any) -> nn.Module | None:
    if activation_fn is None:
        return None
    if isinstance(activation_fn, str):  # from a grid file
        activation_fn = getattr(nn, activation_fn.rpartition(".")[2], activation_fn)
    module = None
    if callable(activation_fn) and not isinstance(activation_fn, nn.Module):
        module = activation_fn()
    if not isinstance(module, nn.Module) or list(module.parameters()):
        raise InputError(
            f"activation_fn is a class with no parameters of its own, such as nn.ReLU, not {activation_fn!r}."
        )
    if getattr(module, "inplace", False):
        module.inplace = False  # type: ignore[assignment]
    return module.eval()
