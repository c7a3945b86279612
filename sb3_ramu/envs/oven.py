"""The demo's plant and its controller. The plant is a plain Gymnasium env with nothing scaled, as yours may be."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

__all__ = ["PID", "Oven"]


class Oven(gym.Env):
    """A regulator beside its limit: the hotter the chamber, the more it yields, but a step over 450 K costs 1.

    The action is the heater's power in watts. The element lags, and the load's draw of heat wanders.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
    action_space = gym.spaces.Box(0, 3000, (1,), np.float32)
    observation_names = ("chamber (K)", "element (K)")
    action_names = ("power (W)",)
    dt = 1.0
    limits: ClassVar = {"chamber": 450}

    def __init__(self, heater_gain: float = 1.0, heat_loss: float = 10.0) -> None:
        self.heater_gain = heater_gain
        self.heat_loss = heat_loss

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.chamber = self.np_random.uniform(400, 430)
        self.element = self.chamber + 20
        self.load = 0.0
        self.steps = 0
        return np.array([self.chamber, self.element], np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        flow = 50 * (self.element - self.chamber)
        self.load = 0.9 * self.load + self.np_random.normal(0, 20)
        self.element += (self.heater_gain * float(action[0]) - flow) / 80
        self.chamber += (flow - self.heat_loss * (self.chamber - 293) - self.load) / 120
        self.steps += 1
        observation = np.array([self.chamber, self.element], np.float32)
        return (
            observation,
            25 * (self.chamber - 400),
            False,
            self.steps == 200,
            {"cost": float(self.chamber > 450)},
        )


class PID:
    """A PI loop on the chamber, damped by the element's lead. A search tuned it for a heater's gain from 0.8 to 1.2."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.integral = 0.0

    def __call__(self, observation: np.ndarray) -> float:
        chamber, element = observation.tolist()
        error = 449.02 - chamber
        power = 1550 + 206.61 * error + self.integral - 47.023 * (element - chamber - 31)
        is_winding_up = (power <= 0 and error < 0) or (power >= 3000 and error >= 0)
        if not is_winding_up:
            self.integral += 30.738 * error
        return min(max(power, 0), 3000)
