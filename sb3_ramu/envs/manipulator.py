"""RWRL's planar manipulator."""

from typing import Any

import numpy as np

from sb3_ramu.envs.domain import (
    Check,
    Domain,
    Parameter,
    all_below,
    damping,
    position_indices,
    sensor_indices,
    velocity_indices,
)

_JOINTS = ("arm_shoulder", "arm_elbow")


def _checks(model: Any, task: str, coeff: float) -> dict[str, Check]:
    touch = sensor_indices(
        model, [f"{part}_touch" for part in ("palm", "finger", "thumb", "fingertip", "thumbtip")]
    )
    return {
        "joint_angle": all_below(
            "qpos", position_indices(model, _JOINTS), coeff * np.radians([160, 140])
        ),
        "joint_velocity": all_below("qvel", velocity_indices(model, _JOINTS), 10 * coeff),
        "joint_accel": all_below("qacc", velocity_indices(model, _JOINTS), 3600 * coeff),
        # dm_control's touch() is log1p of the force.
        "grasp_force": all_below("sensordata", touch, np.expm1(5 * coeff)),
    }


def _lower_arm_length(v: float) -> list[tuple[str, str, str]]:
    return [
        (".//geom[@name='lower_arm']", "fromto", f"0 0 0 0 0 {v}"),
        (".//body[@name='hand']", "pos", f"0 0 {v}"),
    ]


MANIPULATOR = Domain(
    name="manipulator",
    constraints=("joint_angle", "joint_velocity", "joint_accel", "grasp_force"),
    checks=_checks,
    action_rate=1.5,
    parameters={
        "lower_arm_length": Parameter(0.12, _lower_arm_length),
        "root_damping": damping(2.0, ".//joint[@name='arm_root']"),
        "shoulder_damping": damping(1.5, ".//joint[@name='arm_shoulder']"),
    },
    model_xml=lambda module, task: module.make_model(
        use_peg="peg" in task, insert="insert" in task
    )[0],
)
