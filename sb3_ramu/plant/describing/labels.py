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
        given = given or {}
        check_names("key in signals", given, KEYS)
        observations, actions = signal_names(env)
        observations = _names(
            "observation_names", given.get("observation_names", observations), len(observations)
        )
        actions = _names("action_names", given.get("action_names", actions), len(actions))
        signals = [*observations, *actions]
        fields: dict[str, Any] = {"dt": None, "limits": {}, "set_points": {}}
        for key in fields:
            if key in given:
                fields[key] = _checked(key, given[key], signals)
            else:
                with suppress(Exception):
                    fields[key] = _checked(key, env.get_wrapper_attr(key), signals)
        return cls(observations, actions, **fields)


def _names(key: str, names: Any, count: int) -> list[str]:
    if isinstance(names, str) or len(names) != count:
        raise InputError(f"{key} must list {count} name(s), not {names!r}.")
    return list(map(str, names))


def _checked(key: str, value: Any, signals: list[str]) -> Any:
    def full_name(signal: Any) -> str:
        return signals[signal_index(key, signal, signals)]

    def level_of(level: Any) -> Any:
        if key == "limits":
            return [check_number("A limit", end) for end in np.ravel(level) if end is not None]
        return full_name(level) if isinstance(level, str) else check_number("A set point", level)

    if key == "dt":
        return check_number(key, value, "(0, inf)")
    if not isinstance(value, Mapping):
        raise InputError(f"{key} is a dict from a signal's name to its level, not {value!r}.")
    return {full_name(signal): level_of(level) for signal, level in value.items()}
