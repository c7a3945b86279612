"""The policy's memory: first-order filters of past observations and actions, at fixed time constants.

The state is a row: 1 once the episode has begun; the last observation; its distance from each filtered observation; and
each filtered action. So a row of zeros starts an episode. Keeping distances, and not the filtered values, keeps float32's
precision for a small change in a large reading.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sb3_ramu.common.networks.primitives import Array, concatenate, constant

TIME_CONSTANTS = (1, 4, 16, 64)  # in steps


@dataclass(frozen=True)
class Memory:
    """Actions are rows as the critics take them: in [-1, 1], or one-hot.

    :param marks_start: A last input is 1 once the episode has begun, and the filtered actions start at the first one.
    """

    n_observed: int
    n_actions: int
    time_constants: tuple[int, ...] = TIME_CONSTANTS
    marks_start: bool = False

    @property
    def n_features(self) -> int:
        """How many inputs it adds to the observation."""
        return len(self.time_constants) * (self.n_observed + self.n_actions) + self.marks_start

    @property
    def state_size(self) -> int:
        return 1 + self.n_observed + self.n_features - self.marks_start

    @property
    def actions_at(self) -> int:
        """Where the filtered actions begin among the inputs."""
        return self.n_observed * (1 + len(self.time_constants))

    def last_actions(self, inputs: Array) -> Array:
        return inputs[:, self.actions_at : self.actions_at + self.n_actions]

    def recall(self, state: Array, observations: Array) -> Array:
        """The policy's inputs: the observation, its distance from each filtered one, and each filtered action."""
        n, count = self.n_observed, len(self.time_constants)
        change = state[:, :1] * (observations - state[:, 1 : 1 + n])
        distances = state[:, 1 + n : 1 + n * (1 + count)] + concatenate([change] * count)
        return concatenate([observations, distances, state[:, 1 + n * (1 + count) :], *[state[:, :1]] * self.marks_start])

    def remember(self, inputs: Array, actions: Array) -> Array:
        """The next state, from what `recall` returned and the actions taken there."""
        (kept, constants), count = self._filters, len(self.time_constants)
        faded, n_others = inputs[:, : len(kept)] * constant(kept, inputs), self.actions_at
        repeated = concatenate([actions] * count)
        filtered = faded[:, n_others:] + repeated / constant(constants, inputs)
        if self.marks_start:
            filtered = inputs[:, -1:] * filtered + (1 - inputs[:, -1:]) * repeated
        return concatenate([0 * actions[:, :1] + 1, faded[:, :n_others], filtered])

    @cached_property
    def _filters(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each input that a step keeps, and the time constant of each filtered action."""
        of_observations, of_actions = (np.repeat(self.time_constants, n) for n in (self.n_observed, self.n_actions))
        kept = np.concatenate([np.ones(self.n_observed), 1 - 1 / of_observations, 1 - 1 / of_actions])
        return kept.astype(np.float32), of_actions.astype(np.float32)

    def along(self, observations: np.ndarray, actions: np.ndarray, following: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The added inputs before and after each transition of one episode, all at once."""
        from scipy.signal import lfilter

        changes, filters = (
            following - observations,
            [(1 / steps, [1, 1 / steps - 1]) for steps in self.time_constants],
        )
        distances = [lfilter([1], poles, changes, axis=0) for _, poles in filters]
        first = actions[:1] * self.marks_start
        filtered = [first + lfilter([gain], poles, actions - first, axis=0) for gain, poles in filters]
        after = np.hstack([*distances, *filtered, np.ones((len(actions), self.marks_start + 0))])
        return np.vstack([np.zeros_like(after[:1]), after[:-1]]), after
