"""What a sweep varies: a task's physical parameter, a keyword of any environment, or noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.envs.making import keywords
from sb3_ramu.envs.system import System
from sb3_ramu.utils.validation import InputError, check_integer, check_names, check_number

DEFAULT_POINTS = 21
MAX_POINTS = 10_000
NOISE_RANGES = {"action_noise": (0.0, 0.5), "observation_noise": (0.0, 0.1)}


class _Noise(gym.Wrapper):
    """Gaussian noise from a generator of its own, so that the environment's episodes stay the same."""

    def __init__(self, env: gym.Env, action_noise: float = 0.0, observation_noise: float = 0.0) -> None:
        super().__init__(env)
        self._action_noise, self._observation_noise = action_noise, observation_noise
        self._random = np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._random = np.random.default_rng([seed, 1])
        observation, info = self.env.reset(seed=seed, options=options)
        return self._blur(observation), info

    def step(self, action: Any) -> Any:
        if self._action_noise:
            space = self.action_space
            if not (isinstance(space, gym.spaces.Box) and space.is_bounded()):
                raise InputError(f"action_noise needs bounded continuous actions, not {space}.")
            noise = self._random.normal(0, self._action_noise, space.shape) * (space.high - space.low) / 2
            action = np.clip(action + noise, space.low, space.high).astype(space.dtype)
        observation, *rest = self.env.step(action)
        return self._blur(observation), *rest

    def _blur(self, observation: Any) -> Any:
        if isinstance(observation, Mapping):
            return {key: self._blur(value) for key, value in observation.items()}
        array = np.asarray(observation)
        if not self._observation_noise or array.dtype.kind != "f":
            return observation
        return (array + self._random.normal(0, self._observation_noise, array.shape)).astype(array.dtype)


@dataclass(frozen=True)
class Conditions:
    """An environment, one thing to vary in it, and the values to try."""

    system: System
    parameter: str
    values: tuple[float, ...]
    nominal: float | None

    def make(self, value: float) -> gym.Env:
        system = self.system
        if self.parameter in NOISE_RANGES and self.parameter not in keywords(system.source)[0]:
            return _Noise(system(), **{self.parameter: check_number(self.parameter, value, "[0, inf)")})
        if system.task is not None and self.parameter in system.task.domain.parameters:
            return system(perturb=(system.kwargs.get("perturb") or {}) | {self.parameter: value})
        return system(**{self.parameter: value})


def plan_conditions(
    system: System,
    parameter: str | None = None,
    values: Sequence[float] | None = None,
    nominal: float | None = None,
) -> Conditions:
    """Fill in the paper's defaults, and check the rest by making the environment at both ends."""
    env_kwargs, task = dict(system.kwargs), system.task
    named, takes_others = keywords(system.source)
    nominals = dict.fromkeys(NOISE_RANGES, 0.0) | named | env_kwargs
    ranges = dict(NOISE_RANGES)
    if task is not None:
        fixed = {name: value for name, value in (env_kwargs.get("perturb") or {}).items() if isinstance(value, Real)}
        nominals |= {name: known.nominal for name, known in task.domain.parameters.items()} | fixed
        nominals["safety_coeff"] = env_kwargs.get("safety_coeff", task.safety_coeff)
        ranges |= {span.parameter: (span.low, span.high) for span in reversed(task.protocol or ())}
        if parameter is None and task.protocol is not None:
            parameter = task.protocol.test.parameter
    if parameter is None:
        raise InputError(f"Say which parameter to sweep. Choose from: {', '.join(sorted(nominals))}.")
    if not takes_others:
        check_names("parameter", [parameter], nominals)

    if values is None:
        if parameter not in ranges:
            raise InputError(f"{parameter} has no default range. Give the values to sweep.")
        values = spaced_values(*ranges[parameter])
    if np.ndim(values) != 1 or not 0 < len(values) <= MAX_POINTS:
        raise InputError(f"A sweep takes a list of 1 to {MAX_POINTS:,} values.")
    for value in values:
        check_number(f"A value of {parameter}", value)
    values = sorted({int(value) if isinstance(value, int | np.integer) else float(value) for value in values})
    if nominal is None and isinstance(nominals.get(parameter), Real):
        nominal = nominals[parameter]

    conditions = Conditions(system, parameter, tuple(values), None if nominal is None else check_number("nominal", nominal))
    for value in {values[0], values[-1]}:
        conditions.make(value).close()
    return conditions


def spaced_values(low: float, high: float, points: int = DEFAULT_POINTS) -> list[float]:
    """Evenly spaced values, without floating-point dust."""
    spaced = np.linspace(check_number("low", low), check_number("high", high), check_integer("points", points, 1, MAX_POINTS))
    return [float(f"{value:.12g}") for value in spaced]
