"""Gymnasium's Hopper, whose episodes end when it falls, with a cost on speed and a mass that can be swept.

From the project's folder: sb3-ramu grid examples/own_environments.yml
"""

import gymnasium as gym
import mujoco

from sb3_ramu.wrappers import CostWrapper

SPEED_LIMIT = 1.0  # m/s


def too_fast(observation, action, next_observation, info):
    return info["x_velocity"] > SPEED_LIMIT


def make_hopper(mass_scale=1.0, **kwargs):
    # The usual 8 seconds, in 250 decisions instead of 1,000, which small networks learn much sooner.
    env = gym.make("Hopper-v5", frame_skip=16, max_episode_steps=250, **kwargs)
    model = env.unwrapped.model
    model.body_mass[:] *= mass_scale
    model.body_inertia[:] *= mass_scale
    mujoco.mj_setConst(model, mujoco.MjData(model))
    return CostWrapper(env, too_fast)
