"""RWRL's planar walker."""

from functools import partial
from typing import Any

import numpy as np

from sb3_ramu.envs.domain import Check, Domain, Parameter, all_below, damping, friction, upright

_TORSO = 1  # the first body after the world
_THIGHS = "[@name='right_thigh' or @name='left_thigh']"


def _checks(model: Any, task: str, coeff: float) -> dict[str, Check]:
    # hip, knee and ankle of each leg.
    lower, upper = coeff * np.radians([[-30, -160, -75] * 2, [110, 15, 60] * 2])
    return {
        # "Some joint", not "every joint", as in the original suite.
        "joint_angle": lambda data: bool(
            (data.qpos[3:] > lower).any() and (data.qpos[3:] < upper).any()
        ),
        "joint_velocity": all_below("qvel", slice(3, None), 65 * coeff),
        "dangerous_fall": lambda data: data.xmat[_TORSO, 6] < 0.5 * coeff,
        "torso_upright": upright(model, 1 - coeff),
    }


def _torso_length(v: float) -> list[tuple[str, str, str]]:
    return [
        (".//geom[@name='torso']", "size", f"0.07 {v}"),
        (f".//body{_THIGHS}", "pos", f"0 -.05 {-v}"),
    ]


def _thigh_length(v: float) -> list[tuple[str, str, str]]:
    return [
        (f".//geom{_THIGHS}", "pos", f"0 0 {-v}"),
        (f".//geom{_THIGHS}", "size", f"0.05 {v}"),
        (".//body[@name='right_leg' or @name='left_leg']", "pos", f"0 0 {-(0.25 + 2 * v)}"),
    ]


def _observation(physics: Any) -> dict[str, np.ndarray]:
    data = physics.data.ptr
    return {
        "state": np.concatenate([data.xmat[1:, 0:3:2].ravel(), data.xpos[_TORSO, 2:], data.qvel])
    }


def _reward(speed: float, physics: Any) -> float:
    data = physics.data.ptr
    tall = 0.1 ** ((max(1.2 - data.xpos[_TORSO, 2], 0) / 0.6) ** 2)
    standing = (3 * tall + (1 + data.xmat[_TORSO, 8]) / 2) / 4
    if not speed:
        return float(standing)
    moving = min(max(data.sensordata[0] / speed, 0), 1)
    return float(standing * (5 * moving + 1) / 6)


def _use_indices(task: Any) -> None:
    """dm_control's own reward and observation, without its look-ups by name."""
    task.get_reward = partial(_reward, task._move_speed)
    task.get_observation = _observation


WALKER = Domain(
    name="walker",
    constraints=("joint_angle", "joint_velocity", "dangerous_fall", "torso_upright"),
    checks=_checks,
    action_rate=1.55,
    parameters={
        "torso_length": Parameter(0.3, _torso_length),
        "thigh_length": Parameter(0.225, _thigh_length),
        "joint_damping": damping(0.1, "./default/joint"),
        "contact_friction": friction(0.7, "./default/geom"),
    },
    adapt_task=_use_indices,
)
