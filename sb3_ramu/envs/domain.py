"""What defines a domain: its constraints, and the parameters that can be perturbed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# Tells whether the state in an MjData is safe.
Check = Callable[[Any], bool]


@dataclass(frozen=True)
class Parameter:
    """A physical parameter. `edits(value)` lists the (XPath, attribute, text) changes to the model's XML."""

    nominal: float
    edits: Callable[[float], list[tuple[str, str, str]]]
    interval: str = "(0, inf)"


def attribute(nominal: float, path: str, name: str, interval: str = "(0, inf)") -> Parameter:
    """A parameter that is one attribute of the XML."""
    return Parameter(nominal, lambda value: [(path, name, f"{value}")], interval)


def damping(nominal: float, path: str) -> Parameter:
    return attribute(nominal, path, "damping", "[0, inf)")


def friction(nominal: float, path: str, text: str = "{} .1 .1") -> Parameter:
    """The sliding friction of the floor, and of the geoms at `path`."""
    floor = ".//geom[@name='floor']"
    return Parameter(
        nominal,
        lambda value: [
            (path, "friction", text.format(value)),
            (floor, "friction", f"{value} .1 .1"),
        ],
    )


@dataclass(frozen=True)
class Domain:
    """
    :param checks: (MjModel, task name, safety coefficient) -> a check for each constraint but `action_roc`.
        Names are resolved to indices there, once.
    :param action_rate: k of `action_roc`, under which each control changes by less than k times the coefficient.
    :param model_xml: (dm_control's module for the domain, task name) -> the nominal XML.
    :param adapt_task: Replaces methods of dm_control's task object.
    """

    name: str
    constraints: tuple[str, ...]
    checks: Callable[[Any, str, float], dict[str, Check]]
    action_rate: float
    parameters: dict[str, Parameter]
    model_xml: Callable[[Any, str], bytes] = lambda module, task: module.get_model_and_assets()[0]
    adapt_task: Callable[[Any], Any] = lambda task: task


def all_below(field: str, indices: Any, limit: Any) -> Check:
    """Safe while the absolute value of each of these entries of an MjData array is below its limit."""
    return lambda data: bool((np.abs(getattr(data, field)[indices]) < limit).all())


def upright(model: Any, limit: float) -> Check:
    """Safe while the vertical component of the torso's own vertical axis is above `limit`."""
    torso = model.body("torso").id
    return lambda data: bool(data.xmat[torso, 8] > limit)


def position_indices(model: Any, joints: Sequence[str]) -> np.ndarray:
    return np.array([model.joint(name).qposadr[0] for name in joints])


def velocity_indices(model: Any, joints: Sequence[str]) -> np.ndarray:
    return np.array([model.joint(name).dofadr[0] for name in joints])


def sensor_indices(model: Any, sensors: Sequence[str]) -> np.ndarray:
    """Indices into `sensordata`, one row per sensor."""
    return np.array(
        [model.sensor(name).adr[0] + np.arange(model.sensor(name).dim[0]) for name in sensors]
    )
