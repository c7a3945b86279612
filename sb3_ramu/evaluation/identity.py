"""Refuses to sweep an env that is not the system that the model trained on, or a parameter that does nothing."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.conditions import Conditions, Point
from sb3_ramu.plant.describing.inspection import settings_of
from sb3_ramu.plant.describing.making import keywords, resolve
from sb3_ramu.plant.describing.record import EnvRecord, changed
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.uncertainty.checks import probe_steps

HELD_STEPS = 10
_REMEDY = "Pass a function that makes your system from keywords (env=make_plant, or --env module:function)."


def check_same_system(
    model: Any, as_trained: System, conditions: Conditions, is_named: bool
) -> None:
    """An id or a class must make what the model trained on. A function or an object is the user's word, and gets a warning.

    :param as_trained: The system before the user's own `env_kwargs`, which differ on purpose.
    :param is_named: The user named the env. Otherwise it is rebuilt from the model's record.
    """
    record: EnvRecord = copy(getattr(model, "_env_record", None)) or EnvRecord()
    record.observe(model.env if isinstance(model, BaseAlgorithm) else None)
    if record.kind is None:  # a file from before these records
        record.wrappers = getattr(
            model, "needed_wrappers", (getattr(model, "trained_on", None) or {}).get("wrappers", [])
        )
    if conditions.system.is_object or not (record.kind or record.wrappers):
        return
    rebuilt = isinstance(resolve(conditions.system.source), str | type)
    with conditions.make(conditions.corners[0]) as env:
        missing = record.missing_wrappers(env)
        same_kind = type(env.unwrapped).__name__ == record.kind
    if missing:
        problem = f"This model trained inside {', '.join(missing)}, which {conditions.system.label} does not include."
    elif not (rebuilt and same_kind):
        return
    elif record.settings is None:
        if as_trained.task is not None:  # these describe themselves
            return
        problem = "This model's env ran in another process, so how it was configured is not known."
    else:
        differing = _other_settings(record, as_trained, conditions)
        if not differing:
            return
        problem = f"The env that this model trained on differs from a new {conditions.system.label} in: {differing}."
    if rebuilt or not is_named:
        raise InputError(f"{problem} {_REMEDY}")
    warnings.warn(
        f"{problem} Check that your function makes the system that you mean.", stacklevel=3
    )


def _other_settings(record: EnvRecord, as_trained: System, conditions: Conditions) -> str:
    differing = record.other_settings(lambda: conditions.make(conditions.corners[0]))
    if differing:
        try:
            differing &= record.other_settings(as_trained)
        except TypeError:  # it cannot be made without the user's keywords
            differing -= {*conditions.system.kwargs, *conditions.parameters}
        differing -= _moved_settings(conditions, *conditions.corners) | set(conditions.parameters)
    return ", ".join(sorted(differing)[:5])


def _moved_settings(conditions: Conditions, *points: Point) -> set[str]:
    views = []
    for point in points:
        with conditions.make(point) as env:
            views.append(settings_of(env))
    return changed(*views)


def check_keywords_arrive(conditions: Conditions, episodes_repeat: Callable[[], bool]) -> None:
    """Where episodes differ by themselves, a keyword that only `**kwargs` takes must at least leave a trace in the env."""
    low, high = conditions.corners
    for index, name in enumerate(conditions.parameters):
        if conditions.is_built_in(name) or name in keywords(conditions.system.source)[0]:
            continue
        if (
            low[index] != high[index]
            and not _moved_settings(conditions, low, moved(low, index, high[index]))
            and not episodes_repeat()
        ):
            raise _no_effect(
                name,
                "the env is the same at different values. If it passes the value on, name it in its signature",
            )


def check_effects(conditions: Conditions, trajectories: Mapping[Point, list[bytes]]) -> None:
    """Among the points that differ in one parameter alone, some episode must differ too."""
    for index, name in enumerate(conditions.parameters):
        lines = defaultdict(list)
        for point, digests in trajectories.items():
            lines[moved(point, index, 0)].append(digests)
        episodes = [
            same_seed
            for line in lines.values()
            if len(line) > 1
            for same_seed in zip(*line, strict=False)
        ]
        is_same = (
            episodes
            and not conditions.is_built_in(name)
            and all(len(set(same_seed)) == 1 for same_seed in episodes)
        )
        if is_same and not _shows_under_other_actions(conditions, index):
            raise _no_effect(name, "every episode is the same at different values")


def _shows_under_other_actions(conditions: Conditions, index: int) -> bool:
    """A controller that keeps a valve shut is the same whatever that valve's size."""
    low, high = conditions.corners
    points = low, low, moved(low, index, high[index])
    first, again, other = (
        probe_steps(conditions.system, conditions.named(point), HELD_STEPS) for point in points
    )
    return first == again != other


def moved(point: Point, index: int, value: Any) -> Point:
    return (*point[:index], value, *point[index + 1 :])


def _no_effect(name: str, sign: str) -> InputError:
    return InputError(
        f"The parameter {name!r} has no effect: {sign}. Check its spelling, and that the env uses it."
    )
