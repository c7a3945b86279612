"""An environment that can move to another point of an `uncertainty` between episodes."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.envs.making import EnvSource, factory_of, keywords
from sb3_ramu.envs.system import System, has_attribute
from sb3_ramu.uncertainty.checks import check_parameters, check_spaces
from sb3_ramu.uncertainty.points import make_at, own_defaults
from sb3_ramu.uncertainty.ranges import check_uncertainty, values_across
from sb3_ramu.utils.validation import InputError

Point = dict[str, float]


class AdjustableEnv(gym.Wrapper):
    """Stands for every env that `source` can make. RAMUSafe builds one itself when it is given a function or an id.

    Build it yourself to train on several envs, or inside wrappers: `make_vec_env(lambda: AdjustableEnv(make_plant), 4)`.

    :param source: An id, or a function or class that makes the env from keywords
    :param kwargs: Keywords that every one of them gets
    """

    def __init__(self, source: EnvSource, **kwargs: Any) -> None:
        self.system = source if isinstance(source, System) else System(factory_of(source), kwargs)
        super().__init__(self.system())
        self.nominal_env = self.env
        self._made: dict[tuple[Any, ...], gym.Env] = {(): self.env}
        self._next_point: Point = {}
        self._steps, self._episode_length = 0, 0

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.nominal_env.spec

    def parameter_defaults(self) -> dict[str, Any]:
        """Numbers alone, so that they can pass between processes."""
        return {name: value if isinstance(value, int | float) else None for name, value in own_defaults(self.system).items()}

    def check_parameters(self, values: Mapping[str, list[float]], centre: Point) -> str | None:
        """What is wrong with these values, if anything. An error would end the process of a SubprocVecEnv."""
        try:
            check_parameters(self.system, values, centre)
        except InputError as error:
            return str(error)
        return None

    def move_at_reset(self, point: Point, episode_length: int | None = None) -> None:
        """Run the next episode at `point`. An endless episode would never get there, so it is cut at `episode_length`."""
        self._next_point, self._episode_length = point, episode_length or 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        point, self._steps, random = self._next_point, 0, self.env.np_random
        if (key := tuple(point.items())) not in self._made:
            self._made[key] = env = make_at(self.system, point)
            if any(env.unwrapped is other.unwrapped for other in self._made.values() if other is not env):
                raise InputError("The function returns the same env each time. Make a new one in it.")
            check_spaces(self.nominal_env, env, str(point))
            seed = int(random.integers(2**31)) if seed is None else seed
        self.env = self._made[key]
        self.env.unwrapped.np_random = random  # one stream of episodes, whichever env runs them
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._steps += 1
        return observation, reward, terminated, truncated or self._steps == self._episode_length, info

    def close(self) -> None:
        for env in self._made.values():
            env.close()


def is_adjustable(env: VecEnv | None) -> bool:
    return env is not None and has_attribute(env, "_next_point")


def adjustable(env: Any, uncertainty: Any = None) -> Any:
    """An AdjustableEnv for a function, a class or an id. Anything else is returned as it is."""
    env = factory_of(env) if uncertainty else env
    if not isinstance(env, str | type) and (not callable(env) or hasattr(env, "step")):
        return env
    named, stated = keywords(env)[0], check_uncertainty("uncertainty", uncertainty) or {}
    # A keyword with no default starts from the middle of its range.
    needed = {name: values_across(span, None, 3) for name, span in stated.items() if named.get(name, 0) is None}
    return AdjustableEnv(env, **{name: values[len(values) // 2] for name, values in needed.items()})
