"""RWRL's cartpole."""

import math
from typing import Any

from sb3_ramu.envs.domain import Check, Domain, Parameter, attribute, damping

_POLE = ".//default[@class='pole']/geom"


def _checks(model: Any, task: str, coeff: float) -> dict[str, Check]:
    position, acceleration = (2.0, 130.0) if task == "swingup" else (1.5, 10.0)
    near_top = math.cos(2 * (1 - coeff) + 0.15)
    return {
        "slider_pos": lambda data: abs(data.qpos[0]) < position * coeff,
        "slider_accel": lambda data: abs(data.qacc[0]) < acceleration * coeff,
        "balance_velocity": lambda data: not (math.cos(data.qpos[1]) > near_top and abs(data.qvel[1]) > 0.5 * coeff),
    }


CARTPOLE = Domain(
    name="cartpole",
    constraints=("slider_pos", "slider_accel", "balance_velocity"),
    checks=_checks,
    action_rate=1.5,
    parameters={
        "pole_length": Parameter(1.0, lambda v: [(_POLE, "fromto", f"0 0 0 0 0 {v}"), (_POLE, "mass", f"{v / 10}")]),
        "pole_mass": attribute(0.1, _POLE, "mass"),
        "joint_damping": damping(2e-6, ".//default[@class='pole']/joint"),
        "slider_damping": damping(5e-4, ".//joint[@name='slider']"),
    },
)
