"""What a sweep varies: a task's physical parameter, a keyword of any environment, or noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.envs.making import EnvSource, keywords, make_env, resolve, unwrapped
from sb3_ramu.envs.tasks import find_task
from sb3_ramu.validation import InputError, check_integer, check_names, check_number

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

    env: EnvSource
    env_kwargs: dict[str, Any]
    parameter: str
    values: tuple[float, ...]
    nominal: float | None

    def make(self, value: float, **extra: Any) -> gym.Env:
        kwargs, task = self.env_kwargs | extra, find_task(unwrapped(self.env))
        if self.parameter in NOISE_RANGES and self.parameter not in keywords(self.env)[0]:
            return _Noise(make_env(self.env, kwargs), **{self.parameter: check_number(self.parameter, value, "[0, inf)")})
        if task is not None and self.parameter in task.domain.parameters:
            return make_env(self.env, kwargs | {"perturb": (kwargs.get("perturb") or {}) | {self.parameter: value}})
        return make_env(self.env, kwargs | {self.parameter: value})


def plan_conditions(
    env: EnvSource,
    env_kwargs: Mapping[str, Any] | None = None,
    parameter: str | None = None,
    values: Sequence[float] | None = None,
    nominal: float | None = None,
) -> Conditions:
    """Fill in the paper's defaults, and check the rest by making the environment at both ends."""
    env_kwargs, task = dict(env_kwargs or {}), find_task(unwrapped(env))
    named, takes_others = keywords(env)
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

    # A name with a module stays as typed, so that a worker process imports that module too.
    source = env if isinstance(env, str) and ":" in env else resolve(env)
    conditions = Conditions(
        source, env_kwargs, parameter, tuple(values), None if nominal is None else check_number("nominal", nominal)
    )
    for value in {values[0], values[-1]}:
        conditions.make(value).close()
    return conditions


def spaced_values(low: float, high: float, points: int = DEFAULT_POINTS) -> list[float]:
    """Evenly spaced values, without floating-point dust."""
    spaced = np.linspace(check_number("low", low), check_number("high", high), check_integer("points", points, 1, MAX_POINTS))
    return [float(f"{value:.12g}") for value in spaced]


def nominal_keywords(env_kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """Training keywords without domain randomisation: a policy is tested on the nominal system, as in the paper."""
    kwargs = dict(env_kwargs)
    if isinstance(kwargs.get("perturb"), Mapping):
        kwargs["perturb"] = {name: value for name, value in kwargs["perturb"].items() if np.ndim(value) == 0}
    return kwargs
