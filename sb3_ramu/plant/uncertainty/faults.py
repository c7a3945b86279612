"""Faults of actuators and sensors, which can be put on any environment."""

from collections import deque
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_ramu.common.utils.validation import InputError, check_integer, check_number

MAX_DELAY = 10_000


class Fault(NamedTuple):
    nominal: float  # a whole number for a delay
    usual_range: tuple[float, float]  # what a sweep covers if it is given no values


FAULTS = {
    "action_gain": Fault(1.0, (0.5, 1.5)),
    "action_offset": Fault(0.0, (-0.25, 0.25)),
    "action_noise": Fault(0.0, (0.0, 0.5)),
    "action_delay": Fault(0, (0, 5)),
    "observation_noise": Fault(0.0, (0.0, 0.1)),
    "observation_delay": Fault(0, (0, 5)),
}


def check_fault(name: str, value: Any, action_space: gym.Space) -> float:
    if name.endswith("_delay"):
        return check_integer(f"{name}, in steps,", value, 0, MAX_DELAY)
    is_box = isinstance(action_space, spaces.Box) and action_space.is_bounded()
    if name in ("action_gain", "action_offset") and not is_box:
        raise InputError(
            f"{name} needs bounded continuous actions, not {action_space}. Try action_noise or action_delay."
        )
    if name == "action_noise" and not (is_box or isinstance(action_space, _CHOICES)):
        raise InputError(
            f"action_noise needs discrete or bounded continuous actions, not {action_space}."
        )
    return check_number(name, value, "[0, inf)" if name.endswith("_noise") else "(-inf, inf)")


_CHOICES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


class Faults:
    """What faults of these sizes do to one episode's actions and observations.

    An actuator rests at the value of its range that is nearest to zero. The gain acts about that value, and a delayed
    actuator holds it until the first command arrives. The offset and the noise are in units of half the range.
    """

    def __init__(
        self, sizes: Mapping[str, float], action_space: gym.Space, random: np.random.Generator
    ) -> None:
        self._sizes = {name: sizes.get(name, fault.nominal) for name, fault in FAULTS.items()}
        self._space = action_space
        self._random = random
        self._actions: deque[Any] = deque(maxlen=int(self._sizes["action_delay"]) + 1)
        self._observations: deque[Any] = deque(maxlen=int(self._sizes["observation_delay"]) + 1)
        self._acts = any(
            self._sizes[name] != fault.nominal
            for name, fault in FAULTS.items()
            if name.startswith("action")
        )
        if self._acts and isinstance(action_space, spaces.Box):
            low = action_space.low.astype(float)
            high = action_space.high.astype(float)
            self._rest = np.clip(0, low, high)
            self._reach = (high - low) / 2
            self._actions.extend([self._rest] * int(self._sizes["action_delay"]))

    def actuate(self, action: Any, mask: np.ndarray | None = None) -> Any:
        """The action that reaches the plant. A fault never turns it into one that the `mask` forbids."""
        if not self._acts:
            return action
        self._actions.append(np.array(action))
        space = self._space
        sizes = self._sizes
        delayed = self._actions[0]
        if not isinstance(space, spaces.Box):
            applied = self._replaced_at_random(delayed) if sizes["action_noise"] else delayed
            return applied[()] if mask is None or _is_allowed(space, applied, mask) else action
        noise: np.ndarray | int = 0
        if sizes["action_noise"]:
            noise = self._random.normal(0, sizes["action_noise"], space.shape)
        amplified = self._rest + sizes["action_gain"] * (delayed - self._rest)
        applied = amplified + (sizes["action_offset"] + noise) * self._reach
        applied = np.minimum(np.maximum(applied, space.low), space.high)
        return np.asarray(
            applied if np.issubdtype(space.dtype, np.floating) else np.rint(applied), space.dtype
        )

    def _replaced_at_random(self, action: np.ndarray) -> np.ndarray:
        first, counts = choices_of(self._space)
        chance = self._random.random(action.shape)
        other = first + self._random.integers(counts)
        return np.where(chance < self._sizes["action_noise"], other, action).astype(
            self._space.dtype
        )

    def sense(self, observation: Any, noisy: Any = 1) -> Any:
        """The observation that reaches the policy. `noisy` is 0 for the entries that take no noise."""
        if self._sizes["observation_delay"]:
            self._observations.append(deepcopy(observation))  # some envs reuse one array
            observation = self._observations[0]
        if self._sizes["observation_noise"]:
            return self._blurred(observation, noisy)
        return observation

    def _blurred(self, observation: Any, noisy: Any) -> Any:
        if isinstance(observation, Mapping):
            return {key: self._blurred(value, noisy) for key, value in observation.items()}
        array = np.asarray(observation)
        if array.dtype.kind != "f":
            return observation
        return (
            array + noisy * self._random.normal(0, self._sizes["observation_noise"], array.shape)
        ).astype(array.dtype)


def choices_of(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first value of each discrete action, and how many it has."""
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape, int), np.full(space.shape, 2)
    counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
    return np.asarray(space.start), np.asarray(counts)


def _is_allowed(space: gym.Space, action: np.ndarray, mask: np.ndarray) -> bool:
    first, counts = (np.ravel(part) for part in choices_of(space))
    return bool(np.ravel(mask)[np.cumsum(counts) - counts + np.ravel(action) - first].all())


class FaultWrapper(gym.Wrapper):
    """Puts faults on an env. Their noise has a generator of its own, so that the env's episodes stay the same."""

    def __init__(self, env: gym.Env, sizes: Mapping[str, Any]) -> None:
        super().__init__(env)
        self._sizes = {
            name: check_fault(name, size, env.action_space) for name, size in sizes.items()
        }
        self._random = np.random.default_rng()
        self._faults = Faults(self._sizes, env.action_space, self._random)
        self._has_masks = not isinstance(env.action_space, spaces.Box) and env.has_wrapper_attr(
            "action_masks"
        )

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng([seed, 1])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self.reseed(seed)
        self._faults = Faults(self._sizes, self.action_space, self._random)
        observation, info = self.env.reset(seed=seed, options=options)
        return self._faults.sense(observation), info

    def step(self, action: Any) -> Any:
        mask = np.hstack(self.env.get_wrapper_attr("action_masks")()) if self._has_masks else None
        observation, *rest = self.env.step(self._faults.actuate(action, mask))
        return self._faults.sense(observation), *rest
