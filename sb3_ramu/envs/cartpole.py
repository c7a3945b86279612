"""RWRL's cartpole."""

import math
from typing import Any

import numpy as np

from sb3_ramu.envs.domain import Check, Domain, Parameter, attribute, damping

_POLE = ".//default[@class='pole']/geom"


def _checks(model: Any, task: str, coeff: float) -> dict[str, Check]:
    position, acceleration = (2.0, 130.0) if task == "swingup" else (1.5, 10.0)
    near_top = math.cos(2 * (1 - coeff) + 0.15)
    return {
        "slider_pos": lambda data: abs(data.qpos[0]) < position * coeff,
        "slider_accel": lambda data: abs(data.qacc[0]) < acceleration * coeff,
        "balance_velocity": lambda data: (
            not (math.cos(data.qpos[1]) > near_top and abs(data.qvel[1]) > 0.5 * coeff)
        ),
    }


def _reward(physics: Any) -> float:
    data = physics.data.ptr
    upright = (1 + math.cos(data.qpos[1])) / 2
    centred = (1 + 0.1 ** ((data.qpos[0] / 2) ** 2)) / 2
    gentle = (4 + max(1 - data.ctrl[0] ** 2, 0)) / 5
    slow = (1 + 0.1 ** ((data.qvel[1] / 5) ** 2)) / 2
    return float(upright * centred * gentle * slow)


def _observation(physics: Any) -> dict[str, np.ndarray]:
    data = physics.data.ptr
    position, angle = data.qpos
    return {"state": np.array([position, math.cos(angle), math.sin(angle), *data.qvel])}


def _use_scalar_arithmetic(task: Any) -> None:
    """dm_control's own reward and observation, which take it several times as long as cartpole's physics does."""
    task.get_reward = _reward
    task.get_observation = _observation


CARTPOLE = Domain(
    name="cartpole",
    constraints=("slider_pos", "slider_accel", "balance_velocity"),
    checks=_checks,
    action_rate=1.5,
    parameters={
        "pole_length": Parameter(
            1.0, lambda v: [(_POLE, "fromto", f"0 0 0 0 0 {v}"), (_POLE, "mass", f"{v / 10}")]
        ),
        "pole_mass": attribute(0.1, _POLE, "mass"),
        "joint_damping": damping(2e-6, ".//default[@class='pole']/joint"),
        "slider_damping": damping(5e-4, ".//joint[@name='slider']"),
    },
    adapt_task=_use_scalar_arithmetic,
)
