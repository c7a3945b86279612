"""What an update asks of the parts that can be replaced: the target and the constraint rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch as th


class Batch(NamedTuple):
    """Transitions, in the environment's own units except for actions, which are scaled to [-1, 1]."""

    observations: th.Tensor  # (batch, features)
    actions: th.Tensor  # (batch, action)
    next_observations: th.Tensor  # (batch, features)
    rewards: th.Tensor  # (batch,)
    costs: th.Tensor  # (batch, constraints)
    discounts: th.Tensor  # (batch,): gamma, or 0 where the episode terminated
    perturbable: th.Tensor  # (features,): 1, or 0 for a feature to leave as observed

    def perturb(self, latents: th.Tensor) -> th.Tensor:
        """Next observations whose change from the current ones is stretched by 1 + `latents`."""
        return self.next_observations + (self.next_observations - self.observations) * latents * self.perturbable

    def bellman(self, reward_values: th.Tensor, cost_values: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """Reward and cost targets, given the values of the next states."""
        return self.rewards + self.discounts * reward_values, self.costs + self.discounts[:, None] * cost_values


class NextValue(Protocol):
    """Values next states with the target critics, under one action each from the target actor."""

    def __call__(self, observations: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """For observations shaped (..., features): reward values (...) and cost values (..., constraints)."""

    def features(self, batch: Batch) -> th.Tensor:
        """Each transition as a network input: standardised observation, action, standardised change."""


Targets = tuple[th.Tensor, th.Tensor]
Target = Callable[[Batch, NextValue], Targets]


class LearnedTarget(ABC):
    """A target with parameters of its own, which Adam trains along with the critics."""

    @abstractmethod
    def initial_parameters(self, n_features: int, n_actions: int, n_costs: int) -> dict[str, th.Tensor]:
        """The parameters by name."""

    @abstractmethod
    def learning_rates(self) -> dict[str, float]:
        """The learning rate of each parameter."""

    @abstractmethod
    def __call__(self, batch: Batch, value: NextValue, parameters: dict[str, th.Tensor]) -> tuple[Targets, th.Tensor]:
        """The targets, and the loss that the parameters descend."""


class Situation(NamedTuple):
    """What a rule decides from. Head 0 is reward; head 1 + k is constraint k."""

    values: Callable[[th.Tensor], th.Tensor]  # head numbers -> values of the sampled actions, (heads, samples, batch)
    quick_estimates: Callable[[], th.Tensor] | None  # J_c from a few of the samples; None asks for the exact J_c
    thresholds: th.Tensor
    scales: th.Tensor
    memory: th.Tensor
    probabilities: th.Tensor | None = None  # of the actions, where they are listed and not sampled
    prices: th.Tensor | None = None  # (constraints, batch): what each row is charged, in reward per unit of cost

    def all_values(self) -> tuple[th.Tensor, th.Tensor]:
        """Every head's values, and the exact J_c."""
        values = self.values(th.arange(len(self.scales), device=self.scales.device))
        if self.probabilities is None:
            return values, values[1:].mean((1, 2))
        return values, (values[1:] * self.probabilities).sum(1).mean(1)

    def excess(self, estimates: th.Tensor) -> th.Tensor:
        """How far each estimate is over its threshold, as a share of it. A budget of zero borrows the critic's scale."""
        return (estimates - self.thresholds) / th.where(self.thresholds > 0, self.thresholds, 0.01 * self.scales[1:])


class Decision(NamedTuple):
    objective: th.Tensor  # (samples, batch)
    estimates: th.Tensor  # J_c of each constraint
    cost_shares: th.Tensor  # how much of this update serves each constraint
    memory: th.Tensor
    multipliers: th.Tensor | None = None


class ConstraintRule(ABC):
    def initial_memory(self, n_costs: int) -> th.Tensor:
        """The rule's state between updates."""
        return th.zeros(0, n_costs)

    @abstractmethod
    def __call__(self, situation: Situation) -> Decision:
        """Choose this update's objective, in tensor operations alone, so that one compiled graph serves every case."""
