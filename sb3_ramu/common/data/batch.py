"""The transitions that one update learns from."""

from collections.abc import Iterator
from typing import NamedTuple

import torch as th


class Batch(NamedTuple):
    """In the env's own units, except for actions, which are scaled to [-1, 1]. A policy's memory follows each observation."""

    observations: th.Tensor  # (batch, features)
    actions: th.Tensor  # (batch, action)
    next_observations: th.Tensor  # (batch, features)
    rewards: th.Tensor  # (batch,)
    costs: th.Tensor  # (batch, constraints)
    discounts: th.Tensor  # (batch,): gamma for each step taken, or 0 where the episode terminated
    perturbable: th.Tensor  # (features,): 1, or 0 for a feature to leave as observed
    # With action masks: 1 for each choice that is ruled out.
    forbidden: th.Tensor | None = None
    next_forbidden: th.Tensor | None = None
    # With `auto`: where in the uncertainty the plant was, and the episode's prices of cost, from -1 to 1.
    contexts: th.Tensor | None = None
    prices: th.Tensor | None = None
    # With transitions of several steps: the observation after the first.
    successors: th.Tensor | None = None

    def perturb(self, latents: th.Tensor) -> th.Tensor:
        """Next observations whose change from the current ones is stretched by 1 + `latents`."""
        change = self.next_observations - self.observations
        return self.next_observations + change * latents * self.perturbable

    def bellman(
        self, reward_values: th.Tensor, cost_values: th.Tensor
    ) -> tuple[th.Tensor, th.Tensor]:
        """Reward and cost targets, given the values of the next states."""
        reward_targets = self.rewards + self.discounts * reward_values
        cost_targets = self.costs + self.discounts[:, None] * cost_values
        return reward_targets, cost_targets

    def tensors(self) -> dict[str, th.Tensor]:
        """The fields that are in use."""
        return {name: tensor for name, tensor in self._asdict().items() if tensor is not None}

    def split(self, size: int) -> Iterator["Batch"]:
        parts = {
            name: tensor.split(size)
            for name, tensor in self.tensors().items()
            if name != "perturbable"
        }
        for tensors in zip(*parts.values(), strict=True):
            yield Batch(perturbable=self.perturbable, **dict(zip(parts, tensors, strict=True)))
