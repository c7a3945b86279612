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
        distances_at = 1 + self.n_observed
        actions_at = 1 + self.actions_at
        has_begun = state[:, :1]
        change = has_begun * (observations - state[:, 1:distances_at])
        distances = state[:, distances_at:actions_at] + concatenate(
            [change] * len(self.time_constants)
        )
        inputs = [observations, distances, state[:, actions_at:]]
        return concatenate([*inputs, has_begun] if self.marks_start else inputs)

    def remember(self, inputs: Array, actions: Array) -> Array:
        """The next state, from what `recall` returned and the actions taken there."""
        kept, time_constants = self._filters
        faded = inputs[:, : len(kept)] * constant(kept, inputs)
        repeated = concatenate([actions] * len(self.time_constants))
        filtered = faded[:, self.actions_at :] + repeated / constant(time_constants, inputs)
        if self.marks_start:
            had_begun = inputs[:, -1:]
            filtered = had_begun * filtered + (1 - had_begun) * repeated
        ones = 0 * actions[:, :1] + 1  # in whichever library the actions are
        return concatenate([ones, faded[:, : self.actions_at], filtered])

    @cached_property
    def _filters(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each input that a step keeps, and the time constant of each filtered action."""
        of_observations = np.repeat(self.time_constants, self.n_observed)
        of_actions = np.repeat(self.time_constants, self.n_actions)
        kept = np.concatenate(
            [np.ones(self.n_observed), 1 - 1 / of_observations, 1 - 1 / of_actions]
        )
        return kept.astype(np.float32), of_actions.astype(np.float32)

    def along(
        self, observations: np.ndarray, actions: np.ndarray, following: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The added inputs before and after each transition of one episode, all at once."""
        from scipy.signal import lfilter

        changes = following - observations
        filters = [(1 / steps, [1, 1 / steps - 1]) for steps in self.time_constants]
        distances = [lfilter([1], poles, changes, axis=0) for _, poles in filters]
        first = actions[:1] * self.marks_start
        filtered = [
            first + lfilter([gain], poles, actions - first, axis=0) for gain, poles in filters
        ]
        after = np.hstack([*distances, *filtered, np.ones((len(actions), int(self.marks_start)))])
        return np.vstack([np.zeros_like(after[:1]), after[:-1]]), after
