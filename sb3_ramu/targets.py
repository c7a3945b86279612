"""The target-computation hook, and its nominal, RAMU and OTP implementations.

A target is any callable `(batch, value) -> (reward_targets, cost_targets)`, with results shaped like
`batch.rewards` and `batch.costs`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch as th
from torch.nn import functional as F

from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.mlp import MLP
from sb3_ramu.common.networks.optimization import inverse_softplus
from sb3_ramu.common.utils.validation import InputError, check_integer, check_number, check_scale
from sb3_ramu.risk import CVaR, RiskLike, RiskMeasure, make_risk_measure

__all__ = ["Batch", "NextValue", "NominalTarget", "OTPTarget", "RAMUTarget", "Target"]

MAX_MODELS = 1000


class NextValue(Protocol):
    """Values next states with the target critics, under one action each from the target actor."""

    def __call__(self, observations: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """For observations shaped (..., features): reward values (...) and cost values (..., constraints)."""

    def features(self, batch: Batch) -> th.Tensor:
        """Each transition as a network input: standardised observation, action, standardised change."""


Targets = tuple[th.Tensor, th.Tensor]
Target = Callable[[Batch, NextValue], Targets]


@dataclass(frozen=True)
class NominalTarget:
    """Plain safe RL: trust the observed next state."""

    def __call__(self, batch: Batch, value: NextValue) -> Targets:
        return batch.bellman(*value(batch.next_observations))


class RAMUTarget:
    """A risk-averse mean over sampled transition models (Queeney and Benosman, 2023).

    Override `sample_next_observations` for your own distribution over models.
    """

    def __init__(
        self,
        perturbation_scale: float | Sequence[float] = 0.10,
        n_models: int = 5,
        risk_measure: RiskLike = "wang:0.75",
        cost_risk_measure: RiskLike | None = None,
    ) -> None:
        self.perturbation_scale = check_scale("perturbation_scale", perturbation_scale)
        self.n_models = check_integer("n_models", n_models, 1, MAX_MODELS)
        self.reward_risk = make_risk_measure(risk_measure)
        if cost_risk_measure is None:
            self.cost_risk = self.reward_risk
        else:
            self.cost_risk = make_risk_measure(cost_risk_measure)
        for risk in (self.reward_risk, self.cost_risk):
            if least_models(risk) > self.n_models:
                raise InputError(
                    f"Of {self.n_models} models, {risk} takes only the worst, as CVaR at {1 / self.n_models:.3g} does. "
                    f"Pass n_models={least_models(risk)} or more, or that alpha."
                )

    def __call__(self, batch: Batch, value: NextValue) -> Targets:
        next_observations = self.sample_next_observations(batch)
        reward_values, cost_values = value(next_observations)
        return batch.bellman(
            self.reward_risk.of_rewards(reward_values), self.cost_risk.of_costs(cost_values)
        )

    def sample_next_observations(self, batch: Batch) -> th.Tensor:
        """One for each model, shaped (models, batch, features): s + (s′ − s)(1 + x), with x uniform in [−2ε, 2ε]."""
        uniform = self._uniform(self.n_models, batch)
        scale = self.perturbation_scale
        return batch.perturb(
            uniform * 2 * (uniform.new_tensor(scale) if isinstance(scale, tuple) else scale)
        )

    def _uniform(self, count: int, batch: Batch) -> th.Tensor:
        """From -1 to 1."""
        return 2 * th.rand(count, *batch.observations.shape, device=batch.observations.device) - 1


def least_models(risk: RiskMeasure) -> int:
    """With fewer, a range of its parameter would all be one method."""
    return math.ceil(round(1 / risk.alpha, 6)) if isinstance(risk, CVaR) else 1


class LearnedTarget(ABC):
    """A target with parameters of its own, which Adam trains along with the critics."""

    @abstractmethod
    def initial_parameters(
        self, n_features: int, n_actions: int, n_costs: int
    ) -> dict[str, th.Tensor]:
        """The parameters by name."""

    @abstractmethod
    def learning_rates(self) -> dict[str, float]:
        """The learning rate of each parameter."""

    @abstractmethod
    def __call__(
        self, batch: Batch, value: NextValue, parameters: dict[str, th.Tensor]
    ) -> tuple[Targets, th.Tensor]:
        """The targets, and the loss that the parameters descend."""


@dataclass(frozen=True)
class OTPTarget(LearnedTarget):
    """Optimal transport perturbations (Queeney et al., 2024): a learned worst next state for reward and for each cost."""

    perturbation_scale: float = 0.02
    net_arch: tuple[int, ...] = (64, 64)
    learning_rate: float = 1e-4
    dual_learning_rate: float = 0.01
    initial_dual: float = 10.0

    def __post_init__(self) -> None:
        for name in ("perturbation_scale", "learning_rate", "dual_learning_rate", "initial_dual"):
            check_number(f"OTP's {name}", getattr(self, name), "(0, inf)")

    def _mlp(self, n_features: int, n_actions: int) -> MLP:
        return MLP(2 * n_features + n_actions, tuple(self.net_arch), n_features, layer_norm=False)

    def initial_parameters(
        self, n_features: int, n_actions: int, n_costs: int
    ) -> dict[str, th.Tensor]:
        return {
            "weights": self._mlp(n_features, n_actions).initial_weights(1 + n_costs),
            "duals": th.full((1 + n_costs,), inverse_softplus(self.initial_dual)),
        }

    def learning_rates(self) -> dict[str, float]:
        return {"weights": self.learning_rate, "duals": self.dual_learning_rate}

    def __call__(
        self, batch: Batch, value: NextValue, parameters: dict[str, th.Tensor]
    ) -> tuple[Targets, th.Tensor]:
        mlp = self._mlp(batch.observations.shape[1], batch.actions.shape[1])
        unit_latents = mlp(mlp.unpack(parameters["weights"]), value.features(batch))
        reward_values, cost_values = value(
            batch.perturb(self.perturbation_scale * unit_latents.clamp(-2, 2))
        )
        # Each head is valued at its own perturbed state.
        rewards, costs = batch.bellman(reward_values[0], cost_values[1:].diagonal(dim1=0, dim2=2))

        mean_square = (unit_latents.square() * batch.perturbable).sum(2).mean(
            1
        ) / batch.perturbable.sum().clamp(min=1)
        excess = mean_square - 1
        duals = F.softplus(parameters["duals"])
        harm = costs.mean(0).sum() - rewards.mean()
        penalty = (duals.detach() * excess).sum()
        dual_loss = -(duals * excess.detach()).sum()
        return (rewards, costs), penalty - harm + dual_loss
