"""The built-in tasks. Importing this registers `rwrl/*` and `velocity/*`; MuJoCo loads only when one is made."""

import gymnasium as gym

from sb3_ramu.envs import velocity
from sb3_ramu.envs.original import wrap_realworldrl
from sb3_ramu.envs.spaces_only import SpacesOnly
from sb3_ramu.envs.tasks import TASKS

__all__ = ["SpacesOnly", "wrap_realworldrl"]

for _name, _task in TASKS.items():
    gym.register(_task.env_id, entry_point="sb3_ramu.envs.rwrl:RWRLEnv", kwargs={"task": _name})
for _name in velocity.ROBOTS:
    _options = {"kwargs": {"robot": _name}, "max_episode_steps": velocity.EPISODE_STEPS}
    gym.register(f"velocity/{_name}-v0", entry_point="sb3_ramu.envs.velocity:VelocityEnv", **_options)  # type: ignore[arg-type]
