"""What the first data show about a plant: how slow it is, and whether it shows its state."""

import numpy as np

from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.networks.memory import Memory

ROWS = 4000
DECISIONS_PER_EPISODE = 200  # a time scale leaves at least so many
NOTABLE_SHARE = 0.1  # of a variance
RANDOM_FEATURES = 200
RIDGE = 1e-3
LAGS = 24
MOST_ENVS = 8
HELD_OUT_STRETCH = 50  # steps


def time_scale(buffer: CostReplayBuffer, episode_length: int) -> int:
    """The steps in which a typical feature moves by a notable share of its variance, beyond the noise of one step."""
    longest = min(episode_length // DECISIONS_PER_EPISODE, 1000)
    episodes = [rows for rows in buffer.episodes(ROWS, 0) if len(rows) > longest + 1]
    if longest < 2 or not episodes:
        return 1
    runs = [buffer.observations[rows, 0].astype(float) for rows in episodes]
    variance = np.concatenate(runs).var(0)
    if not variance.any():
        return 1
    moved = np.array([_variance_of_change(runs, lag) for lag in range(1, longest + 2)])
    # A feature that changes much in one step is fast, or is mostly noise.
    is_smooth = moved[0] < 5 * NOTABLE_SHARE * variance
    has_hardly_moved = moved - moved[0] < NOTABLE_SHARE * variance
    still_steps = (is_smooth & has_hardly_moved).cumprod(0).sum(0)
    return int(np.clip(np.median(still_steps[variance > 0]) - 1, 1, longest))


def _variance_of_change(runs: list[np.ndarray], lag: int) -> np.ndarray:
    return np.concatenate([run[lag:] - run[:-lag] for run in runs]).var(0)


def past_predicts_better(buffer: CostReplayBuffer) -> bool:
    """Whether the past leaves under a quarter of the error on the next observation or cost, on steps that were held out.

    Both models are told the action and the plant, so an uncertain parameter alone does not count as hidden state.
    """
    actions = actions_of(buffer.action_space)
    n_observed = buffer.obs_shape[0]
    memory = Memory(n_observed, actions.width)
    present = []
    past = []
    outcomes = []
    n_envs = min(buffer.n_envs, MOST_ENVS)
    for index in range(n_envs):
        for rows in buffer.episodes(ROWS // n_envs, index):
            before = buffer.observations[rows, index].astype(float)
            after = buffer.next_observations[rows, index].astype(float)
            taken = actions.to_rows(buffer.actions[rows, index])
            context = buffer.contexts[rows, index]
            present.append(np.hstack([before, taken, context]))
            past.append(np.hstack([memory.along(before, taken, after)[0], _lagged(taken)]))
            outcomes.append(np.hstack([after - before, buffer.costs[rows, index]]))
    now = _with_random_features(_standardized(np.concatenate(present)))
    earlier = _standardized(np.concatenate(past))
    targets = _standardized(np.concatenate(outcomes))
    error_without = _held_out_error(now, targets)
    error_with_past = _held_out_error(np.hstack([now, earlier]), targets)
    return bool(((error_without > NOTABLE_SHARE) & (error_with_past < error_without / 4)).any())


def _with_random_features(rows: np.ndarray) -> np.ndarray:
    """So that a plant which is only nonlinear does not seem to need a memory."""
    random = np.random.default_rng(0)
    n_inputs = rows.shape[1]
    weights = random.normal(size=(n_inputs, RANDOM_FEATURES))
    biases = random.normal(size=RANDOM_FEATURES)
    return np.hstack([rows, np.tanh(rows @ weights / n_inputs**0.5 + biases)])


def _lagged(rows: np.ndarray) -> np.ndarray:
    """Each step's earlier rows, side by side. Filters alone would blur a dead time."""
    padded = np.pad(rows, ((LAGS, 0), (0, 0)))
    return np.hstack([padded[start : start + len(rows)] for start in range(LAGS)])


def _standardized(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(0)) / np.where(rows.std(0) > 0, rows.std(0), 1)


def _held_out_error(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The share of each target's variance that ridge regression leaves, on alternate stretches."""
    is_held_out = np.arange(len(inputs)) // HELD_OUT_STRETCH % 2 == 1
    errors = []
    for tested in (is_held_out, ~is_held_out):
        known = inputs[~tested]
        ridge = RIDGE * len(known) * np.eye(known.shape[1])
        weights = np.linalg.solve(known.T @ known + ridge, known.T @ targets[~tested])
        errors.append(np.square(inputs[tested] @ weights - targets[tested]))
    return np.concatenate(errors).mean(0).clip(max=1)
