"""Fits the networks' inputs and outputs to the data, so that nothing depends on the units of the plant."""

import math

import numpy as np
import torch as th

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.data.experience import discounted_to_go
from sb3_ramu.data.normalizer import Moments
from sb3_ramu.policies import FIRST_COST_LOGIT, RAMUPolicy

MOST_ROWS = 100_000


def scale_inputs(policy: RAMUPolicy, buffer: CostReplayBuffer, share: float) -> None:
    """Standardise by this share of the data, the latest. The first episodes stray far from where the policy will work."""
    rows, moments = buffer.latest_rows(math.ceil(share * buffer.size())), Moments(len(policy.observation_mean))
    for index in range(buffer.n_envs):
        moments.add(buffer.policy_inputs(rows[:: math.ceil(len(rows) * buffer.n_envs / MOST_ROWS * 5)], index)[0])
    standardize_by(policy, moments)


def standardize_by(policy: RAMUPolicy, moments: Moments) -> None:
    policy.observation_mean.copy_(th.as_tensor(moments.mean))
    policy.observation_std.copy_(th.as_tensor(moments.feature_std()))


def scale_values(policy: RAMUPolicy, buffer: CostReplayBuffer, gamma: float, is_first: bool) -> None:
    """The reward critics' unit is the spread of returns. A change of it keeps what they have learned."""
    rows = buffer.latest_rows(max(MOST_ROWS // buffer.n_envs, 1))
    rewards, dones, timeouts = (array[rows].T.astype(float) for array in (buffer.rewards, buffer.dones, buffer.timeouts))
    usual, terminated = rewards.mean() / (1 - gamma), dones * (1 - timeouts)
    dones[:, -1] = 1
    # Beyond a time limit, rewards are taken to go on as usual.
    values = usual + discounted_to_go(
        (rewards - rewards.mean() - gamma * usual * terminated).reshape(-1, 1), gamma, dones.ravel()
    )
    scales = policy.normalizer.returns.value_scale()[: 1 + policy.n_costs]
    scales[0] = max(values.std(), 1e-3 * abs(values.mean())) or 1
    scales = np.maximum(scales, policy.min_value_scale)
    factor, shift = (1.0, values.mean() / scales[0]) if is_first else (policy.value_scales[0].item() / scales[0], 0.0)
    _transform(policy, 0, factor, shift)
    policy.value_scales.copy_(th.as_tensor(scales))


def start_cost_critics(policy: RAMUPolicy, costs: np.ndarray) -> None:
    """At the usual cost, where that is more than the small share that they start at anyway."""
    low, high = policy.cost_bounds.cpu().numpy().astype(float)
    shares = ((costs.mean(0) - low) / np.where(high > low, high - low, 1)).clip(1e-3, 0.9)
    for head, logit in enumerate(np.log(shares / (1 - shares)).tolist(), 1):
        _transform(policy, head, 1.0, max(logit - FIRST_COST_LOGIT, 0))


def widen_cost_bounds(policy: RAMUPolicy, costs: np.ndarray, gamma: float) -> None:
    """Take in more steps' costs. Where cost is rare, the critics' values stay as they were."""
    earlier = policy.cost_bounds.cpu().numpy().astype(float)
    bounds = np.array([np.minimum(earlier[0], costs.min(0, initial=0)), np.maximum(earlier[1], costs.max(0, initial=0))])
    for index, (before, after) in enumerate(zip(np.ptp(earlier, axis=0), np.ptp(bounds, axis=0), strict=True)):
        if 0 < before < after:
            _transform(policy, 1 + index, 1.0, math.log(before / after))
    policy.cost_bounds.copy_(th.as_tensor(bounds))
    policy.horizon.fill_(1 / (1 - gamma))


def _transform(policy: RAMUPolicy, head: int, factor: float, shift: float) -> None:
    for critics in (policy.critics, policy.critics_target):
        policy.critic_function.mlp.transform_outputs(critics.detach()[head], factor, shift)
