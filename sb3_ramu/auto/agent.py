"""The networks of `auto`. Both take the prices of cost, and the critics are also told the plant.

A cost critic's output is the logit of the discounted cost, as a share of the most that it could be. That resolves a cost
of one step in thousands as well as a steady one. In the state, `cost_bounds` holds the least and the most that one step has
cost, and `horizon` is 1 / (1 - gamma).
"""

from typing import Any

import torch as th
from torch.nn import functional as F

from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.common.networks.critics import per_head

FIRST_COST_LOGIT = -3.0


class PricedAgent(Agent):
    """Observations that are not those of a batch get the deployed prices, and the centre of the uncertainty."""

    def policy(
        self,
        name: str,
        observations: th.Tensor,
        forbidden: th.Tensor | None = None,
        rounded: bool = False,
    ) -> Any:
        if self.structure is None or not self.structure.errors:
            return super().policy(name, observations, forbidden, rounded)
        layers = self.actor_layers(name, observations)
        scale = self.state["observation_mean"], self.state["observation_std"]
        mean = self.structure.regulate(self.actor.mlp, layers, observations.flatten(0, -2), *scale)
        return mean, self.state["noise"].expand_as(mean)

    def actor_layers(self, name: str, observations: th.Tensor) -> list[th.Tensor]:
        """The first bias holds the deployed prices. Each row's own prices shift it."""
        layers = super().actor_layers(name, observations)
        prices = self.beside(self.batch and self.batch.prices, observations)
        if prices is not None and name.startswith("actor"):
            price_weights = self.state[name.replace("actor", "actor_prices")]
            layers[1] = layers[1] + (
                (prices - self.state["deployed_prices"])[:, :, None] * price_weights
            ).sum(1)
        return layers

    def next_policy(self, observations: th.Tensor, forbidden: th.Tensor | None) -> Any:
        """The actor itself, which learns no spread. A small, fixed noise smooths its targets."""
        policy = self.policy("actor", observations, forbidden, rounded=True)
        if self.critics.discrete:
            return policy
        return policy[0], self.state["noise"].expand_as(policy[0])

    def weight_names(self, name: str) -> list[str]:
        takes_prices = name == "actor" and self.batch is not None and self.batch.prices is not None
        return super().weight_names(name) + ["actor_prices"] * takes_prices

    def critic_inputs(self, name: str, observations: th.Tensor) -> th.Tensor:
        inputs = self.inputs(name, observations)
        prices = self.beside(self.batch and self.batch.prices, observations)
        if prices is None:
            prices = self.state["deployed_prices"].expand(len(inputs), -1)
        contexts = self.beside(self.batch and self.batch.contexts, observations)
        return th.cat([inputs, prices] if contexts is None else [inputs, prices, contexts], dim=1)

    def values(self, outputs: th.Tensor, heads: th.Tensor) -> th.Tensor:
        mean = outputs.mean(1)
        cautious_reward = (mean + outputs.amin(1)) / 2
        units = th.where(per_head(heads, mean) == 0, cautious_reward, mean.sigmoid())
        floors, spans = self._floors_and_spans()
        return per_head(floors[heads], mean) + per_head(spans[heads], mean) * units

    def values_to_climb(self, outputs: th.Tensor) -> th.Tensor:
        """Every head's value, with the slope that the actor follows.

        For a cost that is the slope of -log(1 - share). It equals the share's own where cost is rare, and does not vanish
        beyond a limit, where every step costs.
        """
        mean = outputs.mean(1)
        logits = mean[1:]
        shares = logits.detach().sigmoid() * (1 + logits - logits.detach())
        floors, spans = self._floors_and_spans()
        return per_head(floors, mean) + per_head(spans, mean) * th.cat([mean[:1], shares])

    def critic_losses(self, outputs: th.Tensor, targets: th.Tensor) -> th.Tensor:
        floors, spans = self._floors_and_spans()
        wanted = ((targets - floors[:, None]) / spans[:, None])[:, None]
        # A cheap price may earn so much that its errors would drown the others'.
        errors = (outputs[:1] - wanted[:1]).abs()
        huber = th.where(errors < 1, 0.5 * errors.square(), errors - 0.5)
        cross_entropy = F.softplus(outputs[1:]) - wanted[1:].clamp(0, 1) * outputs[1:]
        return th.cat([huber, cross_entropy]).mean(2).sum(1)

    def _floors_and_spans(self) -> tuple[th.Tensor, th.Tensor]:
        """For every head: the value at an output of 0 for reward or a share of 0 for cost, and its change per unit."""
        low, high = self.state["cost_bounds"]
        floors = self.state["horizon"] * low
        spans = self.state["horizon"] * th.where(high > low, high - low, 1)
        return F.pad(floors, (1, 0)), th.cat([self.state["value_scales"][:1], spans])
