"""A stand-in for a plant of which there are only logs."""

from typing import Any, NoReturn

import gymnasium as gym

from sb3_ramu.common.utils.validation import InputError


class SpacesOnly(gym.Env):
    """An environment with spaces and nothing else, for `RAMUSafe.learn_offline`."""

    def __init__(self, observation_space: gym.Space, action_space: gym.Space) -> None:
        self.observation_space = observation_space
        self.action_space = action_space

    def reset(self, **kwargs: Any) -> NoReturn:  # type: ignore[override]
        raise InputError(
            "A SpacesOnly env cannot run. Use learn_offline(), or give the model a real env with set_env()."
        )

    def step(self, action: Any) -> NoReturn:
        self.reset()
