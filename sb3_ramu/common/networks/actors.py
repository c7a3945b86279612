"""The policy's distribution over actions, from the outputs of its network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from sb3_ramu.common.networks.mlp import MLP
from sb3_ramu.common.networks.primitives import (
    Array,
    clamp,
    concatenate,
    gumbel,
    log_softmax,
    softplus,
)

MIN_STD = 1e-3
FORBIDDEN_LOGIT = -1e9


@dataclass(frozen=True)
class GaussianActor:
    """An unsquashed diagonal Gaussian over actions in [-1, 1]."""

    mlp: MLP
    initial_std: float

    @property
    def n_actions(self) -> int:
        return self.mlp.n_outputs // 2

    def act(
        self, parts: Sequence[Array], states: Array, noise: Array | None, forbidden: None = None
    ) -> Array:
        """Actions for standard normal `noise`, or the mean ones for None."""
        if noise is None:
            return clamp(self.mlp(parts, states)[:, : self.n_actions], -1, 1)
        mean, std = self(parts, states)
        return clamp(mean + std * noise, -1, 1)

    def __call__(
        self, parts: Sequence[Array], states: Array, bfloat16: bool = False
    ) -> tuple[Array, Array]:
        """The mean and standard deviation at rows of normalised observations."""
        outputs = self.mlp(parts, states, bfloat16)
        mean = outputs[:, : self.n_actions]
        # An output of 0 gives `initial_std`.
        std = softplus(outputs[:, self.n_actions :]) * (self.initial_std / math.log(2))
        return mean, clamp(std, MIN_STD)


@dataclass(frozen=True)
class CategoricalActor:
    """Independent distributions over the numbered choices of each group of actions.

    :param groups: How many choices each has.
    """

    mlp: MLP
    groups: tuple[int, ...]

    @property
    def n_actions(self) -> int:
        return self.mlp.n_outputs

    def split(self, rows: Array) -> list[Array]:
        """The columns of each group."""
        return [
            rows[..., start:stop] for start, stop in pairwise(accumulate(self.groups, initial=0))
        ]

    def act(
        self,
        parts: Sequence[Array],
        states: Array,
        noise: Array | None,
        forbidden: Array | None = None,
    ) -> Array:
        """The number of each group's choice, drawn by standard normal `noise`, or the likeliest for None."""
        logits = self.mlp(parts, states)
        if forbidden is not None:
            logits = logits + FORBIDDEN_LOGIT * forbidden
        if noise is not None:
            logits = logits + gumbel(noise)
        return concatenate([part.argmax(-1)[:, None] for part in self.split(logits)])

    def __call__(self, parts: Sequence[Array], states: Array, bfloat16: bool = False) -> Array:
        """Log-probabilities."""
        return self.normalized(self.mlp(parts, states, bfloat16))

    def normalized(self, logits: Array, forbidden: Array | None = None) -> Array:
        """Log-probabilities that leave nothing to the choices where `forbidden` is 1."""
        logits = logits if forbidden is None else logits + FORBIDDEN_LOGIT * forbidden
        return concatenate([log_softmax(part) for part in self.split(logits)])
