"""RWRL's planar walker."""

from typing import Any

import numpy as np

from sb3_ramu.envs.domain import Check, Domain, Parameter, all_below, damping, friction, upright

_THIGHS = "[@name='right_thigh' or @name='left_thigh']"


def _checks(model: Any, task: str, coeff: float) -> dict[str, Check]:
    torso = model.body("torso").id
    lower, upper = coeff * np.radians([[-30, -160, -75] * 2, [110, 15, 60] * 2])  # hip, knee and ankle of each leg
    return {
        # "Some joint", not "every joint", as in the original suite.
        "joint_angle": lambda data: bool((data.qpos[3:] > lower).any() and (data.qpos[3:] < upper).any()),
        "joint_velocity": all_below("qvel", slice(3, None), 65 * coeff),
        "dangerous_fall": lambda data: data.xmat[torso, 6] < 0.5 * coeff,
        "torso_upright": upright(model, 1 - coeff),
    }


def _torso_length(v: float) -> list[tuple[str, str, str]]:
    return [(".//geom[@name='torso']", "size", f"0.07 {v}"), (f".//body{_THIGHS}", "pos", f"0 -.05 {-v}")]


def _thigh_length(v: float) -> list[tuple[str, str, str]]:
    return [
        (f".//geom{_THIGHS}", "pos", f"0 0 {-v}"),
        (f".//geom{_THIGHS}", "size", f"0.05 {v}"),
        (".//body[@name='right_leg' or @name='left_leg']", "pos", f"0 0 {-(0.25 + 2 * v)}"),
    ]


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
)
