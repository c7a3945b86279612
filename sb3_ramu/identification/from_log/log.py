"""All that a fit is made from. It is what a fitted plant's file holds, so that a later release can fit again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_ramu.identification.from_log.record import Record


@dataclass(frozen=True)
class Log:
    """
    :param is_exogenous: For each feature, whether it is discrete, or the user has said that no action affects it.
    :param costs: Shaped (steps, constraints). It is None if there is a function for them.
    :param terminates: Whether its episodes end by themselves, more than seldom.
    """

    observation_space: spaces.Space
    action_space: spaces.Space
    record: Record
    reading_names: list[str]
    action_names: list[str]
    is_exogenous: np.ndarray
    rewards: np.ndarray
    costs: np.ndarray | None
    cost_names: list[str]
    reward_function: Callable[..., Any] | None
    cost_function: Callable[..., Any] | None
    terminates: bool
    perturbation_scale: float
    seed: int

    @property
    def episode_reward(self) -> float:
        sums = np.append(0, np.cumsum(self.rewards, dtype=float))
        return float(np.diff(sums[self.record.windows]).mean())

    def shaped(self, features: np.ndarray) -> Any:
        """As an observation."""
        space = self.observation_space
        if isinstance(space, spaces.Box):
            return features.astype(space.dtype).reshape(space.shape)
        return spaces.unflatten(space, features)
