"""What can be told about an environment by looking at it: its wrappers, its settings, and whether it is one of ours."""

import hashlib
import inspect
import random
from collections.abc import Iterator, Mapping
from enum import Enum
from pathlib import PurePath
from typing import Any

import gymnasium as gym
import numpy as np

# Wrappers that change nothing that a policy or a cost sees.
TRANSPARENT = {"Monitor", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"}
# Wrappers that also leave the cost alone, and keep nothing from one episode to the next.
_PLAIN = TRANSPARENT | {"TimeLimit", "FlattenObservation", "RescaleAction", "ClipAction", "NoiseWrapper"}
_LIBRARIES = ("gymnasium.", "stable_baselines3.", "sb3_ramu.")
_NOT_SETTINGS = ("render", "viewer", "window", "screen", "clock", "metadata", "np_random", "ezpickle", "saved_kwargs")
_MUJOCO_SETTINGS = (
    *("body_mass", "body_inertia", "body_pos", "body_ipos", "geom_size", "geom_pos", "geom_friction", "dof_damping"),
    *("dof_armature", "dof_frictionloss", "jnt_stiffness", "jnt_range", "actuator_gear", "actuator_gainprm"),
    *("actuator_biasprm", "actuator_ctrlrange", "actuator_forcerange", "tendon_stiffness", "tendon_damping"),
)
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
MAX_DEPTH, MAX_ITEMS, MAX_SETTINGS = 5, 64, 5000


def layers(env: gym.Env) -> list[gym.Env]:
    """The wrappers, outermost first, then the env itself."""
    return [env, *layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def _only_plain_wrappers(env: gym.Env) -> bool:
    return all(type(layer).__name__ in _PLAIN and type(layer).__module__.startswith(_LIBRARIES) for layer in layers(env)[:-1])


def is_safe_to_copy(env: gym.Env) -> bool:
    """Whether its seed alone is known to decide an episode, so that copies may run side by side."""
    return type(env.unwrapped).__module__.startswith(
        ("sb3_ramu.envs.rwrl", "sb3_ramu.envs.velocity")
    ) and _only_plain_wrappers(env)


def known_cost_bound(env: gym.Env) -> float | None:
    """The most that an episode of a built-in task can cost."""
    if not is_safe_to_copy(env):
        return None
    limit = min((layer._max_episode_steps for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)), default=None)
    return getattr(env.unwrapped, "max_episode_cost", limit)  # a velocity task's step costs 1 at most


def settings_of(env: gym.Env) -> dict[str, str]:
    """A short digest of each value that the env and its wrappers hold, by path, such as `motor.inertia`."""
    return {path: _digest(value) for path, value in attributes(env) if not isinstance(value, GENERATORS)}


def attributes(env: gym.Env) -> Iterator[tuple[str, Any]]:
    """The plain values and random generators in an env and its wrappers, breadth first, as far as is quick."""
    chain = layers(env)
    queue = [("" if layer is chain[-1] else f"{type(layer).__name__}.", layer, 0) for layer in chain[::-1]]
    queue, seen, count = [entry for entry in queue if entry[0][:-1] not in TRANSPARENT], set(map(id, chain)), 0
    for prefix, owner, depth in queue:
        for name, value in _members(owner):
            if (count := count + 1) > MAX_SETTINGS:
                return
            if name.strip("_") in ("spec", "cached_spec") or any(word in name for word in _NOT_SETTINGS):
                continue
            if _is_leaf(value):
                yield prefix + name, value
            elif depth < MAX_DEPTH and id(value) not in seen:
                seen.add(id(value))
                queue.append((f"{prefix}{name}.", value, depth + 1))


def _is_leaf(value: Any) -> bool:
    plain = (int, float, str, bytes, type(None), np.ndarray, np.generic, Enum, PurePath, type, gym.Space, *GENERATORS)
    return isinstance(value, plain) or inspect.isroutine(value) or hasattr(type(value), "to_numpy")


def _members(owner: Any) -> list[tuple[str, Any]]:
    kind = type(owner)
    if isinstance(owner, Mapping | list | tuple):
        items = owner.items() if isinstance(owner, Mapping) else enumerate(owner)
        return [("length", len(owner)), *((str(key), value) for (key, value), _ in zip(items, range(MAX_ITEMS), strict=False))]
    if kind.__module__.startswith("dm_control") and hasattr(owner, "physics"):
        return [("model", owner.physics.model.ptr)]
    if kind.__name__ == "MjModel":
        options = [(name, getattr(owner.opt, name)) for name in ("gravity", "timestep", "wind", "density", "viscosity")]
        return [*options, *((name, getattr(owner, name).astype(np.float32)) for name in _MUJOCO_SETTINGS)]
    if inspect.ismodule(owner) or kind.__module__.split(".")[0] in ("logging", "threading", "matplotlib", "mujoco"):
        return []
    slots = [name for name in getattr(kind, "__slots__", ()) if hasattr(owner, name)]
    return [*getattr(owner, "__dict__", {}).items(), *((name, getattr(owner, name)) for name in slots)]


def _digest(value: Any) -> str:
    if inspect.isroutine(value) or isinstance(value, type):
        return getattr(value, "__qualname__", "function")
    if hasattr(type(value), "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        sample = value.flat[:: max(value.size // 10_000, 1)]
        return hashlib.sha256(sample.astype(float).tobytes()).hexdigest()[:12]
    if isinstance(value, int | float | np.integer | np.floating):
        return repr(float(value))
    return hashlib.sha256(str(value).encode(errors="replace")).hexdigest()[:12]
