"""Gymnasium's Pendulum with a speed limit, trained and tested over a range of gravity. Usage: own_environment.py [STEPS]"""

import sys

import gymnasium as gym

from sb3_ramu import RAMUSafe, sweep
from sb3_ramu.wrappers import CostWrapper

SPEED_LIMIT = 6.0  # rad/s


def too_fast(observation, action, next_observation, info):
    return abs(next_observation[2]) > SPEED_LIMIT


def make_pendulum(g=10.0, **kwargs):
    """Any keyword of this function can be uncertain."""
    return CostWrapper(gym.make("Pendulum-v1", g=g, **kwargs), too_fast)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
    # On average, two steps over the limit per episode.
    given = {"cost_budget": 2, "uncertainty": {"g": (9, 11)}}
    model = RAMUSafe("MlpPolicy", make_pendulum, **given, preset="auto", n_envs=16, seed=0)
    print(sweep(model.learn(steps, progress_bar=True)))
