"""What can be told about an environment by looking at it: its wrappers, its settings, and whether it is one of ours."""

import hashlib
import inspect
import random
import re
import types
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from itertools import islice
from pathlib import PurePath
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.common.utils.validation import InputError, check_names

# Wrappers that change nothing that a policy or a cost sees.
TRANSPARENT = {
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
}
TRANSPARENT |= {"AdjustableEnv"}
# Wrappers that also leave the cost alone, and keep nothing from one episode to the next.
_PLAIN = TRANSPARENT | {
    "TimeLimit",
    "FlattenObservation",
    "RescaleAction",
    "ClipAction",
    "FaultWrapper",
}
_LIBRARIES = ("gymnasium.", "stable_baselines3.", "sb3_ramu.")
_NOT_SETTINGS = (
    "render",
    "viewer",
    "window",
    "screen",
    "clock",
    "metadata",
    "np_random",
    "ezpickle",
    "saved_kwargs",
)
_MUJOCO_SETTINGS = (
    "body_mass",
    "body_inertia",
    "body_pos",
    "body_ipos",
    "geom_size",
    "geom_pos",
    "geom_friction",
    "dof_damping",
    "dof_armature",
    "dof_frictionloss",
    "jnt_stiffness",
    "jnt_range",
    "actuator_gear",
    "actuator_gainprm",
    "actuator_biasprm",
    "actuator_ctrlrange",
    "actuator_forcerange",
    "tendon_stiffness",
    "tendon_damping",
)
_NOT_LOOKED_INTO = ("logging", "threading", "matplotlib", "mujoco", "fmpy")  # packages
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_ROUTINES = (
    types.FunctionType,
    types.BuiltinFunctionType,
    types.MethodType,
    types.MethodWrapperType,
    np.ufunc,
)
MAX_DEPTH = 5
MAX_ITEMS = 64
MAX_SETTINGS = 5000


def layers(env: gym.Env) -> list[gym.Env]:
    """The wrappers, outermost first, then the env itself."""
    if isinstance(env, gym.Wrapper):
        return [env, *layers(vars(env).get("nominal_env", env.env))]
    return [env]


def _is_plain(wrapper: gym.Env) -> bool:
    return type(wrapper).__name__ in _PLAIN and type(wrapper).__module__.startswith(_LIBRARIES)


def declared_independence(env: gym.Env) -> bool | None:
    """Whether the env says that its seed alone decides an episode, so that copies may run side by side. None: not known.

    A wrapper may keep something of its own, so one that is not known to be plain takes away a yes from beneath it.
    """
    for layer in layers(env):
        declared = getattr(
            type(layer), "independent_episodes", vars(layer).get("independent_episodes")
        )
        if declared is not None:
            outer = layers(env)[: layers(env).index(layer)]
            return None if declared and not all(map(_is_plain, outer)) else bool(declared)
    return None


def holds_a_resource(env: gym.Env) -> bool:
    """An env with a `close` of its own may hold a connection or a device, which a second copy would disturb."""
    closers = (getattr(type(layer).close, "__module__", "") for layer in layers(env))
    return not all(module.startswith(_LIBRARIES) for module in closers)


def declared_budget(env: gym.Env) -> Any:
    """The env's own `cost_budget`, unless a wrapper around it gives another cost."""
    for layer in layers(env):
        budget = vars(layer).get("cost_budget", getattr(type(layer), "cost_budget", None))
        if budget is not None:
            return layer.cost_budget  # type: ignore[attr-defined]
        if type(layer).__name__ == "CostWrapper":
            break
    return None


def known_cost_bound(env: gym.Env) -> float | None:
    """The most that an episode of a built-in task can cost."""
    module = getattr(type(env.unwrapped), "__module__", "")
    if not module.startswith(("sb3_ramu.envs.rwrl", "sb3_ramu.envs.velocity")) or not all(
        map(_is_plain, layers(env)[:-1])
    ):
        return None
    limit = min(
        (
            layer._max_episode_steps
            for layer in layers(env)
            if isinstance(layer, gym.wrappers.TimeLimit)
        ),
        default=None,
    )
    # A velocity task's step costs 1 at most.
    return getattr(env.unwrapped, "max_episode_cost", limit)


def default_signal_names(observations: gym.Space, actions: gym.Space) -> list[list[str]]:
    """A name for each number of an observation, and for each of an action."""
    names = []
    for kind, space in (("observation", observations), ("action", actions)):
        parts = dict(space.items()) if isinstance(space, gym.spaces.Dict) else {kind: space}
        sizes = {str(name): int(np.prod(part.shape or ())) for name, part in parts.items()}
        names.append(
            [
                name if size == 1 else f"{name}[{index}]"
                for name, size in sizes.items()
                for index in range(size)
            ]
        )
    return names


def signal_names(env: gym.Env) -> list[list[str]]:
    """The env's own `observation_names` and `action_names`, where it has some that fit."""
    names = default_signal_names(env.observation_space, env.action_space)
    for index, kind in enumerate(("observation", "action")):
        with suppress(Exception):
            stated = [str(name) for name in env.get_wrapper_attr(f"{kind}_names")]
            names[index] = stated if len(stated) == len(names[index]) else names[index]
    return names


def signal_index(argument: str, signal: int | str, names: Sequence[str]) -> int:
    """For an index, a name, or a name without the unit that follows it in brackets."""
    if not isinstance(signal, str):
        if isinstance(signal, bool) or signal not in range(-len(names), len(names)):
            raise InputError(
                f"{argument} has the index {signal!r}, and there are only {len(names)} signals. Count from 0."
            )
        return int(signal) % len(names)
    bare = [re.sub(r"\s+[(\[].*", "", name) for name in names]
    check_names(
        f"signal in {argument}",
        [signal],
        [*names, *(name for name in bare if bare.count(name) == 1)],
    )
    return names.index(signal) if signal in names else bare.index(signal)


def settings_of(env: gym.Env) -> dict[str, str]:
    """A short digest of each value that the env and its wrappers hold, by path, such as `motor.inertia`."""
    digests = {}
    for path, value in attributes(env):
        with suppress(Exception):
            if not issubclass(type(value), GENERATORS):
                digests[path] = _digest(value)
    return digests


def own_generators(env: gym.Env) -> list[Any]:
    """The random generators that an env keeps for itself, beside its `np_random`."""
    return [value for _, value in attributes(env) if issubclass(type(value), GENERATORS)]


def seed_generators(generators: Sequence[Any], seed: int, stream: int = 0) -> None:
    for index, value in enumerate(generators):
        # Without a key, the first would draw the very numbers that `np_random` does from this seed.
        sequence = np.random.SeedSequence(seed, spawn_key=(stream, index))
        if isinstance(value, np.random.Generator):
            value.bit_generator.state = type(value.bit_generator)(sequence).state
        else:
            with suppress(NotImplementedError):
                value.seed(int(sequence.generate_state(1)[0]))


def attributes(env: Any) -> Iterator[tuple[str, Any]]:
    """The plain values and random generators in an object, or an env and its wrappers, breadth first, as far as is quick.

    An env may hold anything: a pointer into C, a proxy, a lazy connection. What resists inspection is left out.
    """
    chain = layers(env)
    queue = [
        ("" if layer is chain[-1] else f"{type(layer).__name__}.", layer, 0)
        for layer in chain[::-1]
    ]
    queue = [entry for entry in queue if entry[0][:-1] not in TRANSPARENT]
    seen = set(map(id, chain))
    count = 0
    for prefix, owner, depth in queue:
        members: list[tuple[str, Any]] = []
        with suppress(Exception):
            members = [(str(name), value) for name, value in _members(owner)]
        for name, value in members:
            count += 1
            if count > MAX_SETTINGS:
                return
            if name.strip("_") in ("spec", "cached_spec") or any(
                word in name for word in _NOT_SETTINGS
            ):
                continue
            if _is_leaf(value):
                yield prefix + name, value
            elif depth < MAX_DEPTH and id(value) not in seen:
                seen.add(id(value))
                queue.append((f"{prefix}{name}.", value, depth + 1))


def _is_leaf(value: Any) -> bool:
    plain = (
        int,
        float,
        str,
        bytes,
        type(None),
        np.ndarray,
        np.generic,
        Enum,
        PurePath,
        type,
        gym.Space,
        *GENERATORS,
    )
    # By its type alone, since a proxy may act on any attribute that is asked of it.
    with suppress(Exception):
        return issubclass(type(value), (*plain, *_ROUTINES)) or hasattr(type(value), "to_numpy")
    return False


def _members(owner: Any) -> list[tuple[str, Any]]:
    kind = type(owner)
    if issubclass(kind, Mapping | list | tuple):
        items = owner.items() if isinstance(owner, Mapping) else enumerate(owner)
        return [
            ("length", len(owner)),
            *((str(key), value) for key, value in islice(items, MAX_ITEMS)),
        ]
    if kind.__module__.startswith("dm_control") and hasattr(owner, "physics"):
        return [("model", owner.physics.model.ptr)]
    if kind.__name__ == "MjModel":
        options = [
            (name, getattr(owner.opt, name))
            for name in ("gravity", "timestep", "wind", "density", "viscosity")
        ]
        return [
            *options,
            *((name, getattr(owner, name).astype(np.float32)) for name in _MUJOCO_SETTINGS),
        ]
    if issubclass(kind, types.ModuleType) or kind.__module__.split(".")[0] in _NOT_LOOKED_INTO:
        return []
    if kind.__module__.startswith("sb3_ramu.envs.fmu") and not issubclass(kind, gym.Env):
        return []
    slots = [name for name in getattr(kind, "__slots__", ()) if hasattr(owner, name)]
    return [
        *getattr(owner, "__dict__", {}).items(),
        *((name, getattr(owner, name)) for name in slots),
    ]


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
