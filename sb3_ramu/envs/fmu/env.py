"""A Gymnasium environment around a co-simulation FMU."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import gymnasium as gym
import numpy as np

from sb3_ramu.envs.fmu.instance import FmuError, Instance
from sb3_ramu.envs.fmu.model import FmuModel
from sb3_ramu.utils.files import PathLike, existing_path
from sb3_ramu.utils.validation import InputError, check_integer, check_number

OfVariables = Callable[[Mapping[str, Any]], Any]


class _Variables(dict[str, Any]):
    """The FMU's variables after a step. One that is no input or observation is fetched when it is asked for."""

    __slots__ = ("instance",)
    instance: Instance

    def __missing__(self, name: str) -> Any:
        return self.instance.get(name)

    def get(self, name: str, default: Any = None) -> Any:  # type: ignore[override]
        try:
            return self[name]
        except InputError:
            return default


class FmuEnv(gym.Env):
    """An FMI 2 or 3 co-simulation FMU as an environment. An FMU is native code: run only one that you trust.

    `reward`, `cost` and `terminated` take a mapping from the name of any variable, or "time", to its value after the step.

    :param observations: The variables that the controller sees
    :param actions: The inputs that it sets, each with its least and greatest value
    :param step_size: The time between two actions, in the FMU's units
    :param episode_length: In steps
    :param cost: It may return several costs, as a list or a dict
    :param terminated: Whether the episode has failed or finished
    :param initial: Takes a NumPy generator, and returns start values or parameters by name, for one episode
    :param parameters: The FMU's own. Pass a dotted name as in `**{"tank.area": 2.0}`
    """

    def __init__(
        self,
        path: PathLike,
        observations: Sequence[str],
        actions: Mapping[str, tuple[float, float]],
        step_size: float,
        episode_length: int,
        reward: OfVariables,
        cost: OfVariables | None = None,
        *,
        terminated: OfVariables | None = None,
        initial: Callable[[np.random.Generator], Mapping[str, Any]] | None = None,
        **parameters: Any,
    ) -> None:
        self._instance: Instance | None = None
        self._path = existing_path(path, ".fmu").resolve()
        self._model = model = FmuModel(self._path)
        self._observed = [observations] if isinstance(observations, str) else list(observations)
        if not self._observed or not isinstance(actions, Mapping) or not actions:
            raise InputError(
                "Name what is observed, and each input's bounds: observations=['level'], actions={'valve': (0, 1)}."
            )
        self._bounds = {name: _checked_bounds(name, bounds) for name, bounds in actions.items()}
        for kind, names in {"variable": self._observed, "input": actions, "parameter": parameters}.items():
            for name in names:
                model.variable(name, kind)
        self._functions = {"reward": reward, "cost": cost, "terminated": terminated, "initial": initial}
        for name, function in self._functions.items():
            if not callable(function) and (function is not None or name == "reward"):
                raise InputError(f"{name} is a function, as in reward=lambda v: -abs(v['level'] - 1), not {function!r}.")
        self._reward, self._cost, self._terminated, self._initial = reward, cost, terminated, initial
        self.step_size = check_number("step_size", step_size, "(0, inf)")
        self.max_episode_steps = check_integer("episode_length", episode_length)
        defaults = model.parameter_defaults()
        self.parameters = {name: _checked_value(model, name, x) for name, x in parameters.items() if x != defaults.get(name)}

        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(self._observed),), np.float32)
        self.action_space = gym.spaces.Box(*np.array(list(self._bounds.values()), np.float32).T)
        self.observation_names, self.action_names = ([model.label(name) for name in x] for x in (self._observed, actions))
        self._names, self._limits = [*self._observed, *actions], list(self._bounds.values())
        self._start_time = float(getattr(model.description.defaultExperiment, "startTime", None) or 0)
        self._steps: int | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        drawn = {} if self._initial is None else self._initial(self.np_random)
        for name in drawn:
            self._model.variable(name, "start value")
        self._instance = self._instance or Instance(self._path, self._model, list(self._bounds), self._observed)
        self._steps = None
        self._instance.start({**drawn, **self.parameters}, self._start_time)
        self._steps = 0
        return np.array(self._instance.outputs(self._start_time), np.float32), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        instance, steps, self._steps = self._instance, self._steps, None  # it stays None after a failure
        if instance is None or steps is None:
            raise gym.error.ResetNeeded("Call reset() before step(), and again after an episode has terminated or failed.")
        wanted = action.tolist() if type(action) is np.ndarray and action.ndim == 1 else np.ravel(action).tolist()
        if len(wanted) != len(self._limits) or math.isnan(sum(wanted)):
            self._steps = steps
            raise InputError(f"An action is one number for each of {list(self._bounds)}, not {action!r}.")
        inputs = [low if x < low else high if x > high else x for x, (low, high) in zip(wanted, self._limits)]  # noqa: B905
        time = self._start_time + steps * self.step_size
        has_ended = instance.step(inputs, time, self.step_size)
        outputs = instance.outputs(time)
        if not math.isfinite(sum(outputs)):
            found = dict(zip(self._observed, outputs, strict=True))
            raise FmuError(
                f"{self._model.name} gave {found} after time {time:g}: its solver diverged. Use a smaller step_size."
            )
        variables = _Variables(zip(self._names, outputs + inputs))  # noqa: B905
        variables.instance, variables["time"] = instance, time + self.step_size
        cost = None if self._cost is None else self._cost(variables)
        info = {} if self._cost is None else {"cost": float(cost) if isinstance(cost, bool | int) else cost}
        reward, terminated = float(self._reward(variables)), bool(self._terminated and self._terminated(variables))
        self._steps = None if has_ended else steps + 1
        return np.array(outputs, np.float32), reward, has_ended or terminated, steps + 1 >= self.max_episode_steps, info

    def close(self) -> None:
        if self._instance is not None:
            self._instance.close()
        self._instance = None

    def as_factory(self) -> Callable[..., "FmuEnv"]:
        """A function that makes this env again. Its keywords are the FMU's parameters, so that they can be varied."""
        own = inspect.signature(FmuEnv).parameters
        parameters = {name: x for name, x in (self._model.parameter_defaults() | self.parameters).items() if name not in own}
        arguments = (self._path, self._observed, self._bounds, self.step_size, self.max_episode_steps)
        factory: Any = partial(cast(Any, FmuEnv), *arguments, **self._functions, **parameters)
        factory.__name__ = self._path.stem
        return factory

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_instance": None, "_steps": None}


def _checked_bounds(name: str, bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) == (2,):
        low, high = (check_number(f"A bound of {name!r}", bound) for bound in bounds)
        if low < high:
            return low, high
    raise InputError(f"The bounds of {name!r} are its least and its greatest value, as in (0, 1), not {bounds!r}.")


def _checked_value(model: FmuModel, name: str, value: Any) -> Any:
    variable = model.variables[name]
    if variable.type == "String":
        return str(value)
    number = check_number(name, int(value) if isinstance(value, bool | np.bool_) else value)
    if not variable.type.startswith(("Real", "Float")) and not number.is_integer():
        raise InputError(
            f"{name} is an {variable.type} in {model.name}, and cannot be {value!r}. List its values, as in [1, 2]."
        )
    low, high = (getattr(variable, end, None) or getattr(variable.declaredType, end, None) for end in ("min", "max"))
    return check_number(name, number, f"[{low or '-inf'}, {high or 'inf'}]")
