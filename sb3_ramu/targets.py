"""The target-computation hook, and its nominal, RAMU and OTP implementations.

A target is any callable `(batch, value) -> (reward_targets, cost_targets)`, with results shaped like
`batch.rewards` and `batch.costs`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch as th
from torch.nn import functional as F

from sb3_ramu.core.interfaces import Batch, LearnedTarget, NextValue, Target, Targets
from sb3_ramu.core.mpo import inverse_softplus
from sb3_ramu.core.networks import MLP
from sb3_ramu.risk import RiskLike, make_risk_measure
from sb3_ramu.utils.validation import check_integer, check_number, check_scale

__all__ = ["Batch", "NextValue", "NominalTarget", "OTPTarget", "RAMUTarget", "Target"]

MAX_MODELS = 1000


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
        self.cost_risk = self.reward_risk if cost_risk_measure is None else make_risk_measure(cost_risk_measure)

    def sample_next_observations(self, batch: Batch) -> th.Tensor:
        """One next observation per model, shaped (models, batch, features)."""
        latents, scale = self._draw(self.n_models, batch), self.perturbation_scale
        return batch.perturb(latents * 2 * (latents.new_tensor(scale) if isinstance(scale, tuple) else scale))

    def _draw(self, count: int, batch: Batch) -> th.Tensor:
        return 2 * th.rand(count, *batch.observations.shape, device=batch.observations.device) - 1

    def __call__(self, batch: Batch, value: NextValue) -> Targets:
        reward_values, cost_values = value(self.sample_next_observations(batch))
        return batch.bellman(self.reward_risk.of_rewards(reward_values), self.cost_risk.of_costs(cost_values))


class MirroredTarget(RAMUTarget):
    """RAMU with its models in opposite pairs, so that as few as two show which way is worse."""

    def _draw(self, count: int, batch: Batch) -> th.Tensor:
        half = super()._draw(-(-count // 2), batch)
        return th.cat([half, -half])[:count]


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

    def initial_parameters(self, n_features: int, n_actions: int, n_costs: int) -> dict[str, th.Tensor]:
        return {
            "weights": self._mlp(n_features, n_actions).initial_weights(1 + n_costs),
            "duals": th.full((1 + n_costs,), inverse_softplus(self.initial_dual)),
        }

    def learning_rates(self) -> dict[str, float]:
        return {"weights": self.learning_rate, "duals": self.dual_learning_rate}

    def __call__(self, batch: Batch, value: NextValue, parameters: dict[str, th.Tensor]) -> tuple[Targets, th.Tensor]:
        mlp = self._mlp(batch.observations.shape[1], batch.actions.shape[1])
        unit_latents = mlp(mlp.unpack(parameters["weights"]), value.features(batch))
        reward_values, cost_values = value(batch.perturb(self.perturbation_scale * unit_latents.clamp(-2, 2)))
        # Each head is valued at its own perturbed state.
        rewards, costs = batch.bellman(reward_values[0], cost_values[1:].diagonal(dim1=0, dim2=2))

        excess = (unit_latents.square() * batch.perturbable).sum(2).mean(1) / batch.perturbable.sum().clamp(min=1) - 1
        duals = F.softplus(parameters["duals"])
        loss = rewards.mean() - costs.mean(0).sum() + (duals.detach() * excess - duals * excess.detach()).sum()
        return (rewards, costs), loss
