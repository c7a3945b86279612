"""The state of the model: what a policy remembers, and a longer record of the actions, which covers dead time."""

from dataclasses import dataclass

import numpy as np

from sb3_ramu.common.networks.memory import Memory
from sb3_ramu.common.networks.primitives import Array, concatenate

# Actions pass along a chain of lags with these time constants. The first ten are exact delays. The others blur,
# so that a few more numbers reach back about 40 steps.
CHAIN = (1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 3, 4, 6, 8)


@dataclass(frozen=True)
class History:
    """A state is a row: the inputs of a policy with this memory, and then each stage of the chain."""

    memory: Memory

    @property
    def n_remembered(self) -> int:
        return self.memory.n_observed + self.memory.n_features

    def readings(self, states: Array) -> Array:
        return states[..., : self.memory.n_observed]

    def chain(self, states: Array) -> Array:
        return states[..., self.n_remembered : -1]

    def has_begun(self, states: Array) -> Array:
        return states[..., -1:]

    def first(self, readings: np.ndarray) -> np.ndarray:
        n_others = self.memory.n_features + len(CHAIN) * self.memory.n_actions + 1
        return np.pad(readings, ((0, 0), (0, n_others)))

    def past_actions(self, states: Array, actions: Array) -> Array:
        """The chain. At an episode's start, the first action is taken to have been held."""
        held = concatenate([actions] * len(CHAIN))
        return held + self.has_begun(states) * (self.chain(states) - held)

    def advance(self, states: Array, actions: Array, next_readings: Array) -> Array:
        remembered = self.memory.remember(states[:, : self.n_remembered], actions)
        past = self.past_actions(states, actions)
        inflow = concatenate([actions, past[:, : -self.memory.n_actions]])
        time_constants = np.repeat(CHAIN, self.memory.n_actions).astype(np.float32)
        chain = past + (inflow - past) / time_constants
        return concatenate(
            [self.memory.recall(remembered, next_readings), chain, remembered[:, :1]]
        )

    def along(self, readings: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The state before each action. All three are shaped (episodes, steps, numbers)."""
        states = [self.first(readings[:, 0])]
        for step in range(1, actions.shape[1]):
            states.append(self.advance(states[-1], actions[:, step - 1], readings[:, step]))
        return np.stack(states, 1)
