"""From a plant's log: a scale for the simulator's error, a policy with no simulator, and a warm start.

Usage: from_logs.py [STEPS]
"""

import sys

import gymnasium as gym
import numpy as np
import pandas as pd

from sb3_ramu import RAMUSafe, evaluate_safety
from sb3_ramu.envs import SpacesOnly
from sb3_ramu.mismatch import estimate_perturbation_scale


class Tank(gym.Env):
    """A pump fills a leaking tank. The level earns, and a step over 8 m costs 1."""

    observation_space = gym.spaces.Box(0, np.inf, (1,), np.float32)
    action_space = gym.spaces.Box(0, 1, (1,), np.float32)

    def __init__(self, pump=1.0):
        self.pump = pump

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.steps = self.np_random.uniform(4, 6), 0
        return np.float32([self.level]), {}

    def step(self, action):
        self.level += (
            self.pump * float(action[0]) - 0.2 * self.level**0.5 + self.np_random.normal(0, 0.03)
        )
        self.steps += 1
        return (
            np.float32([self.level]),
            self.level,
            False,
            self.steps == 50,
            {"cost": self.level > 8},
        )


def write_log(plant, path):
    """What a historian might hold: a loose controller, at set points that operators chose."""
    rows, random = [], np.random.default_rng(0)
    for episode in range(60):
        (level,), set_point = plant.reset(seed=episode)[0], random.uniform(5, 8.5)
        for step in range(50):
            speed = np.clip(0.45 + 0.2 * (set_point - level) + random.normal(0, 0.05), 0, 1)
            rows.append({"Episode": episode, "Step": step, "Level [m]": level, "Pump": speed})
            (level,) = plant.step([speed])[0]
    pd.DataFrame(rows).to_csv(path, sep=";", decimal=",", index=False)


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
real_plant, columns = Tank(pump=1.15), {"observations": ["Level [m]"], "actions": ["Pump"]}
write_log(real_plant, "plant_log.csv")
print("Scale:", estimate_perturbation_scale(Tank(), "plant_log.csv", columns=columns, n_steps=3000))

functions = {
    "cost_function": lambda level, speed, after: after[0] > 8,
    "reward_function": lambda level, speed, after: after[0],
}
model = RAMUSafe(
    "MlpPolicy",
    SpacesOnly(Tank.observation_space, Tank.action_space),
    cost_budget=2,
    preset="auto",
    seed=0,
)
model.load_transitions("plant_log.csv", columns, **functions).learn_offline(steps // 4)
print("From the log alone:", evaluate_safety(model, real_plant))

model.set_env(real_plant)
print("Then on the plant:", evaluate_safety(model.learn(steps), real_plant))
