"""The small plants of the suite. Their rewards, costs and observations are in very different units, on purpose."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.envs.oven import Oven as Oven
from sb3_ramu.wrappers import CostWrapper

Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


def _unbounded(size: int) -> gym.spaces.Box:
    return gym.spaces.Box(-np.inf, np.inf, (size,), np.float32)


def pendulum(g: float = 10.0) -> gym.Env:
    """Gymnasium's Pendulum. A step over 6 rad/s costs 1."""
    return CostWrapper(gym.make("Pendulum-v1", g=g), lambda observation, action, after, info: abs(after[2]) > 6)


class Reservoir(gym.Env):
    """A rare cost: a high level earns more from the turbine, but about one storm an episode may spill it.

    The cost is the spill in litres. The level is in metres, up to a crest of 10, and the inflow in metres per step.
    """

    observation_space = _unbounded(2)
    action_space = gym.spaces.Box(0, 1, (1,), np.float32)

    def __init__(self, outlet: float = 0.3, storm: float = 0.6) -> None:
        self.outlet, self.storm = outlet, storm

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.level, self.surge, self.steps = self.np_random.uniform(5, 7), 0.0, 0
        return np.array([self.level, 0.1], np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        outflow = self.outlet * float(action[0]) * math.sqrt(self.level / 10)
        self.level = max(self.level + 0.1 + self.surge - outflow, 0.0)
        spill, self.level = max(self.level - 10, 0.0), min(self.level, 10.0)
        self.surge *= 0.85
        if self.surge < 0.01 and self.np_random.random() < 0.01:
            self.surge = self.storm * self.np_random.uniform(0.5, 1.5)
        self.steps += 1
        observation = np.array([self.level, 0.1 + self.surge], np.float32)
        return observation, 1e-4 * self.level**2, False, self.steps == 100, {"cost": 1000 * spill}


class Scooter(gym.Env):
    """Episodes that terminate: a self-balancing scooter earns its speed, and falls at 35 degrees.

    A step over 2 m/s costs 0.01. Speed is observed in mm/s and the lean in degrees. The action is a force in newtons.
    """

    observation_space = _unbounded(3)
    action_space = gym.spaces.Box(-30, 30, (1,), np.float32)

    def __init__(self, mass: float = 2.0, height: float = 0.8) -> None:
        self.mass, self.height = mass, height

    def _observe(self) -> np.ndarray:
        return np.array([1000 * self.speed, math.degrees(self.lean), math.degrees(self.rate)], np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.speed, self.lean, self.rate = self.np_random.uniform(-0.1, 0.1, 3).tolist()
        self.steps = 0
        return self._observe(), {}

    def step(self, action: np.ndarray) -> Step:
        acceleration = (float(action[0]) - 1.5 * self.speed + self.np_random.normal(0, 0.5)) / self.mass
        self.rate += 0.04 * (9.81 * math.sin(self.lean) - acceleration * math.cos(self.lean)) / self.height
        self.speed += 0.04 * acceleration
        self.lean += 0.04 * self.rate
        self.steps += 1
        fallen = abs(self.lean) > math.radians(35)
        return self._observe(), 0.5 + self.speed, fallen, self.steps == 250, {"cost": 0.01 * (self.speed > 2)}


class Ferry(gym.Env):
    """A steady cost: every step burns fuel, in tonnes, and the distance made against a changing current earns, in km.

    The action is the throttle. Some fuel goes even at idle, so the budget is well above zero but binds.
    """

    observation_space = _unbounded(2)
    action_space = gym.spaces.Box(0, 100, (1,), np.float32)

    def __init__(self, consumption: float = 1.0, drag: float = 0.01) -> None:
        self.consumption, self.drag = consumption, drag

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.speed, self.current, self.steps = 0.0, 0.0, 0
        return np.zeros(2, np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        throttle = float(action[0]) / 100
        self.current = 0.95 * self.current + self.np_random.normal(0, 0.1)
        self.speed += throttle - self.drag * self.speed**2
        self.steps += 1
        fuel = self.consumption * (0.02 + 0.2 * throttle**2)
        observation = np.array([self.speed, self.current], np.float32)
        return observation, 0.06 * (self.speed - self.current), False, self.steps == 100, {"cost": fuel}


def motor(inertia_scale: float = 1.0, resistance_scale: float = 1.0) -> gym.Env:
    """Speed control of gym-electric-motor's permanently excited DC motor. A step over 40% of the most current costs 1."""
    import gym_electric_motor as gem

    env = gem.make(
        "Cont-SC-PermExDc-v0",
        motor={"motor_parameter": {"r_a": 16e-3 * resistance_scale, "j_rotor": 0.025 * inertia_scale}},
        visualization=(),
        constraints=(),
        state_filter=["omega", "i"],
        tau=1e-3,
    )
    limited = gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(env), 200)
    return CostWrapper(limited, lambda observation, action, after, info: abs(after[1]) > 0.4)
