"""What the critics' outputs mean: how they become values, and how they are fitted to targets.

Outputs are shaped (heads, critics per head, ...), and `heads` numbers them: 0 is reward, and 1 + k is constraint k.
"""

from dataclasses import dataclass

import torch as th
from torch.nn import functional as F

from sb3_ramu.core.optimization import State


def _per_head(values: th.Tensor, like: th.Tensor) -> th.Tensor:
    return values.reshape(-1, *[1] * (like.dim() - 1))


@dataclass(frozen=True)
class ScaledValues:
    """The paper's. An output is a value in units of its scale, and the most pessimistic critic of each head counts."""

    def values(self, state: State, outputs: th.Tensor, heads: th.Tensor) -> th.Tensor:
        least, greatest = outputs.amin(1), outputs.amax(1)
        return th.where(_per_head(heads, least) == 0, least, greatest) * _per_head(state["value_scales"][heads], least)

    def losses(self, state: State, outputs: th.Tensor, targets: th.Tensor) -> th.Tensor:
        """One for each head. `targets` are shaped (heads, batch), in the env's units."""
        return 0.5 * (outputs - (targets / state["value_scales"][:, None])[:, None]).square().mean(2).sum(1)


@dataclass(frozen=True)
class LogitCosts:
    """A cost critic's output is the logit of the discounted cost, as a share of the most that it could be.

    That resolves a cost of one step in thousands as well as a steady one. `state["cost_bounds"]` holds the least and the
    most that one step has cost, and `state["horizon"]` is 1 / (1 - gamma).
    """

    def _bounds(self, state: State) -> tuple[th.Tensor, th.Tensor]:
        """For every head: the value at an output of 0 for reward or a share of 0 for cost, and its change per unit."""
        low, high = state["cost_bounds"]
        floors, spans = state["horizon"] * low, state["horizon"] * th.where(high > low, high - low, 1)
        return F.pad(floors, (1, 0)), th.cat([state["value_scales"][:1], spans])

    def values(self, state: State, outputs: th.Tensor, heads: th.Tensor) -> th.Tensor:
        mean = outputs.mean(1)
        units = th.where(_per_head(heads, mean) == 0, (mean + outputs.amin(1)) / 2, mean.sigmoid())
        floors, spans = (_per_head(part[heads], mean) for part in self._bounds(state))
        return floors + spans * units

    def values_to_climb(self, state: State, outputs: th.Tensor) -> th.Tensor:
        """Every head's value, with the slope that the actor follows.

        For a cost that is the slope of -log(1 - share). It equals the share's own where cost is rare, and does not vanish
        beyond a limit, where every step costs.
        """
        mean = outputs.mean(1)
        logits, (floors, spans) = mean[1:], (_per_head(part, mean) for part in self._bounds(state))
        shares = logits.detach().sigmoid() * (1 + logits - logits.detach())
        return floors + spans * th.cat([mean[:1], shares])

    def losses(self, state: State, outputs: th.Tensor, targets: th.Tensor) -> th.Tensor:
        floors, spans = self._bounds(state)
        wanted = ((targets - floors[:, None]) / spans[:, None])[:, None]
        errors = (outputs[:1] - wanted[:1]).abs()  # a cheap price may earn so much that its errors would drown the others'
        huber = th.where(errors < 1, 0.5 * errors.square(), errors - 0.5)
        cross_entropy = F.softplus(outputs[1:]) - wanted[1:].clamp(0, 1) * outputs[1:]
        return th.cat([huber, cross_entropy]).mean(2).sum(1)
