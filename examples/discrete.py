"""Discrete actions: CartPole, or two pumps that may have action masks. Usage: discrete.py [STEPS] [pumps|masks]"""

import sys

import gymnasium as gym
import numpy as np

from sb3_ramu import RAMUSafe, sweep
from sb3_ramu.wrappers import CostWrapper


def make_cartpole(force=10.0):
    """A step more than 0.3 m from the centre costs 1."""
    env = gym.make("CartPole-v1")
    env.unwrapped.force_mag = force
    return CostWrapper(env, lambda observation, action, after, info: abs(after[0]) > 0.3)


class Pumps(gym.Env):
    """Two pumps of three speeds empty a sump. A high level saves energy, and a step over 2 m costs 1."""

    # The level, and each pump's steps at full speed.
    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float32)
    action_space = gym.spaces.MultiDiscrete([3, 3])

    def __init__(self, inflow=0.1):
        self.inflow = inflow

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.heat, self.steps = self.np_random.uniform(0.5, 1.5), np.zeros(2), 0
        return np.float32([self.level, *self.heat]), {}

    def step(self, action):
        self.level = max(
            self.level + self.inflow * self.np_random.uniform(0, 2) - np.dot(action, [0.03, 0.05]),
            0,
        )
        self.heat, self.steps = (self.heat + 1) * (action == 2), self.steps + 1
        return (
            np.float32([self.level, *self.heat]),
            min(self.level, 2),
            False,
            self.steps == 100,
            {"cost": self.level > 2},
        )


class MaskedPumps(Pumps):
    """A pump may run at full speed for only three steps in a row."""

    def action_masks(self):
        return np.hstack([[True, True, heat < 3] for heat in self.heat])

    def step(self, action):
        if ((action == 2) & (self.heat >= 3)).any():
            raise RuntimeError("A forbidden action was taken.")
        return super().step(action)


PLANTS = {
    "cartpole": (make_cartpole, 10, {"force": (8, 12)}),
    "pumps": (Pumps, 3, {"inflow": (0.08, 0.12)}),
    "masks": (MaskedPumps, 3, {"inflow": (0.08, 0.12)}),
}

if __name__ == "__main__":
    steps = int(sys.argv[1]) if sys.argv[1:] else 30_000
    make, budget, uncertainty = PLANTS[sys.argv[2] if sys.argv[2:] else "cartpole"]
    model = RAMUSafe(
        "MlpPolicy", make, cost_budget=budget, preset="auto", uncertainty=uncertainty, seed=0
    )
    print(sweep(model.learn(steps)))
