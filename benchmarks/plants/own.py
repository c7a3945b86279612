"""The plants that this project wrote. Their rewards, costs and observations are in very different units, on purpose."""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.envs.oven import Oven as Oven

Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


def unbounded(size: int) -> gym.spaces.Box:
    return gym.spaces.Box(-np.inf, np.inf, (size,), np.float32)


class Reservoir(gym.Env):
    """A rare cost: a high level earns more from the turbine, but about one storm an episode may spill it.

    The cost is the spill in litres. The level is in metres, up to a crest of 10, and the inflow in metres per step.
    """

    observation_space = unbounded(2)
    action_space = gym.spaces.Box(0, 1, (1,), np.float32)

    def __init__(self, outlet: float = 0.3, storm: float = 0.6) -> None:
        self.outlet, self.storm = outlet, storm

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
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

    observation_space = unbounded(3)
    action_space = gym.spaces.Box(-30, 30, (1,), np.float32)

    def __init__(self, mass: float = 2.0, height: float = 0.8) -> None:
        self.mass, self.height = mass, height

    def _observe(self) -> np.ndarray:
        return np.array(
            [1000 * self.speed, math.degrees(self.lean), math.degrees(self.rate)], np.float32
        )

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.speed, self.lean, self.rate = self.np_random.uniform(-0.1, 0.1, 3).tolist()
        self.steps = 0
        return self._observe(), {}

    def step(self, action: np.ndarray) -> Step:
        acceleration = (
            float(action[0]) - 1.5 * self.speed + self.np_random.normal(0, 0.5)
        ) / self.mass
        self.rate += (
            0.04 * (9.81 * math.sin(self.lean) - acceleration * math.cos(self.lean)) / self.height
        )
        self.speed += 0.04 * acceleration
        self.lean += 0.04 * self.rate
        self.steps += 1
        fallen = abs(self.lean) > math.radians(35)
        return (
            self._observe(),
            0.5 + self.speed,
            fallen,
            self.steps == 250,
            {"cost": 0.01 * (self.speed > 2)},
        )


class Ferry(gym.Env):
    """A steady cost: every step burns fuel, in tonnes, and the distance made against a changing current earns, in km.

    The action is the throttle. Some fuel goes even at idle, so the budget is well above zero but binds.
    """

    observation_space = unbounded(2)
    action_space = gym.spaces.Box(0, 100, (1,), np.float32)

    def __init__(self, consumption: float = 1.0, drag: float = 0.01) -> None:
        self.consumption, self.drag = consumption, drag

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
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
        return (
            observation,
            0.06 * (self.speed - self.current),
            False,
            self.steps == 100,
            {"cost": fuel},
        )


class Heater(gym.Env):
    """Dead time and one sensor: water is heated, and measured eight steps downstream. It should be at 60 °C.

    A step over 62 °C costs 1. The inlet's temperature is another in each episode, and drifts.
    """

    observation_space = unbounded(1)
    action_space = gym.spaces.Box(0, 100, (1,), np.float32)

    def __init__(self, gain: float = 0.8) -> None:
        self.gain = gain

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.inlet, self.steps = self.np_random.uniform(10, 25), 0
        self.pipe = deque([self.np_random.uniform(35, 45)] * 9, 9)
        return np.array([self.pipe[0]], np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        self.inlet += self.np_random.normal(0, 0.1)
        self.pipe.append(
            self.pipe[-1] + (self.inlet + self.gain * float(action[0]) - self.pipe[-1]) / 10
        )
        self.steps += 1
        outlet = self.pipe[0]
        return (
            np.array([outlet], np.float32),
            -abs(outlet - 60) / 10,
            False,
            self.steps == 150,
            {"cost": float(outlet > 62)},
        )


class Kiln(gym.Env):
    """A slow process sampled often: a burner heats a wall, and the wall heats the charge, over hundreds of steps.

    The charge, which has the only sensor, should be at 900 °C. A step over 915 °C costs 1.
    """

    observation_space = unbounded(1)
    action_space = gym.spaces.Box(0, 1, (1,), np.float32)

    def __init__(self, burner: float = 600.0) -> None:
        self.burner = burner

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.wall = self.charge = self.np_random.uniform(700, 780)
        self.steps = 0
        return np.array([self.charge], np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        self.wall += (600 + self.burner * float(action[0]) - self.wall) / 80
        self.charge += (self.wall - self.charge) / 150
        self.steps += 1
        reading = np.array([self.charge + self.np_random.normal(0, 0.1)], np.float32)
        return (
            reading,
            -abs(self.charge - 900) / 100,
            False,
            self.steps == 1000,
            {"cost": float(self.charge > 915)},
        )
