"""The actor and the critics as functions of raw observations, with their weights taken from a state.

A network is named "actor", "critics" or "adversary", with "_target" added for its slow copy.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch as th
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.actors import CategoricalActor, GaussianActor
from sb3_ramu.common.networks.critics import Critics, per_head
from sb3_ramu.common.networks.features import extracted, weight_key
from sb3_ramu.common.networks.optimization import Extra, State, gradients
from sb3_ramu.common.networks.primitives import standardize
from sb3_ramu.common.networks.structure import Structure

SelfAgent = TypeVar("SelfAgent", bound="Agent")


@dataclass(frozen=True)
class Agent:
    """
    :param extractors: By network, if the user gave a features extractor.
    :param bfloat16: Round the operands of the critics' large matrix products.
    :param state: The weights and the normalisation. `at` sets it.
    :param batch: The transitions of the update, which may say more of each row than its observation does.
    """

    actor: GaussianActor | CategoricalActor
    critics: Critics
    structure: Structure | None = None
    extractors: Mapping[str, BaseFeaturesExtractor] = field(default_factory=dict)
    bfloat16: bool = False
    state: State = field(default_factory=dict)
    batch: Batch | None = None

    def at(self: SelfAgent, state: State, batch: Batch | None = None) -> SelfAgent:
        return replace(self, state=state, batch=batch)

    @property
    def heads(self) -> th.Tensor:
        """The numbers of the critics' heads: 0 for reward, and then one for each cost."""
        scales = self.state["value_scales"]
        return th.arange(len(scales), device=scales.device)

    # The actor

    def policy(
        self,
        name: str,
        observations: th.Tensor,
        forbidden: th.Tensor | None = None,
        rounded: bool = False,
    ) -> Any:
        """A mean and a standard deviation, or for discrete actions log-probabilities, with a row for each observation.

        :param observations: Shaped (..., features). The result is flat.
        :param rounded: Allow bfloat16, where no gradient is taken.
        """
        layers = self.actor_layers(name, observations)
        policy = self.actor(layers, self.inputs(name, observations), rounded and self.bfloat16)
        if forbidden is not None and isinstance(self.actor, CategoricalActor):
            return self.actor.normalized(policy, forbidden)
        return policy

    def actor_layers(self, name: str, observations: th.Tensor) -> list[th.Tensor]:
        return self.actor.mlp.unpack(self.state[name])

    def next_policy(self, observations: th.Tensor, forbidden: th.Tensor | None) -> Any:
        """That which the critics' targets take their actions from."""
        return self.policy("actor_target", observations, forbidden, rounded=True)

    def limited(self, observations: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """The actions that a rate limit lets through."""
        if self.structure is None:
            return actions
        return self.structure.limited(observations.flatten(0, -2), actions)

    # The critics

    def outputs(
        self,
        name: str,
        observations: th.Tensor,
        actions: th.Tensor,
        heads: th.Tensor | None = None,
        anchor: th.Tensor | None = None,
    ) -> th.Tensor:
        """Of every critic of these heads, shaped (heads, critics per head, *actions.shape[:-1]).

        :param anchor: One action for each observation, that all of `actions` lie close to. See `MLP.__call__`.
        """
        weights = self.state[name] if heads is None else self.state[name].index_select(0, heads)
        return self.critics(
            weights, self.critic_inputs(name, observations), actions, self.bfloat16, anchor
        )

    def critic_inputs(self, name: str, observations: th.Tensor) -> th.Tensor:
        return self.inputs(name, observations)

    def values(self, outputs: th.Tensor, heads: th.Tensor) -> th.Tensor:
        """In the env's units. The most pessimistic critic of each head counts."""
        least = outputs.amin(1)
        greatest = outputs.amax(1)
        is_reward = per_head(heads, least) == 0
        return th.where(is_reward, least, greatest) * per_head(
            self.state["value_scales"][heads], least
        )

    def critic_losses(self, outputs: th.Tensor, targets: th.Tensor) -> th.Tensor:
        """One for each head. `targets` are shaped (heads, batch), in the env's units."""
        scaled_targets = targets / self.state["value_scales"][:, None]
        return 0.5 * (outputs - scaled_targets[:, None]).square().mean(2).sum(1)

    # Both

    def inputs(self, name: str, observations: th.Tensor) -> th.Tensor:
        """Flat rows: standardised, or from the network's features extractor."""
        rows = observations.flatten(0, -2)
        mean = self.state["observation_mean"]
        std = self.state["observation_std"]
        if name not in self.extractors:
            return standardize(rows, mean, std)
        weights = {
            parameter: self.state[key] for parameter, key in self._extractor_keys(name).items()
        }
        return extracted(self.extractors[name], rows, mean, std, weights)

    def beside(self, column: th.Tensor | None, observations: th.Tensor) -> th.Tensor | None:
        """A field of the batch, repeated for each model of its rows. None for observations that are not the batch's."""
        if column is None or observations.shape[-2:-1] != column.shape[:1]:
            return None
        return column.expand(*observations.shape[:-1], -1).flatten(0, -2)

    def weight_names(self, name: str) -> list[str]:
        """The entries of the state that training this network changes."""
        return [name, *self._extractor_keys(name).values()]

    def _extractor_keys(self, name: str) -> dict[str, str]:
        online = name.removesuffix("_target")
        parameters = self.extractors[online].named_parameters() if online in self.extractors else ()
        return {
            key: weight_key(name, key) for key, parameter in parameters if parameter.requires_grad
        }

    def gradients(
        self: SelfAgent,
        name: str,
        loss: Callable[[SelfAgent], tuple[th.Tensor, Extra]],
        also: Sequence[str] = (),
    ) -> tuple[State, Extra]:
        """Of a loss in one network's weights, and in the entries named in `also`. A subclass's extra loss adds its own."""
        weights = {key: self.state[key] for key in (*self.weight_names(name), *also)}
        slopes, extra = gradients(
            lambda leaves: loss(self.at(self.state | leaves, self.batch)), weights
        )
        for key in slopes:
            if f"{key}_extra_gradient" in self.state:
                slopes[key] = slopes[key] + self.state[f"{key}_extra_gradient"]
        return slopes, extra
