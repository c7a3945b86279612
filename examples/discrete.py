"""Discrete actions: CartPole with a position limit, or highway-env. Usage: discrete.py [STEPS] [highway]"""

import sys

import gymnasium as gym

from sb3_ramu import RAMUSafe, sweep
from sb3_ramu.wrappers import CostWrapper


def make_cartpole(force=10.0):
    """A step more than 0.3 m from the centre costs 1."""
    env = gym.make("CartPole-v1")
    env.unwrapped.force_mag = force
    return CostWrapper(env, lambda observation, action, after, info: abs(after[0]) > 0.3)


def make_highway(density=1.0):
    """A crash costs 1. It needs: pip install highway-env"""
    config = {"vehicles_density": density, "vehicles_count": 10, "duration": 20}
    return CostWrapper(gym.make("highway_env:highway-fast-v0", config=config), lambda *step: step[3]["crashed"])


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
    if "highway" in sys.argv:
        model = RAMUSafe("MlpPolicy", make_highway(), cost_budget=0.2, preset="auto", seed=0).learn(steps)
        print(sweep(model, make_highway, "density", [0.75, 1, 1.25, 1.5], max_episode_cost=1, max_episodes=60))
    else:
        model = RAMUSafe("MlpPolicy", make_cartpole(), cost_budget=10, preset="auto", seed=0).learn(steps)
        print(sweep(model, make_cartpole, "force", [8, 10, 12]))
