"""The policy's memory: first-order filters of past observations and actions, at fixed time constants.

The state is a row: 1 once the episode has begun; the last observation; its distance from each filtered observation; and
each filtered action. So a row of zeros starts an episode. Keeping distances, and not the filtered values, keeps float32's
precision for a small change in a large reading.
"""

from dataclasses import dataclass

import numpy as np

from sb3_ramu.core.primitives import Array, concatenate

TIME_CONSTANTS = (1, 4, 16, 64)  # in steps


@dataclass(frozen=True)
class Memory:
    """Actions are rows as the critics take them: in [-1, 1], or one-hot."""

    n_observed: int
    n_actions: int
    time_constants: tuple[int, ...] = TIME_CONSTANTS

    @property
    def n_features(self) -> int:
        """How many inputs it adds to the observation."""
        return len(self.time_constants) * (self.n_observed + self.n_actions)

    @property
    def state_size(self) -> int:
        return 1 + self.n_observed + self.n_features

    def recall(self, state: Array, observations: Array) -> Array:
        """The policy's inputs: the observation, its distance from each filtered one, and each filtered action."""
        n, count = self.n_observed, len(self.time_constants)
        change = state[:, :1] * (observations - state[:, 1 : 1 + n])
        distances = state[:, 1 + n : 1 + n * (1 + count)] + concatenate([change] * count)
        return concatenate([observations, distances, state[:, 1 + n * (1 + count) :]])

    def remember(self, inputs: Array, actions: Array) -> Array:
        """The next state, from what `recall` returned and the actions taken there."""
        n, m, distances, filtered = self.n_observed, self.n_actions, [], []
        for index, constant in enumerate(self.time_constants):
            distances.append((1 - 1 / constant) * inputs[:, n * (1 + index) : n * (2 + index)])
            start = n * (1 + len(self.time_constants)) + m * index
            filtered.append((1 - 1 / constant) * inputs[:, start : start + m] + actions / constant)
        return concatenate([0 * actions[:, :1] + 1, inputs[:, :n], *distances, *filtered])

    def along(self, observations: np.ndarray, actions: np.ndarray, following: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The added inputs before and after each transition of one episode, all at once."""
        from scipy.signal import lfilter

        changes, filters = (
            following - observations,
            [(1 / constant, [1, 1 / constant - 1]) for constant in self.time_constants],
        )
        distances = [lfilter([1], poles, changes, axis=0) for _, poles in filters]
        after = np.hstack([*distances, *(lfilter([gain], poles, actions, axis=0) for gain, poles in filters)])
        return np.vstack([np.zeros_like(after[:1]), after[:-1]]), after
