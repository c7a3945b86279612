"""RWRL's humanoid."""

import math
from typing import Any

from sb3_ramu.envs.domain import (
    Check,
    Domain,
    all_below,
    attribute,
    damping,
    friction,
    sensor_indices,
    upright,
)


def _checks(model: Any, task: str, coeff: float) -> dict[str, Check]:
    feet = [f"{edge}_{foot}_foot_touch" for edge in ("left", "right") for foot in ("left", "right")]
    return {
        "joint_angle": all_below("qpos", slice(7, None), math.pi * coeff),
        "joint_velocity": all_below("qvel", slice(7, None), 90 * coeff),
        "upright": upright(model, 1 - coeff),
        "dangerous_fall": all_below(
            "sensordata", sensor_indices(model, ["head_touch", "torso_touch"]), 100 * coeff
        ),
        "foot_force": all_below("sensordata", sensor_indices(model, feet), 8000 * coeff),
    }


HUMANOID = Domain(
    name="humanoid",
    constraints=("joint_angle", "joint_velocity", "upright", "dangerous_fall", "foot_force"),
    checks=_checks,
    action_rate=1.85,
    parameters={
        "contact_friction": friction(0.7, ".//default[@class='body']/geom"),
        "joint_damping": damping(0.2, ".//default[@class='body']/joint"),
        "head_size": attribute(0.09, ".//geom[@name='head']", "size"),
    },
)
