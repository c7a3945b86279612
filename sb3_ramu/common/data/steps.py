"""Makes what an env's `step` returned safe to keep, and explains a `step` of another convention."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_ramu.common.utils.validation import InputError

_PLAIN_VALUES = frozenset((float, int, bool, str, np.float32, np.float64, np.bool_))


def one_number(reward: Any) -> float:
    if np.size(reward) != 1:
        raise InputError(
            f"A reward must be one number, but the env returned {reward!r}. Sum or weight its parts."
        )
    return np.asarray(reward, dtype=float).item()


class _FloatReward:
    """Stands under SB3's Monitor during a step, since that takes no array for a reward."""

    def __init__(self, env: gym.Env) -> None:
        self.env = env

    def step(self, action: Any) -> tuple[Any, ...]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return (
            observation,
            reward if isinstance(reward, float) else one_number(reward),
            terminated,
            truncated,
            info,
        )


class Guarded:
    """Stands in for an env during a VecEnv's step, whose automatic reset may overwrite a reused `info` or observation."""

    def __init__(self, env: gym.Env) -> None:
        self.env = env
        self.state_before_reset: Any = None

    def step(self, action: Any) -> tuple[Any, ...]:
        if isinstance(self.env, Monitor):
            inner = self.env.env  # type: ignore[assignment]
            self.env.env = _FloatReward(self.env.env)  # type: ignore[assignment]
            try:
                observation, reward, terminated, truncated, info = self.env.step(action)
            finally:
                self.env.env = inner
        else:
            observation, reward, terminated, truncated, info = _FloatReward(self.env).step(action)
        if terminated or truncated:
            return deepcopy(observation), reward, terminated, truncated, deepcopy(info)
        return observation, reward, terminated, truncated, info

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        generator = getattr(self.env.np_random, "bit_generator", None)
        self.state_before_reset = None if generator is None else generator.state
        # Otherwise a default seed would replay one episode.
        return self.env.reset(**{"seed": None} | kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "env"), name)


class _GuardedStep:
    """A DummyVecEnv's `step_wait`. The envs are swapped only for its duration, so the user's own stay as they were."""

    def __init__(self, vec_env: DummyVecEnv) -> None:
        self.vec_env = vec_env
        self.guards = [Guarded(env) for env in vec_env.envs]

    def __call__(self) -> Any:
        envs = self.vec_env.envs
        for guard, env in zip(self.guards, envs, strict=True):
            guard.env = env
        if type(self.vec_env) is DummyVecEnv and None in self.vec_env.buf_obs:
            return self._step_quickly()
        self.vec_env.envs = self.guards  # type: ignore[assignment]
        try:
            return type(self.vec_env).step_wait(self.vec_env)
        finally:
            self.vec_env.envs = envs

    def _step_quickly(self) -> Any:
        """As SB3 does it, but for an `info` of plain numbers, whose deep copy takes longer than a small plant's step."""
        vec_env: Any = self.vec_env
        observations = vec_env.buf_obs[None]
        rewards = []
        dones = []
        infos = []
        for row, (guard, action) in enumerate(zip(self.guards, vec_env.actions, strict=True)):
            observation, reward, terminated, truncated, info = guard.step(action)
            if _PLAIN_VALUES.issuperset(map(type, info.values())):
                info = dict(info)
            else:
                info = deepcopy(info)
            info["TimeLimit.truncated"] = truncated and not terminated
            if terminated or truncated:
                info["terminal_observation"] = observation
                observation, vec_env.reset_infos[row] = guard.reset()
            observations[row] = observation
            rewards.append(reward)
            dones.append(terminated or truncated)
            infos.append(info)
        vec_env.buf_rews[:] = rewards
        vec_env.buf_dones[:] = dones
        vec_env.buf_infos = infos
        return observations.copy(), vec_env.buf_rews.copy(), vec_env.buf_dones.copy(), list(infos)


def guard_steps(env: VecEnv) -> list[Guarded]:
    """Guard the envs that run in this process, if they are not yet, and return their guards."""
    inner = env.unwrapped
    if not isinstance(inner, DummyVecEnv):
        return []
    if not isinstance(inner.step_wait, _GuardedStep):
        inner.step_wait = _GuardedStep(inner)  # type: ignore[method-assign]
    return inner.step_wait.guards  # type: ignore[attr-defined]


def check_last_info(env: VecEnv, index: int) -> None:
    """After an episode's end: refuse an env in another process whose reset has overwritten the last step's cost."""
    if "terminal_observation" in env.unwrapped.reset_infos[index]:
        raise InputError(
            "The env returns one info dict from both step and reset, so the automatic reset overwrites the last step's "
            "cost. Return a new dict (`dict(self.info)`), or use a DummyVecEnv."
        )


def shares_envs(first: VecEnv, second: VecEnv | None) -> bool:
    """Whether stepping one would disturb the other's episodes."""

    def objects(env: VecEnv) -> set[int]:
        return {
            id(env.unwrapped),
            *(id(inner.unwrapped) for inner in getattr(env.unwrapped, "envs", ())),
        }

    return second is not None and bool(objects(first) & objects(second))


@contextmanager
def explain_other_conventions() -> Iterator[None]:
    """Replace the error that a `step` of four or six values causes with one that names the remedy."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, AssertionError, gym.error.Error) as error:
        text = str(error)
        if "too many values to unpack (expected 5" in text or "elements returned: 6" in text:
            raise InputError(
                "The environment's step seems to return six values, as in Safety-Gymnasium. Wrap it, before any "
                "Gymnasium wrapper, in sb3_ramu.wrappers.SafetyGymnasiumWrapper, which moves the cost into info."
            ) from error
        old_reset = "reset" in text and (
            "unexpected keyword argument 'seed'" in text or "`seed`" in text
        )
        if "(expected 5, got 4)" in text or old_reset:
            raise InputError(
                "The environment follows the old gym API, with no seed in reset or four values from step. Wrap it in "
                "shimmy.GymV21CompatibilityV0(env=env), or return (observation, reward, terminated, truncated, info)."
            ) from error
        raise
