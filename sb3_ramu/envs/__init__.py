"""The Real-World RL tasks. Importing this registers `rwrl/<domain>-<task>-v0`; MuJoCo loads only when one is made."""

import gymnasium as gym

from sb3_ramu.envs.original import wrap_realworldrl
from sb3_ramu.envs.tasks import TASKS

__all__ = ["wrap_realworldrl"]

for _name, _task in TASKS.items():
    gym.register(_task.env_id, entry_point="sb3_ramu.envs.rwrl:RWRLEnv", kwargs={"task": _name})
