"""What the first data show about a plant: how slow it is, and whether it shows its state."""

import numpy as np

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.networks.memory import Memory

ROWS = 4000
DECISIONS_PER_EPISODE = 200  # a time scale leaves at least so many
NOTABLE_SHARE = 0.1  # of a variance
RANDOM_FEATURES, RIDGE, LAGS = 200, 1e-3, 24


def time_scale(buffer: CostReplayBuffer, episode_length: int) -> int:
    """The steps in which a typical feature moves by a notable share of its variance, beyond the noise of one step."""
    longest = min(episode_length // DECISIONS_PER_EPISODE, 1000)
    runs = [buffer.observations[rows, 0].astype(float) for rows in buffer.episodes(ROWS, 0) if len(rows) > longest + 1]
    if longest < 2 or not runs:
        return 1
    variance, lags = np.concatenate(runs).var(0), np.arange(1, longest + 2)
    moved = np.array([np.concatenate([run[lag:] - run[:-lag] for run in runs]).var(0) for lag in lags])
    # A feature that changes much in one step is fast, or is mostly noise.
    is_slow = (moved - moved[0] < NOTABLE_SHARE * variance) & (moved[0] < 5 * NOTABLE_SHARE * variance)
    return int(np.clip(np.median(is_slow.cumprod(0).sum(0)[variance > 0]) - 1, 1, longest)) if variance.any() else 1


def past_predicts_better(buffer: CostReplayBuffer) -> bool:
    """Whether the past leaves under a quarter of the error on the next observation or cost, on steps that were held out.

    Both models are told the action and the plant, so an uncertain parameter alone does not count as hidden state.
    """
    actions, n_observed = actions_of(buffer.action_space), buffer.obs_shape[0]
    memory, present, past, outcomes = Memory(n_observed, actions.width), [], [], []
    for index in range(min(buffer.n_envs, 8)):
        for rows in buffer.episodes(ROWS // min(buffer.n_envs, 8), index):
            before, after = buffer.observations[rows, index].astype(float), buffer.next_observations[rows, index].astype(float)
            taken = actions.to_rows(buffer.actions[rows, index])
            context = buffer.contexts[rows, index]
            present.append(np.hstack([before, taken, context]))
            past.append(np.hstack([memory.along(before, taken, after)[0], _lagged(taken)]))
            outcomes.append(np.hstack([after - before, buffer.costs[rows, index]]))
    now, earlier, targets = (_standardized(np.concatenate(parts)) for parts in (present, past, outcomes))
    random = np.random.default_rng(0)
    curved = np.tanh(
        now @ random.normal(size=(now.shape[1], RANDOM_FEATURES)) / now.shape[1] ** 0.5 + random.normal(size=RANDOM_FEATURES)
    )
    without, with_past = (_held_out_error(np.hstack([now, curved, *more]), targets) for more in ([], [earlier]))
    return bool(((without > NOTABLE_SHARE) & (with_past < without / 4)).any())


def _lagged(rows: np.ndarray) -> np.ndarray:
    """Each step's earlier rows, side by side. Filters alone would blur a dead time."""
    padded = np.pad(rows, ((LAGS, 0), (0, 0)))
    return np.hstack([padded[start : start + len(rows)] for start in range(LAGS)])


def _standardized(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(0)) / np.where(rows.std(0) > 0, rows.std(0), 1)


def _held_out_error(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The share of each target's variance that ridge regression leaves, on alternate stretches of 50 steps."""
    is_held_out, errors = np.arange(len(inputs)) // 50 % 2 == 1, []
    for tested in (is_held_out, ~is_held_out):
        known = inputs[~tested]
        weights = np.linalg.solve(known.T @ known + RIDGE * len(known) * np.eye(known.shape[1]), known.T @ targets[~tested])
        errors.append(np.square(inputs[tested] @ weights - targets[tested]))
    return np.concatenate(errors).mean(0).clip(max=1)
