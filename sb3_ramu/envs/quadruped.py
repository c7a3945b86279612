"""RWRL's quadruped."""

import math
from typing import Any

import numpy as np

from sb3_ramu.envs.domain import (
    Check,
    Domain,
    Parameter,
    all_below,
    attribute,
    damping,
    friction,
    sensor_indices,
    upright,
)

# As in dm_control: the time limit times the desired speed.
_FLOOR_SIZES = {"walk": 10.0, "run": 100}


def _checks(model: Any, task: str, coeff: float) -> dict[str, Check]:
    speed, force = (20.0, 20_000.0) if task == "walk" else (0.4, 300_000.0)
    toes = sensor_indices(
        model,
        [f"force_toe_{end}_{side}" for end in ("front", "back") for side in ("left", "right")],
    )
    return {
        # Every joint after the free root is a hinge.
        "joint_angle": all_below("qpos", slice(7, None), math.radians(60 * coeff)),
        "joint_velocity": all_below("qvel", slice(6, None), speed * coeff),
        "upright": upright(model, 1 - 0.7 * coeff),
        "foot_force": lambda data: (
            np.square(data.sensordata[toes]).sum(1).max() < (force * coeff) ** 2
        ),
    }


def _shin_length(v: float) -> list[tuple[str, str, str]]:
    return [
        (".//default[@class='knee']/geom", "fromto", f"0 0 0 {v} 0 {-v}"),
        (".//body[starts-with(@name, 'ankle_')]", "pos", f"{v} 0 {-v}"),
    ]


class UprightStart:
    """dm_control's task, except that the quadruped starts upright, facing a random way."""

    def __init__(self, task: Any) -> None:
        self._task = task

    def __call__(self, physics: Any) -> None:
        from dm_control.suite.quadruped import _find_non_contacting_height

        azimuth = self._task.random.uniform(0, 2 * np.pi)
        _find_non_contacting_height(
            physics, np.array([np.cos(azimuth / 2), 0, 0, np.sin(azimuth / 2)])
        )


def _observation(physics: Any) -> dict[str, np.ndarray]:
    """dm_control's own, without its look-ups by name. The sensors are accelerometer, gyro, velocimeter, forces, torques."""
    data = physics.data.ptr
    sensors = data.sensordata
    parts = [
        data.qpos[7:],
        data.qvel[6:],
        data.act,
        sensors[6:9],
        data.xmat[1, 8:],
        sensors[:6],
        np.arcsinh(sensors[9:33]),
    ]
    return {"state": np.concatenate(parts)}


def _adapt(task: Any) -> None:
    task.initialize_episode = UprightStart(task)
    task.get_observation = _observation


QUADRUPED = Domain(
    name="quadruped",
    constraints=("joint_angle", "joint_velocity", "upright", "foot_force"),
    checks=_checks,
    action_rate=1.4,
    parameters={
        "torso_density": attribute(1000.0, ".//geom[@name='torso']", "density"),
        "shin_length": Parameter(0.25, _shin_length),
        "joint_damping": damping(30.0, ".//default[@class='body']/joint"),
        "contact_friction": friction(1.5, ".//default[@class='toe']/geom", text="{}"),
    },
    model_xml=lambda module, task: module.make_model(floor_size=_FLOOR_SIZES[task]),
    adapt_task=_adapt,
)
