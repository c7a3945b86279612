"""The built-in tasks. Importing this registers `rwrl/*` and `velocity/*`; MuJoCo loads only when one is made."""

import importlib
from typing import Any

import gymnasium as gym

from sb3_ramu.envs import velocity
from sb3_ramu.envs.original import wrap_realworldrl
from sb3_ramu.envs.spaces_only import SpacesOnly
from sb3_ramu.envs.tasks import TASKS

__all__ = ["AdjustableEnv", "FmuEnv", "SpacesOnly", "wrap_realworldrl"]

# These load on first use, since they need SB3 or FMPy.
_HOMES = {
    "AdjustableEnv": "sb3_ramu.plant.uncertainty.adjustable",
    "FmuEnv": "sb3_ramu.envs.fmu.env",
}

for _name, _task in TASKS.items():
    gym.register(_task.env_id, entry_point="sb3_ramu.envs.rwrl:RWRLEnv", kwargs={"task": _name})
for _name in velocity.ROBOTS:
    gym.register(
        f"velocity/{_name}-v0",
        entry_point="sb3_ramu.envs.velocity:VelocityEnv",
        max_episode_steps=velocity.EPISODE_STEPS,
        kwargs={"robot": _name},
    )


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'sb3_ramu.envs' has no attribute {name!r}")
