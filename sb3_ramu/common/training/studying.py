"""Makes rows that the collector did not store, such as a log's or a loaded buffer's, like those that it did."""

import math

import numpy as np

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.experience import Experience
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.policies import RAMUPolicy

STUDY_ROWS = 50_000  # at a time, so that a long log takes little extra memory


def fit_columns(buffer: CostReplayBuffer, policy: RAMUPolicy, has_masks: bool, n_new: int) -> None:
    """Give the buffer the optional columns that this policy needs, and fill them in the rows that lack them."""
    buffer.resize("contexts", policy.n_context)
    if has_masks:
        buffer.resize("forbidden", policy.actions.width)
        buffer.resize("next_forbidden", policy.actions.width)

    n_remembered = policy.n_inputs - buffer.obs_shape[0]
    buffer.resize("next_memories", n_remembered)
    n_lacking = buffer.size() if buffer.resize("memories", n_remembered) else n_new
    if policy.memory is not None and n_lacking:
        buffer.fill_memories(policy.memory, n_lacking)

    n_lacking = buffer.size() if buffer.resize("prices", policy.n_prices) else n_new
    if policy.n_prices and n_lacking:  # drawn, so that every price learns from these rows
        random = np.random.default_rng(buffer.n_added)
        buffer.prices[buffer.latest_rows(n_lacking)] = random.uniform(
            -1, 1, (n_lacking, buffer.n_envs, policy.n_prices)
        )


def study_rows(
    buffer: CostReplayBuffer, count: int, experience: Experience, settings: Settings
) -> None:
    """Take statistics, and the lengths of episodes, from the latest rows."""
    rows = buffer.latest_rows(count)
    for index in range(buffer.n_envs):
        for chunk in np.array_split(rows, math.ceil(count / STUDY_ROWS)):
            experience.add_transitions(*buffer.policy_inputs(chunk, index))
            experience.absorb_pending()
        costs = buffer.costs[rows, index] if buffer.cost_names else np.full(count, np.nan)
        signals = np.column_stack([buffer.rewards[rows, index], costs])
        dones = buffer.dones[rows, index] > 0
        is_terminated = dones & (buffer.timeouts[rows, index] == 0)
        experience.study(signals, dones, is_terminated, settings.gamma, settings.episode_length)
