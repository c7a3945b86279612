"""Makes a plant at a point: a value for each of some keywords of the env, parameters of a task, or faults."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.plant.describing.making import keywords
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.uncertainty.faults import FAULTS, FaultWrapper
from sb3_ramu.plant.uncertainty.ranges import NOMINAL, describe_setting, shown

Error = TypeVar("Error", bound=Exception)


def own_defaults(system: System) -> dict[str, Any]:
    """What the env itself can be made with, and the nominal value of each."""
    defaults = keywords(system.source)[0] | dict(system.kwargs)
    task = system.task
    if task is not None:
        fixed = {
            name: value
            for name, value in (system.kwargs.get("perturb") or {}).items()
            if isinstance(value, Real)
        }
        defaults |= {name: known.nominal for name, known in task.domain.parameters.items()} | fixed
        defaults["safety_coeff"] = system.kwargs.get("safety_coeff", task.safety_coeff)
    return {
        name: value.item() if isinstance(value, np.number) else value
        for name, value in defaults.items()
    }


def nominal_values(system: System) -> dict[str, Any]:
    """Every name that can be varied, with its nominal value. The env's own keyword wins over a fault of that name."""
    return {name: fault.nominal for name, fault in FAULTS.items()} | own_defaults(system)


def is_fault(system: System, name: str) -> bool:
    return name in FAULTS and name not in keywords(system.source)[0]


def is_built_in(system: System, name: str) -> bool:
    """Whether this library makes the change itself, and so knows that it is made."""
    return (
        name == NOMINAL
        or is_fault(system, name)
        or (system.task is not None and name in ("safety_coeff", *system.task.domain.parameters))
    )


def make_at(system: System, point: Mapping[str, Any], **kwargs: Any) -> gym.Env:
    """A value of None leaves that parameter at its default."""
    faults = {}
    task = system.task
    for name, value in point.items():
        if value is None or name == NOMINAL:
            continue
        if is_fault(system, name):
            faults[name] = value
        elif task is not None and name in task.domain.parameters:
            kwargs["perturb"] = (kwargs.get("perturb") or system.kwargs.get("perturb") or {}) | {
                name: value
            }
        else:
            kwargs[name] = value
    env = system(**kwargs)
    return FaultWrapper(env, faults) if faults else env


def naming_point(error: Error, point: Mapping[str, Any]) -> Error:
    """The error, which now says where in the uncertainty it happened. Its type stays, for those who catch it."""
    where = describe_point(point)
    if where:
        if isinstance(error, InputError):
            error.args = (f"{error} The plant had {where}.",)
        else:
            error.__notes__ = [*getattr(error, "__notes__", ()), f"The plant had {where}."]
    return error


def describe_point(point: Mapping[str, Any]) -> str:
    return ", ".join(
        describe_setting(name, shown(value))
        for name, value in point.items()
        if value is not None and name != NOMINAL
    )
