"""Makes an environment from what a user typed, and names the near match when it is mistyped."""

import importlib
import inspect
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from sb3_ramu.common.utils.importing import search_working_folder
from sb3_ramu.common.utils.validation import InputError, check_names, suggest
from sb3_ramu.envs.graphics import choose_backend
from sb3_ramu.envs.tasks import TASKS, find_task

# A Gymnasium id, a task's short name, "module:Id", "module:function", or a function of keywords.
EnvSource = str | Callable[..., gym.Env]
_OLD_GYM = "Wrap an old gym env in shimmy.GymV21CompatibilityV0(env=env)."
_MAKE_KEYWORDS = ("max_episode_steps", "disable_env_checker")


def import_user_module(name: str) -> Any:
    """Import a module, which may be a file in the working folder."""
    search_working_folder()
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        local = [entry.removesuffix(".py") for entry in os.listdir() if entry.endswith(".py")]
        raise InputError(
            f"There is no module {name!r}, installed or in this folder. {suggest(name, local)}"
        ) from None


def resolve(source: EnvSource) -> EnvSource:
    """A registered id or a function."""
    if callable(source):
        return source
    if hasattr(source, "step"):
        raise InputError(f"{type(source).__name__} is no gymnasium.Env. {_OLD_GYM}")
    if not isinstance(source, str):
        raise InputError(
            f"Give the environment's id, or a function that makes it from keywords, not {source!r}."
        )
    task = find_task(source)
    if task:
        return task.env_id
    module_name, _, name = source.rpartition(":")
    module = import_user_module(module_name) if module_name else None
    if module is not None and callable(getattr(module, name, None)):
        return getattr(module, name)
    functions = [key for key, value in vars(module).items() if callable(value)] if module else []
    if name not in gym.registry:
        raise InputError(
            f"Unknown environment {name!r}. {suggest(name, [*gym.registry, *TASKS, *functions])}"
        )
    return name


def factory_of(env: Any) -> Any:
    """For an env that knows how to make itself again, as an FmuEnv does, that function. Anything else is returned as it is."""
    return env.as_factory() if "as_factory" in vars(type(env)) else env


def own_uncertainty(source: Any) -> Any:
    """What a plant says of itself, as a fitted one does."""
    return getattr(factory_of(source), "brings_uncertainty", None)


def keywords(source: EnvSource | gym.Env) -> tuple[dict[str, Any], bool]:
    """The environment's named keywords with their defaults, and whether it accepts others too."""
    if isinstance(source, gym.Env):
        return {}, True
    creator: Any = resolve(source)
    choose_backend()
    registered: dict[str, Any] = {}
    if isinstance(creator, str):
        spec = gym.spec(creator)
        registered = dict.fromkeys(_MAKE_KEYWORDS) | spec.kwargs
        if callable(spec.entry_point):
            creator = spec.entry_point
        else:
            creator = load_env_creator(str(spec.entry_point))
    if isinstance(creator, partial):
        registered = getattr(creator, "keyword_defaults", {}) | creator.keywords | registered
    parameters = inspect.signature(creator).parameters.values()
    named = {
        p.name: None if p.default is p.empty else p.default
        for p in parameters
        if p.kind is not p.VAR_KEYWORD
    }
    return named | registered, any(p.kind is p.VAR_KEYWORD for p in parameters)


def make_env(source: EnvSource, kwargs: Mapping[str, Any] | None = None) -> gym.Env:
    source = resolve(source)
    kwargs = dict(kwargs or {})
    named, takes_others = keywords(source)
    if not takes_others:
        check_names("environment keyword", kwargs, named)
    try:
        env = gym.make(source, **kwargs) if isinstance(source, str) else source(**kwargs)
    except TypeError as error:
        if "unexpected keyword" in str(error):
            check_names(
                "environment keyword",
                [name for name in kwargs if repr(name) in str(error).split(" was raised")[0]],
                named,
            )
        raise
    if not isinstance(env, gym.Env):
        remedy = "Return one env, not a vector." if hasattr(env, "num_envs") else _OLD_GYM
        raise InputError(
            f"{source} made a {type(env).__name__}, which is no gymnasium.Env. {remedy}"
        )
    return env
