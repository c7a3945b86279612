"""The E-step and M-step of MPO (Abdolmaleki et al., 2018) as pure tensor functions.

Sampled actions are shaped (samples, batch, action); values and weights are shaped (samples, batch).
"""

import math
from dataclasses import dataclass

import torch as th
from torch.nn import functional as F

NEWTON_STEPS = 8
# Bounds on the log of (spread of the values) / temperature, and on one step of it.
LOG_SHARPNESS_LIMIT = 14.0
LOG_STEP_LIMIT = 3.0

Gaussian = tuple[th.Tensor, th.Tensor]


@dataclass(frozen=True)
class KLBounds:
    """How far one step may move the policy."""

    values: float
    penalty: float
    mean: float
    std: float


def tempered_weights(values: th.Tensor, kl_bounds: th.Tensor, prior: th.Tensor | None = None) -> tuple[th.Tensor, th.Tensor]:
    """Softmax weights whose mean KL from uniform meets the bound, and their temperature.

    That temperature is the minimiser of the E-step's dual. If ties keep the KL below the bound, the
    weights tend to uniform over the best samples.

    :param values: Several problems at once, shaped (problems, samples, batch).
    :param kl_bounds: One bound per problem.
    :param prior: Probabilities shaped (samples, batch), to take the place of uniform ones.
    """
    centred = values - values.mean(1, keepdim=True)
    spread = centred.square().mean((1, 2), keepdim=True).sqrt().clamp(min=1e-15)
    gaps = (centred - centred.amax(1, keepdim=True)) / spread
    log_bound = kl_bounds.log().reshape(-1, 1, 1)

    # Newton's method on log KL against log sharpness, which is nearly a line; bisection if a step leaves the bracket.
    log_sharpness = 0.5 * (log_bound + math.log(2))
    low, high = th.full_like(log_bound, -LOG_SHARPNESS_LIMIT), th.full_like(log_bound, LOG_SHARPNESS_LIMIT)
    for _ in range(NEWTON_STEPS):
        logits = gaps * log_sharpness.exp()
        odds = logits.exp() if prior is None else logits.exp() * prior * values.shape[1]
        total = odds.sum(1, keepdim=True)
        mean = (odds * logits).sum(1, keepdim=True) / total
        variance = (odds * logits.square()).sum(1, keepdim=True) / total - mean.square()
        kl = (mean - (total / values.shape[1]).log()).mean(2, keepdim=True).clamp(min=1e-12)
        slope = (variance.mean(2, keepdim=True) / kl).clamp(min=1e-6)
        error = kl.log() - log_bound
        low, high = th.where(error < 0, log_sharpness, low), th.where(error < 0, high, log_sharpness)
        proposal = log_sharpness - (error / slope).clamp(-LOG_STEP_LIMIT, LOG_STEP_LIMIT)
        log_sharpness = th.where((low <= proposal) & (proposal <= high), proposal, (low + high) / 2)

    sharpness = log_sharpness.exp()
    logits = gaps * sharpness if prior is None else gaps * sharpness + prior.log()
    return th.softmax(logits, dim=1), (spread / sharpness).flatten()


def e_step(values: th.Tensor, actions: th.Tensor, bounds: KLBounds) -> tuple[th.Tensor, th.Tensor]:
    """Weights that favour valuable actions and actions within [-1, 1], and the temperature of each of the two."""
    penalty = -(actions - actions.clamp(-1, 1)).square().sum(-1).sqrt()
    weights, temperatures = tempered_weights(th.stack([values, penalty]), values.new_tensor([bounds.values, bounds.penalty]))
    return weights.mean(0), temperatures


def m_step_loss(
    policy: Gaussian, target: Gaussian, actions: th.Tensor, weights: th.Tensor, raw_duals: th.Tensor, bounds: KLBounds
) -> tuple[th.Tensor, dict[str, th.Tensor]]:
    """The actor's loss plus the duals' loss (neither has a gradient in the other's variables), and metrics.

    :param raw_duals: Shaped (2, action): the multipliers on the mean's KL and the std's KL, before softplus.
    """
    (mean, std), (target_mean, target_std) = policy, target
    surprise = (0.5 * ((actions - mean) / std).square() + std.log() + 0.5 * math.log(2 * math.pi)).sum(-1)
    kl_mean = 0.5 * ((mean - target_mean) / target_std).square()
    kl_std = 0.5 * (target_std / std).square() + (std / target_std).log() - 0.5
    kls = th.stack([kl_mean.mean(0), kl_std.mean(0)])

    duals = F.softplus(raw_duals)
    allowed = kls.new_tensor([[bounds.mean], [bounds.std]]) / mean.shape[-1]
    actor_loss = (weights * surprise).sum(0).mean() + (duals.detach() * kls).sum()
    dual_loss = (duals * (allowed - kls.detach())).sum()
    metrics = {
        "actor_loss": actor_loss,
        "kl_mean": kls[0].sum(),
        "kl_std": kls[1].sum(),
        "dual_mean": duals[0].mean(),
        "dual_std": duals[1].mean(),
        "std": std.mean(),
    }
    return actor_loss + dual_loss, metrics


def inverse_softplus(value: float) -> float:
    return value + math.log(-math.expm1(-value))
