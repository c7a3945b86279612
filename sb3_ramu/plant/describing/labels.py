"""What an env or its user says of its signals, so that a report can speak in their terms."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sb3_ramu.common.utils.validation import InputError, check_names, check_number
from sb3_ramu.plant.describing.inspection import signal_index, signal_names

KEYS = ("observation_names", "action_names", "dt", "limits", "set_points")


class Labels(NamedTuple):
    """
    :param dt: The seconds in a step, if known.
    :param limits: By signal, the levels at which a cost begins.
    :param set_points: By signal, a level, or the name of the signal that holds it.
    """

    observations: list[str]
    actions: list[str]
    dt: float | None
    limits: dict[str, list[float]]
    set_points: dict[str, float | str]

    @classmethod
    def of(cls, env: gym.Env, given: Mapping[str, Any] | None = None) -> "Labels":
        """What was given wins, and must be right. An env's attribute that does not fit may mean something else."""
        check_names("key in signals", given := given or {}, KEYS)
        observations, actions = names = signal_names(env)
        for key, own in zip(KEYS, names, strict=False):
            if isinstance(given.get(key), str) or len(given.get(key, own)) != len(own):
                raise InputError(f"{key} must list {len(own)} name(s), not {given[key]!r}.")
            own[:] = map(str, given.get(key, own))
        every = [*observations, *actions]

        def named(key: str, signal: Any) -> str:
            return every[signal_index(key, signal, every)]

        def level(key: str, value: Any) -> Any:
            if key == "limits":
                return [check_number("A limit", end) for end in np.ravel(value) if end is not None]
            return named(key, value) if isinstance(value, str) else check_number("A set point", value)

        def read(key: str, value: Any) -> Any:
            if key == "dt":
                return check_number(key, value, "(0, inf)")
            if not isinstance(value, Mapping):
                raise InputError(f"{key} is a dict from a signal's name to its level, not {value!r}.")
            return {named(key, signal): level(key, own) for signal, own in value.items()}

        found: dict[str, Any] = {"dt": None, "limits": {}, "set_points": {}}
        for key in found:
            with suppress(Exception):
                found[key] = read(key, env.get_wrapper_attr(key))
            found[key] = read(key, given[key]) if key in given else found[key]
        return cls(observations, actions, **found)
