"""What a sweep varies: a task's physical parameter, a keyword of any environment, or noise."""

from collections.abc import Mapping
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

# One value for each parameter. None leaves a parameter at the env's default.
Point = tuple[Any, ...]


class NoiseWrapper(gym.Wrapper):
    """Gaussian noise from a generator of its own, so that the environment's episodes stay the same."""

    def __init__(self, env: gym.Env, action_noise: float = 0.0, observation_noise: float = 0.0) -> None:
        super().__init__(env)
        self._action_noise, self._observation_noise = action_noise, observation_noise
        self._random = np.random.default_rng()

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng([seed, 1])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self.reseed(seed)
        observation, info = self.env.reset(seed=seed, options=options)
        return self._blur(observation), info

    def step(self, action: Any) -> Any:
        if self._action_noise and isinstance(space := self.action_space, gym.spaces.Discrete):
            chance, other = self._random.random(), space.start + self._random.integers(space.n)
            action = other if chance < self._action_noise else action
        elif self._action_noise:
            space = self.action_space
            if not (isinstance(space, gym.spaces.Box) and space.is_bounded()):
                raise InputError(f"action_noise needs discrete or bounded continuous actions, not {space}.")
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
    """An environment, the things to vary in it, and the sorted values to try for each."""

    system: System
    parameters: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]
    nominal: Point

    @property
    def corners(self) -> tuple[Point, Point]:
        return tuple(values[0] for values in self.values), tuple(values[-1] for values in self.values)

    def _is_noise(self, name: str) -> bool:
        return name in NOISE_RANGES and name not in keywords(self.system.source)[0]

    def is_built_in(self, name: str) -> bool:
        """Whether this library makes the change itself, and so knows that it is made."""
        task = self.system.task
        return self._is_noise(name) or (task is not None and name in ("safety_coeff", *task.domain.parameters))

    def make(self, point: Point, **kwargs: Any) -> gym.Env:
        noises, task = {}, self.system.task
        for name, value in zip(self.parameters, point, strict=True):
            if value is None:
                continue
            if self._is_noise(name):
                noises[name] = check_number(name, value, "[0, inf)")
            elif task is not None and name in task.domain.parameters:
                kwargs["perturb"] = (kwargs.get("perturb") or self.system.kwargs.get("perturb") or {}) | {name: value}
            else:
                kwargs[name] = value
        env = self.system(**kwargs)
        return NoiseWrapper(env, **noises) if noises else env


def plan_conditions(system: System, parameter: Any = None, values: Any = None, nominal: Any = None) -> Conditions:
    """Fill in the paper's defaults, and check the rest by making the environment at both ends.

    Several parameters come as a dict from name to values, or as a list, with lists for `values` and `nominal`.
    """
    if isinstance(parameter, Mapping):
        if values is not None:
            raise InputError("With a dict of parameters, the values are in the dict. Leave `values` out.")
        parameter, values = list(parameter), list(parameter.values())
    if not isinstance(parameter, list | tuple):
        parameter, values, nominal = [parameter], [values], [nominal]
    if isinstance(nominal, Mapping):
        check_names("parameter in nominal", nominal, parameter)
        nominal = [nominal.get(name) for name in parameter]
    values, nominal = ([None] * len(parameter) if given is None else given for given in (values, nominal))
    if not parameter or len(set(parameter)) < len(parameter) or np.isscalar(nominal):
        raise InputError(f"Name each parameter once, and give `nominal` one value for each, not {parameter} and {nominal}.")
    if not len(parameter) == len(values) == len(nominal):
        raise InputError(f"There are {len(parameter)} parameters, so give as many lists of values, and nominal values.")
    planned = [_plan_one(system, *given) for given in zip(parameter, values, nominal, strict=True)]
    conditions = Conditions(system, *zip(*planned, strict=True))
    if len(planned) == 2 and (count := len(conditions.values[0]) * len(conditions.values[1])) > MAX_POINTS:
        raise InputError(f"The grid has {count:,} points, and the limit is {MAX_POINTS:,}. Give fewer values.")
    for point in set(conditions.corners):
        env = conditions.make(point)
        if not system.is_object:
            env.close()
    return conditions


def _plan_one(system: System, parameter: str | None, values: Any, nominal: Any) -> tuple[str, tuple[float, ...], Any]:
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
    return parameter, tuple(values), None if nominal is None else check_number("nominal", nominal)


def spaced_values(low: float, high: float, points: int = DEFAULT_POINTS) -> list[float]:
    """Evenly spaced values, without floating-point dust."""
    spaced = np.linspace(check_number("low", low), check_number("high", high), check_integer("points", points, 1, MAX_POINTS))
    return [float(f"{value:.12g}") for value in spaced]
