"""The value of next states, as a target asks for it."""

from dataclasses import dataclass
from typing import Any

import torch as th

from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.agent import Agent
from sb3_ramu.common.networks.primitives import standardize


@dataclass(frozen=True)
class NextValues:
    """By the target critics, under one action each from the target actor.

    :param adversary_prob: How often the adversary acts in the actor's place.
    :param shared_action_noise: The models of one transition draw their actions with the same noise.
    """

    agent: Agent
    adversary_prob: float
    shared_action_noise: bool

    def __call__(self, observations: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        agent = self.agent
        shape = observations.shape[:-1]
        observations = th.atleast_2d(observations.float())
        actions = agent.limited(observations, self._actions(observations))
        outputs = agent.outputs("critics_target", observations, actions)
        values = agent.values(outputs, agent.heads).reshape(-1, *shape)
        return values[0], values[1:].movedim(0, -1)

    def features(self, batch: Batch) -> th.Tensor:
        state = self.agent.state
        observations = standardize(
            batch.observations, state["observation_mean"], state["observation_std"]
        )
        changes = (batch.next_observations - batch.observations) / state["change_std"]
        return th.cat([observations, batch.actions, changes], dim=-1)

    def _actions(self, observations: th.Tensor) -> th.Tensor:
        """Drawn actions, or for discrete ones their probabilities."""
        agent = self.agent
        forbidden = agent.beside(agent.batch and agent.batch.next_forbidden, observations)
        policy = agent.next_policy(observations, forbidden)
        adversary = None
        if self.adversary_prob:
            adversary = agent.policy("adversary_target", observations, forbidden, rounded=True)
        if agent.critics.discrete:
            if adversary is None:
                return policy.exp()
            return th.lerp(policy.exp(), adversary.exp(), self.adversary_prob)
        mean, std = policy if adversary is None else self._mixed(policy, adversary)
        if self.shared_action_noise:
            noise = th.randn(observations.shape[-2], mean.shape[1], device=mean.device)
            return mean + std * noise.expand(*observations.shape[:-1], -1).reshape(mean.shape)
        return mean + std * th.randn(mean.shape, device=mean.device)

    def _mixed(self, policy: Any, adversary: Any) -> list[th.Tensor]:
        takes_over = th.rand(len(policy[0]), 1, device=policy[0].device) < self.adversary_prob
        return [
            th.where(takes_over, theirs, ours)
            for theirs, ours in zip(adversary, policy, strict=True)
        ]
