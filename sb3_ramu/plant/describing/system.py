"""The one description of an environment, for training, resuming and evaluation."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.envs.tasks import Task, find_task
from sb3_ramu.plant.describing.inspection import declared_budget
from sb3_ramu.plant.describing.making import EnvSource, factory_of, make_env


@dataclass(frozen=True)
class System:
    """How to make an environment: its source, its keywords, and a wrapper to put around it.

    A source that is an env already is used as it is, and takes no keywords.
    """

    source: Any
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    wrapper: Callable[[gym.Env], gym.Env] | None = None

    def __call__(self, **changes: Any) -> gym.Env:
        if self.is_object:
            keywords = [*self.kwargs, *changes]
            if keywords:
                raise InputError(
                    f"An env object cannot be made again with {keywords[0]!r}. Pass a function that makes it from keywords. "
                    "On the object itself, only faults such as action_gain and observation_noise can be varied."
                )
            return self.source
        env = make_env(self.source, {**self.kwargs, **changes})
        return env if self.wrapper is None else self.wrapper(env)

    @property
    def is_object(self) -> bool:
        return isinstance(self.source, gym.Env)

    @property
    def task(self) -> Task | None:
        return find_task(self.source)

    @property
    def label(self) -> str:
        if isinstance(self.source, str):
            name = self.source
        else:
            name = getattr(self.source, "__name__", "env")
        return self.task.full_name if self.task else name

    def changed(self, changes: Mapping[str, Any] | None) -> "System":
        return replace(self, kwargs={**self.kwargs, **(changes or {})})

    def nominal(self) -> "System":
        """Without domain randomisation: a policy is tested on the nominal system, as in the paper."""
        perturb = self.kwargs.get("perturb")
        if not isinstance(perturb, Mapping):
            return self
        return self.changed(
            {"perturb": {name: value for name, value in perturb.items() if np.ndim(value) == 0}}
        )


def system_to_test(trained_on: dict[str, Any] | None, env: EnvSource | gym.Env | None) -> System:
    """The environment to test in. If it is the one trained on, its keywords carry over: action_repeat above all."""
    if isinstance(env, System):
        return env
    if isinstance(env, VecEnv):
        raise InputError(
            "A sweep takes an id, a function that makes the env, or one env. For a VecEnv, use evaluate_safety."
        )
    env = factory_of(env)
    if trained_on is None:
        if env is None:
            raise InputError(
                "This model does not record its environment. Name it (env=..., or --env)."
            )
        return System(env)
    if env is None and trained_on.get("wrappers"):
        raise InputError(
            f"This model trained on {trained_on['id']} inside {', '.join(trained_on['wrappers'])}, which it does not "
            "record. Name a function that makes that environment (env=..., or --env module:function)."
        )
    source = env or trained_on["id"]
    kwargs = trained_on["kwargs"]
    task = find_task(source)
    if trained_on["id"] == (task.env_id if task else str(source).rpartition(":")[2]):
        return System(source, kwargs)
    return System(
        source,
        {"action_repeat": kwargs["action_repeat"]} if task and "action_repeat" in kwargs else {},
    )


def has_attribute(env: VecEnv, name: str) -> bool:
    """The VecEnv of a native simulator may have no attributes to hand out."""
    try:
        return bool(env.has_attr(name))
    except (NotImplementedError, AttributeError):
        return False


def budget_of(env: VecEnv | None) -> Any:
    """The `cost_budget` that the env declares, or None."""
    if env is None:
        return None
    if isinstance(env.unwrapped, DummyVecEnv):
        return declared_budget(env.unwrapped.envs[0])
    return env.get_attr("cost_budget", 0)[0] if has_attribute(env, "cost_budget") else None


def time_limit(env: VecEnv | None) -> int | None:
    if env is None:
        return None
    # Of Gymnasium's TimeLimit, and of the RWRL tasks.
    names = ("_max_episode_steps", "max_episode_steps")
    return min(
        filter(None, (env.get_attr(name, 0)[0] for name in names if has_attribute(env, name))),
        default=None,
    )


def describe_env(env: VecEnv) -> dict[str, Any] | None:
    """The id, keywords and extra wrappers of the training environment, if it is registered and they are plain data."""
    if not isinstance(env.unwrapped, DummyVecEnv):
        # A spec may hold a lambda, and asking for one would crash the worker process that has to send it.
        is_task = has_attribute(env, "task_name") and has_attribute(env, "description")
        return env.get_attr("description", 0)[0] if is_task else None
    spec = env.unwrapped.envs[0].spec
    if spec is None:
        return None
    kwargs = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
    if is_wrapped(env.unwrapped.envs[0], gym.wrappers.TimeLimit):
        kwargs["max_episode_steps"] = spec.max_episode_steps
    wrappers = [wrapper.name for wrapper in spec.additional_wrappers if wrapper.name != "Monitor"]
    try:
        return json.loads(
            json.dumps({"id": spec.id, "kwargs": kwargs, "wrappers": wrappers}, default=_plain)
        )
    except TypeError:
        return None


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not plain data")
