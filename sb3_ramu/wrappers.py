"""Wrappers that put an environment's cost where RAMUSafe reads it."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, SupportsFloat

import gymnasium as gym

__all__ = ["CostWrapper", "SafetyGymnasiumWrapper"]

Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class CostWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Adds a cost computed by your function.

    :param cost_function: `(observation, action, next_observation, info)` -> a number or an array, which becomes
        `info["cost"]`; or a dict of numbers by name, which becomes `info["costs"]`
    """

    def __init__(
        self, env: gym.Env, cost_function: Callable[[Any, Any, Any, dict[str, Any]], Any]
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, cost_function=cost_function, _disable_deepcopy=True
        )
        super().__init__(env)
        self.cost_function = cost_function
        self._observation: Any = None

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**kwargs)
        self._observation = deepcopy(observation)  # some environments reuse one array
        return observation, info

    def step(self, action: Any) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = self.cost_function(self._observation, action, observation, info)
        self._observation = deepcopy(observation)
        return (
            observation,
            reward,
            terminated,
            truncated,
            {**info, "costs" if isinstance(cost, Mapping) else "cost": cost},
        )


class SafetyGymnasiumWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """For a `step` that returns `(observation, reward, cost, terminated, truncated, info)`."""

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def step(self, action: Any) -> Step:
        six_values: Any = self.env.step(action)
        observation, reward, cost, terminated, truncated, info = six_values
        return observation, reward, terminated, truncated, {**info, "cost": cost}
