"""An environment that can move to another point of an `uncertainty` between episodes."""

import copy
import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.describing.inspection import layers
from sb3_ramu.plant.describing.making import EnvSource, factory_of, keywords
from sb3_ramu.plant.describing.system import System, has_attribute
from sb3_ramu.plant.uncertainty.checks import check_parameters, check_spaces
from sb3_ramu.plant.uncertainty.points import make_at, naming_point, own_defaults
from sb3_ramu.plant.uncertainty.ranges import Uncertainty, check_uncertainty, middle_of
from sb3_ramu.plant.uncertainty.whole_numbers import typed

Point = dict[str, Any]


class AdjustableEnv(gym.Wrapper):
    """Stands for every env that `source` can make. RAMUSafe builds one itself when it is given a function or an id.

    Build it yourself to train on several envs, or inside wrappers: `make_vec_env(lambda: AdjustableEnv(make_plant), 4)`.

    :param source: An id, or a function or class that makes the env from keywords
    :param kwargs: Keywords that every one of them gets
    """

    def __init__(self, source: EnvSource, **kwargs: Any) -> None:
        if isinstance(source, System):
            self.system = source.changed(kwargs)
        else:
            self.system = System(factory_of(source), kwargs)
        super().__init__(self.system())
        self.nominal_env = self.env
        self._made: dict[tuple[Any, ...], gym.Env] = {(): self.env}
        self._point: Point = {}
        self._next_point: Point = {}
        self._next_seed: int | None = None
        # What has been done to the active env from outside, and how much of that each env has had.
        self._changes: list[Callable[[gym.Env], object]] = []
        self._n_applied: Counter[int] = Counter()
        self._steps = 0
        self._episode_length = 0

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.nominal_env.spec

    def parameter_defaults(self) -> dict[str, Any]:
        """Numbers and names alone, so that they can pass between processes."""
        return {
            name: value if isinstance(value, int | float | str) else None
            for name, value in own_defaults(self.system).items()
        }

    def typed_uncertainty(self, uncertainty: Uncertainty) -> Uncertainty:
        return typed(self.system, uncertainty)

    def check_parameters(self, values: Mapping[str, list[float]], centre: Point) -> str | None:
        """What is wrong with these values, if anything. An error would end the process of a SubprocVecEnv."""
        try:
            check_parameters(self.system, values, centre)
        except InputError as error:
            return str(error)
        return None

    def move_at_reset(
        self, point: Point, episode_length: int | None = None, seed: int | None = None
    ) -> None:
        """Run the next episode at `point`. An endless episode would never get there, so it is cut at `episode_length`.

        :param seed: Of that episode's `np_random`
        """
        self._next_point = point
        self._episode_length = episode_length or 0
        self._next_seed = seed

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        point = self._point = self._next_point
        self._steps = 0
        if self._next_seed is None:
            random = self.env.np_random
        else:
            random = np.random.default_rng(self._next_seed)
        self._next_seed = None
        key = tuple(point.items())
        if key not in self._made:
            self._made[key] = env = make_at(self.system, point)
            if any(
                env.unwrapped is other.unwrapped
                for other in self._made.values()
                if other is not env
            ):
                raise InputError(
                    "The function returns the same env each time. Make a new one in it."
                )
            check_spaces(self.nominal_env, env, str(point))
            _share_statistics(self.nominal_env, env)
            if seed is None:  # for any generator of its own
                env.reset(seed=int(copy.deepcopy(random).integers(2**31)))
        self.env = self._made[key]
        for change in self._changes[self._n_applied[id(self.env)] :]:
            change(self.env)
        self._n_applied[id(self.env)] = len(self._changes)
        self.env.unwrapped.np_random = random  # one stream of episodes, whichever env runs them
        try:
            return self.env.reset(seed=seed, options=options)
        except Exception as error:
            naming_point(error, point)
            raise

    def step(self, action: Any) -> Any:
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        except Exception as error:
            naming_point(error, self._point)
            raise
        self._steps += 1
        return (
            observation,
            reward,
            terminated,
            truncated or self._steps == self._episode_length,
            info,
        )

    def get_wrapper_attr(self, name: str) -> Any:
        """A method that changes the active env will change each of the others too, before its next episode."""
        attribute = super().get_wrapper_attr(name)
        if hasattr(self, name) or name == "action_masks" or not inspect.ismethod(attribute):
            return attribute

        def call(*args: Any, **kwargs: Any) -> Any:
            before = dict(getattr(attribute.__self__, "__dict__", {}))
            result = attribute(*args, **kwargs)
            has_changed = any(
                before.get(key) is not x
                for key, x in getattr(attribute.__self__, "__dict__", {}).items()
            )

            def repeat(env: gym.Env) -> None:
                # It may only ask about a running episode.
                with suppress(*() if result is None else (Exception,)):
                    env.get_wrapper_attr(name)(*args, **kwargs)

            if has_changed or result is None or args or kwargs:
                self._pass_on(repeat)
            return result

        return call

    def set_wrapper_attr(self, name: str, value: Any, **options: Any) -> Any:
        if hasattr(self, name):
            return super().set_wrapper_attr(name, value, **options)
        self._pass_on(lambda env: env.set_wrapper_attr(name, value, **options))
        return self.env.set_wrapper_attr(name, value, **options)

    def _pass_on(self, change: Callable[[gym.Env], object]) -> None:
        self._changes.append(change)
        self._n_applied[id(self.env)] += 1

    def close(self) -> None:
        for env in self._made.values():
            env.close()


def _share_statistics(nominal: gym.Env, env: gym.Env) -> None:
    """A deployed policy has one scale for its readings, whichever plant it meets."""
    for first, other in zip(layers(nominal), layers(env), strict=False):
        if isinstance(first, gym.wrappers.NormalizeObservation) and isinstance(
            other, gym.wrappers.NormalizeObservation
        ):
            other.obs_rms = first.obs_rms


def is_adjustable(env: VecEnv | None) -> bool:
    return env is not None and has_attribute(env, "_next_point")


def adjustable(env: Any, uncertainty: Any = None, n_envs: int = 1) -> Any:
    """An AdjustableEnv for a function, a class or an id, or a VecEnv of several. Anything else is returned as it is."""
    env = factory_of(env) if uncertainty or n_envs > 1 else env
    if not isinstance(env, str | type) and (not callable(env) or hasattr(env, "step")):
        return env
    named = keywords(env.source if isinstance(env, System) else env)[0]
    stated = check_uncertainty("uncertainty", uncertainty) or {}
    # A keyword with no default starts from the middle of its range.
    needed = {
        name: middle_of(span)
        for name, span in stated.items()
        if named.get(name, 0) is None and name not in getattr(env, "kwargs", ())
    }
    make = partial(AdjustableEnv, env, **needed)
    if n_envs == 1:
        return make()
    envs = [make() for _ in range(n_envs)]
    if len({id(one.unwrapped) for one in envs}) < n_envs:
        raise InputError(
            "The function returns the same env each time. Make a new one in it, or leave n_envs at 1."
        )
    return DummyVecEnv([partial(Monitor, one) for one in envs])
