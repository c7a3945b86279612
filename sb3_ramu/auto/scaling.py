"""Fits the networks' inputs and outputs to the data, so that nothing depends on the units of the plant."""

import math

import numpy as np
import torch as th

from sb3_ramu.auto.agent import FIRST_COST_LOGIT
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.experience import discounted_to_go
from sb3_ramu.common.data.normalizer import Moments
from sb3_ramu.policies import RAMUPolicy

MOST_ROWS = 100_000
MOST_STANDARDIZING_ROWS = 20_000


def scale_inputs(policy: RAMUPolicy, buffer: CostReplayBuffer, share: float) -> None:
    """Standardise by this share of the data, the latest. The first episodes stray far from where the policy will work."""
    rows = buffer.latest_rows(math.ceil(share * buffer.size()))
    stride = math.ceil(len(rows) * buffer.n_envs / MOST_STANDARDIZING_ROWS)
    moments = Moments(policy.n_inputs)
    for index in range(buffer.n_envs):
        inputs, _ = buffer.policy_inputs(rows[::stride], index)
        moments.add(inputs)
    policy.observation_mean.copy_(th.as_tensor(moments.mean))
    policy.observation_std.copy_(th.as_tensor(moments.feature_std()))


def scale_values(
    policy: RAMUPolicy, buffer: CostReplayBuffer, gamma: float, is_first: bool
) -> None:
    """The reward critics' unit is the spread of returns. A change of it keeps what they have learned."""
    returns = _returns(buffer, gamma)
    scales = policy.normalizer.returns.value_scale()[: 1 + policy.n_costs]
    scales[0] = max(returns.std(), 1e-3 * abs(returns.mean())) or 1
    scales = np.maximum(scales, policy.min_value_scale)
    if is_first:
        _transform(policy, head=0, shift=returns.mean() / scales[0])
    else:
        _transform(policy, head=0, factor=policy.value_scales[0].item() / scales[0])
    policy.value_scales.copy_(th.as_tensor(scales))


def _returns(buffer: CostReplayBuffer, gamma: float) -> np.ndarray:
    """Of the latest steps. Beyond a time limit, rewards are taken to go on as usual."""
    rows = buffer.latest_rows(max(MOST_ROWS // buffer.n_envs, 1))
    rewards, dones, timeouts = (
        array[rows].T.astype(float) for array in (buffer.rewards, buffer.dones, buffer.timeouts)
    )
    usual_return = rewards.mean() / (1 - gamma)
    is_terminated = dones * (1 - timeouts)
    departures = rewards - rewards.mean() - gamma * usual_return * is_terminated
    dones[:, -1] = 1  # where one env's steps end, and the next one's begin
    return usual_return + discounted_to_go(departures.reshape(-1, 1), gamma, dones.ravel())


def start_cost_critics(policy: RAMUPolicy, costs: np.ndarray) -> None:
    """At the usual cost, where that is more than the small share that they start at anyway."""
    low, high = policy.cost_bounds.cpu().numpy().astype(float)
    shares = ((costs.mean(0) - low) / np.where(high > low, high - low, 1)).clip(1e-3, 0.9)
    for head, logit in enumerate(np.log(shares / (1 - shares)).tolist(), 1):
        _transform(policy, head, shift=max(logit - FIRST_COST_LOGIT, 0))


def widen_cost_bounds(policy: RAMUPolicy, costs: np.ndarray, gamma: float) -> None:
    """Take in more steps' costs. Where cost is rare, the critics' values stay as they were."""
    earlier = policy.cost_bounds.cpu().numpy().astype(float)
    bounds = np.array(
        [
            np.minimum(earlier[0], costs.min(0, initial=0)),
            np.maximum(earlier[1], costs.max(0, initial=0)),
        ]
    )
    for index, (before, after) in enumerate(
        zip(np.ptp(earlier, axis=0), np.ptp(bounds, axis=0), strict=True)
    ):
        if 0 < before < after:
            _transform(policy, head=1 + index, shift=math.log(before / after))
    policy.cost_bounds.copy_(th.as_tensor(bounds))
    policy.horizon.fill_(1 / (1 - gamma))


def _transform(policy: RAMUPolicy, head: int, factor: float = 1.0, shift: float = 0.0) -> None:
    for critic in (policy.critic, policy.critic_target):
        critic.function.mlp.transform_outputs(critic.weights.detach()[head], factor, shift)
