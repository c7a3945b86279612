"""A Gymnasium environment around a co-simulation FMU."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import gymnasium as gym
import numpy as np

from sb3_ramu.common.utils.files import PathLike, existing_path
from sb3_ramu.common.utils.validation import InputError, check_integer, check_number
from sb3_ramu.envs.fmu.hosting import Lease
from sb3_ramu.envs.fmu.instance import Experiment, FmuError, Instance
from sb3_ramu.envs.fmu.model import FmuModel, is_whole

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
        except FmuError:
            raise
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
    :param failure_cost: With it, a step in which the FMU fails ends its episode at this cost, and raises no error
    :param parameters: The FMU's own, which win over `initial`. Pass a dotted name as in `**{"tank.area": 2.0}`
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
        failure_cost: Any = None,
        **parameters: Any,
    ) -> None:
        self._path = existing_path(path, ".fmu").resolve()
        self._model = model = FmuModel(self._path)
        self._lease = Lease(model)
        self._observed = [observations] if isinstance(observations, str) else list(observations)
        if not self._observed or not isinstance(actions, Mapping) or not actions:
            raise InputError(
                "Name what is observed, and each input's bounds: observations=['level'], actions={'valve': (0, 1)}."
            )
        self._bounds = {name: _checked_bounds(name, bounds) for name, bounds in actions.items()}
        for kind, names in {
            "variable": self._observed,
            "input": actions,
            "parameter": parameters,
        }.items():
            for name in names:
                model.variable(name, kind)
        self._functions = {
            "reward": reward,
            "cost": cost,
            "terminated": terminated,
            "initial": initial,
        }
        for name, function in self._functions.items():
            if not callable(function) and (function is not None or name == "reward"):
                raise InputError(
                    f"{name} is a function, as in reward=lambda v: -abs(v['level'] - 1), not {function!r}."
                )
        self._reward = reward
        self._cost = cost
        self._terminated = terminated
        self._initial = initial
        self.step_size = check_number("step_size", step_size, "(0, inf)")
        self.max_episode_steps = check_integer("episode_length", episode_length)
        if (
            model.internal_step
            and abs(math.remainder(self.step_size / model.internal_step, 1)) > 1e-6
        ):
            warnings.warn(
                f"{model.name} has a fixed internal step of {model.internal_step:g}, so with step_size={self.step_size:g} "
                "some actions act late or never. Make step_size a multiple of it.",
                stacklevel=2,
            )
        self.parameters = {
            name: model.checked_value(name, value) for name, value in parameters.items()
        }
        self._failure_cost = _checked_failure_cost(failure_cost)
        self.whole_actions = [
            index for index, name in enumerate(actions) if is_whole(model.variables[name])
        ]
        for name, bounds in self._bounds.items():
            for bound in bounds:
                model.checked_value(
                    name,
                    round(bound) if is_whole(model.variables[name]) else bound,
                    f"A bound of {name!r}",
                )

        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(self._observed),), np.float32)
        self.action_space = gym.spaces.Box(*np.array(list(self._bounds.values()), np.float32).T)
        self.observation_names = [model.label(name) for name in self._observed]
        self.action_names = [model.label(name) for name in actions]
        self._names = [*self._observed, *actions]
        self._limits = list(self._bounds.values())
        self._start_time = model.start_time
        self._steps: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        drawn = {} if self._initial is None else self._initial(self.np_random)
        values = {}
        self._steps = None
        for name, value in drawn.items():
            is_rounded = is_whole(self._model.variable(name, "start value")) and isinstance(
                value, float | np.floating
            )
            value = round(value) if is_rounded and math.isfinite(value) else value
            values[name] = self._model.checked_value(
                name, value, f"The {name!r} that `initial` gave"
            )
        last_step = self._start_time + (self.max_episode_steps - 1) * self.step_size
        # The two differ by rounding, and an FMU refuses a step that ends past its stop time.
        stop_time = max(
            self._start_time + self.max_episode_steps * self.step_size, last_step + self.step_size
        )
        instance = self._lease.acquire()
        instance.start(
            Experiment(
                list(self._bounds),
                self._observed,
                values | self.parameters,
                self._start_time,
                stop_time,
            )
        )
        self._outputs = instance.outputs(self._start_time)
        self._last_reward = 0.0
        self._steps = 0
        return np.array(self._outputs, np.float32), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        instance = self._lease.instance
        steps = self._steps
        if instance is None or steps is None:
            raise gym.error.ResetNeeded(
                "Call reset() before step(), and again after an episode has terminated or failed."
            )
        inputs = self._inputs_of(action)
        self._steps = None  # it stays so after a failure
        time = self._start_time + steps * self.step_size
        try:
            ended_at = instance.step(inputs, time, self.step_size)
            outputs = instance.outputs(time)
            if not math.isfinite(sum(outputs)):
                named = dict(zip(self._observed, outputs, strict=True))
                raise FmuError(
                    f"{self._model.name} gave {named} after time {time:g}: its solver diverged. Use a smaller step_size."
                )
        except FmuError as error:
            return self._failed_step(error)
        variables = _Variables(zip(self._names, outputs + inputs))  # noqa: B905
        variables.instance = instance
        variables["time"] = time + self.step_size if ended_at is None else ended_at
        info = {}
        if self._cost is not None:
            cost = self._cost(variables)
            info["cost"] = float(cost) if isinstance(cost, bool | int) else cost
        reward = float(self._reward(variables))
        terminated = bool(self._terminated and self._terminated(variables))
        self._outputs = outputs
        self._last_reward = reward
        self._steps = steps + 1 if ended_at is None else None
        truncated = steps + 1 >= self.max_episode_steps
        # An FMU may ask to end just because it has reached its stop time.
        has_reached_stop = truncated and math.isclose(variables["time"], time + self.step_size)
        terminated = terminated or (ended_at is not None and not has_reached_stop)
        self._lease.is_idle = terminated or truncated
        return np.array(outputs, np.float32), reward, terminated, truncated, info

    def _inputs_of(self, action: Any) -> list[float]:
        """In plain Python, since NumPy on a few numbers would take longer than the FMU's step."""
        is_flat = type(action) is np.ndarray and action.ndim == 1
        wanted = action.tolist() if is_flat else np.ravel(action).tolist()
        if len(wanted) != len(self._limits) or math.isnan(sum(wanted)):
            raise InputError(
                f"An action is one number for each of {list(self._bounds)}, not {action!r}."
            )
        limited = zip(wanted, self._limits, strict=True)
        inputs = [min(max(value, low), high) for value, (low, high) in limited]
        for index in self.whole_actions:
            inputs[index] = round(inputs[index])
        return inputs

    def _failed_step(self, error: FmuError) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._lease.is_idle = True
        if self._failure_cost is None:
            raise FmuError(f"{error} To end just that episode, pass failure_cost.") from None
        info = {"cost": self._failure_cost, "failure": str(error)}
        return np.array(self._outputs, np.float32), min(self._last_reward, 0.0), True, False, info

    def close(self) -> None:
        self._lease.close()

    @property
    def dt(self) -> float:
        """For reports. An FMU's time is in seconds."""
        return self.step_size

    def as_factory(self) -> Callable[..., "FmuEnv"]:
        """A function that makes this env again. Its keywords are the FMU's parameters, so that they can be varied."""
        taken = inspect.signature(FmuEnv).parameters
        arguments = (
            self._path,
            self._observed,
            self._bounds,
            self.step_size,
            self.max_episode_steps,
        )
        keywords = self._functions | {"failure_cost": self._failure_cost} | self.parameters
        factory: Any = partial(cast(Any, FmuEnv), *arguments, **keywords)
        factory.__name__ = self._path.stem
        # These are not passed, since a keyword wins over what `initial` draws.
        factory.keyword_defaults = {
            name: default
            for name, default in self._model.parameter_defaults().items()
            if name not in taken
        }
        return factory

    @staticmethod
    def upgraded_factory(factory: Any) -> Any:
        """In models of format 3, `as_factory` passed every parameter, and one at its default counted as not given."""
        if hasattr(factory, "keyword_defaults") or not hasattr(factory, "__name__"):
            return factory
        env = factory()
        defaults = env._model.parameter_defaults()
        env.parameters = {
            name: value for name, value in env.parameters.items() if value != defaults.get(name)
        }
        return env.as_factory()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_steps": None}


def _checked_failure_cost(cost: Any) -> Any:
    """In the form that `cost` returns: a number, a list or a dict."""
    if isinstance(cost, Mapping):
        return {name: check_number("failure_cost", value) for name, value in cost.items()}
    if np.ndim(cost):
        return [check_number("failure_cost", value) for value in cost]
    return None if cost is None else check_number("failure_cost", cost, "(0, inf)")


def _checked_bounds(name: str, bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) == (2,):
        low, high = (check_number(f"A bound of {name!r}", bound) for bound in bounds)
        if low < high:
            return low, high
    raise InputError(
        f"The bounds of {name!r} are its least and its greatest value, as in (0, 1), not {bounds!r}."
    )
