"""A policy's control law as a function that JAX can differentiate. It runs the policy's own network and structure."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import torch as th
from torch import nn

from sb3_ramu.common.networks.mlp import MLP
from sb3_ramu.common.networks.primitives import Array
from sb3_ramu.common.networks.structure import Moves, Structure
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.identification.records import Scale
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.synthesis.gains import linear_terms

_ACTIVATIONS: dict[type, Any] = {
    nn.ReLU: jax.nn.relu,
    nn.ReLU6: jax.nn.relu6,
    nn.LeakyReLU: jax.nn.leaky_relu,
    nn.ELU: jax.nn.elu,
    nn.SELU: jax.nn.selu,
    nn.Tanh: jax.nn.tanh,
    nn.Sigmoid: jax.nn.sigmoid,
    nn.SiLU: jax.nn.silu,
    nn.GELU: partial(jax.nn.gelu, approximate=False),
    nn.Softplus: jax.nn.softplus,
    nn.Mish: jax.nn.mish,
    nn.Identity: jax.nn.identity,
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    """Its methods take rows of `History` states.

    :param weights: A matrix for each layer, whose last row is the bias; and then a regulator's gains.
    :param scale: Of the inputs.
    :param mask: Shaped as the weights, and 0 for those that stay at zero.
    """

    mlp: MLP = field(metadata={"static": True})
    structure: Structure | None = field(metadata={"static": True})
    weights: list[Array]
    scale: Scale
    mask: list[Array]

    @classmethod
    def of(cls, policy: RAMUPolicy) -> "Law":
        if policy.has_extractor:
            raise InputError(
                "design cannot use a features extractor. Compute your features in an observation wrapper."
            )
        mlp = policy.actor.function.mlp
        if mlp.activation is not None:
            if type(mlp.activation) not in _ACTIVATIONS:
                known = ", ".join(kind.__name__ for kind in _ACTIVATIONS)
                raise InputError(
                    f"design cannot use the activation {mlp.activation}. Choose one of: {known}."
                )
            mlp = replace(mlp, activation=_ACTIVATIONS[type(mlp.activation)])
        parts = mlp.unpack_array(policy.actor.weights.detach().numpy().copy())
        n_layers = len(mlp.widths) + 1
        layers = [np.vstack(parts[2 * layer : 2 * layer + 2]) for layer in range(n_layers)]
        scale = Scale(policy.observation_mean.numpy().copy(), policy.observation_std.numpy().copy())
        weights = layers + parts[2 * n_layers :]
        return cls(mlp, policy.structure, weights, scale, list(map(np.ones_like, weights)))

    def with_weights(self, weights: list[Array]) -> "Law":
        masked = [matrix * mask for matrix, mask in zip(weights, self.mask, strict=True)]
        return replace(self, weights=masked)

    def as_linear(self) -> "Law":
        """A regulator without its network, and with only the terms that a table of gains has."""
        assert self.structure is not None
        *layers, gains = map(np.zeros_like, self.mask)
        gains[linear_terms(self.structure)] = 1
        return replace(self, mask=[*layers, gains]).with_weights(self.weights)

    @property
    def is_linear(self) -> bool:
        return not self.mask[0].any()

    def write_to(self, policy: RAMUPolicy) -> None:
        weights = th.from_numpy(np.concatenate([np.ravel(matrix) for matrix in self.weights]))
        policy.actor.weights.detach().copy_(weights)
        policy.actor_target.weights.copy_(weights)
        policy.observation_mean.copy_(th.tensor(self.scale.mean))
        policy.observation_std.copy_(th.tensor(self.scale.std))
        policy.structure = self.structure

    @property
    def is_regulator(self) -> bool:
        return self.structure is not None and bool(self.structure.errors)

    def outputs(self, states: Array) -> Array:
        return self.mlp(self._parts(), self.scale.standardize(states[:, : self.mlp.n_inputs]))

    def wanted(self, states: Array) -> Array:
        """The actions, before their bounds and their limit on the rate."""
        if self.structure is not None and self.is_regulator:
            return self.structure.wanted(
                self.mlp, self._parts(), states[:, : self.mlp.n_inputs], *self.scale
            )
        return self.outputs(states)[:, : self.mlp.n_outputs // 2]

    def moves(self, states: Array) -> Moves:
        assert self.structure is not None
        return self.structure.moves(
            self.mlp, self._parts(), states[:, : self.mlp.n_inputs], *self.scale
        )

    def limited(self, states: Array, wanted: Array) -> Array:
        actions = wanted.clip(-1, 1)
        if self.structure is None:
            return actions
        return self.structure.limited(states[:, : self.mlp.n_inputs], actions)

    def actions(self, states: Array) -> Array:
        return self.limited(states, self.wanted(states))

    def toward(self, other: "Law", share: float) -> "Law":
        """The law whose weights lie this share of the way to the other's."""
        pairs = zip(self.weights, other.weights, strict=True)
        return replace(
            self, weights=[start + np.float32(share) * (end - start) for start, end in pairs]
        )

    def _parts(self) -> list[Array]:
        n_layers = len(self.mlp.widths) + 1
        parts = [part for layer in self.weights[:n_layers] for part in (layer[:-1], layer[-1:])]
        return parts + self.weights[n_layers:]
