"""Plants with several actuators, whose dynamics are benchmarks of the control literature. The tasks and limits are ours."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy.signal import cont2discrete

from benchmarks.plants.industrial import Simulated
from benchmarks.plants.own import unbounded


class DeadTimeLags:
    """A matrix of first-order lags with dead times, from inputs (columns) to outputs (rows). It starts at rest."""

    def __init__(self, gains: Any, time_constants: Any, dead_times: Any, step_size: float) -> None:
        self.gains = np.array(gains)
        self.rates = 1 - np.exp(-step_size / np.array(time_constants))
        self.delays = np.round(np.array(dead_times) / step_size).astype(int)
        self.columns = np.arange(self.gains.shape[1])
        self.past_inputs = np.zeros((self.delays.max() + 1, len(self.columns)))
        self.states = np.zeros_like(self.gains)

    def step(self, inputs: Any) -> np.ndarray:
        self.past_inputs[1:] = self.past_inputs[:-1]
        self.past_inputs[0] = inputs
        delayed = self.past_inputs[self.delays, self.columns]
        self.states += self.rates * (self.gains * delayed - self.states)
        return self.states.sum(1)


class Fractionator(Simulated):
    """The Shell heavy oil fractionator (Prett and Morari, 1987), in steps of four minutes. The reflux duty's gain is scaled.

    Two draws hold two end points at zero under two loads that are not measured. The less reflux duty, the more heat is
    recovered, but a step with the bottoms temperature under -0.5 costs 1.
    """

    observation_space = unbounded(3)
    action_space = gym.spaces.Box(-0.5, 0.5, (3,), np.float32)
    max_episode_steps = 150

    def start(self, random: np.random.Generator) -> None:
        gains = np.array(
            [
                [4.05, 1.77, 5.88, 1.20, 1.44],
                [5.39, 5.72, 6.90, 1.52, 1.83],
                [4.38, 4.42, 7.20, 1.14, 1.26],
            ]
        )
        gains[:, 2] *= self.scale
        self.column = DeadTimeLags(
            gains,
            time_constants=[[50, 60, 50, 45, 40], [50, 60, 40, 25, 20], [33, 44, 19, 27, 32]],
            dead_times=[[27, 28, 27, 27, 27], [18, 14, 15, 15, 15], [20, 22, 0, 1, 3]],
            step_size=4,
        )
        self.loads = random.uniform(-0.25, 0.25, 2)
        self.outputs = np.zeros(3)

    def observe(self) -> Any:
        return self.outputs + self.np_random.normal(0, 0.003, 3)

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        if self.steps == 75:
            self.loads = random.uniform(-0.25, 0.25, 2)
        self.outputs = self.column.step([*action, *self.loads])
        top, side, bottoms = self.outputs
        return -abs(top) - abs(side) - 0.5 * action[2], bottoms < -0.5, False


class Evaporator(Simulated):
    """The evaporator of Newell and Lee (1989), in steps of a minute. The heater's heat transfer is scaled.

    The actions are the product's flow, the steam's pressure and the cooling water's flow. It pays for steam, for water,
    and for a level off 1 m. A step with the product under 25% costs 1. The feed's flow is measured, and its strength is not.
    """

    observation_space = unbounded(4)
    action_space = gym.spaces.Box(np.float32([0, 100, 100]), np.float32([4, 400, 400]))
    max_episode_steps = 150

    def start(self, random: np.random.Generator) -> None:
        self.level = random.uniform(0.9, 1.1)
        self.strength = random.uniform(27, 29)
        self.pressure = 50.5
        self.feed = 10.0
        self.feed_strength = 5.0
        self.valves = [2.0, 194.7, 208.0]

    def observe(self) -> Any:
        noise = self.np_random.normal(0, (0.003, 0.05, 0.1, 0.02))
        return np.array([self.level, self.strength, self.pressure, self.feed]) + noise

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        self.feed += 0.03 * (10 - self.feed) + random.normal(0, 0.08)
        self.feed_strength += 0.03 * (5 - self.feed_strength) + random.normal(0, 0.04)
        self.valves = [
            now + 0.57 * (wanted - now) for now, wanted in zip(self.valves, action, strict=True)
        ]
        product, steam_pressure, water = self.valves
        liquid_temperature = 0.5616 * self.pressure + 0.3126 * self.strength + 48.43
        vapour_temperature = 0.507 * self.pressure + 55
        steam_temperature = 0.1538 * steam_pressure + 90
        heating = max(
            0.16 * self.scale * (self.feed + 50) * (steam_temperature - liquid_temperature), 0
        )
        cooling = 6.84 * (vapour_temperature - 25) / (1 + 6.84 / (0.14 * water))
        vapour = (heating - 0.07 * self.feed * (liquid_temperature - 40)) / 38.5
        self.level += (self.feed - vapour - product) / 20
        self.strength += (self.feed * self.feed_strength - product * self.strength) / 20
        self.pressure += (vapour - cooling / 38.5) / 4
        reward = -heating / 366 - water / 2000 - abs(self.level - 1)
        return reward, self.strength < 25, False


class UnstableReactor(Simulated):
    """The unstable batch reactor of Rosenbrock (1972), in steps of 0.02, with a step of delay. Both inputs are scaled.

    Two outputs follow set points that change half-way. A step with the first over 1.05 costs 1. A runaway ends the episode.
    """

    observation_space = unbounded(4)
    action_space = gym.spaces.Box(-2, 2, (2,), np.float32)
    max_episode_steps = 200
    outputs_of_state = np.array([[1, 0, 1, -1], [0, 1, 0, 0]])

    def __init__(self, scale: float = 1.0) -> None:
        super().__init__(scale)
        dynamics = [
            [1.38, -0.2077, 6.715, -5.676],
            [-0.5814, -4.29, 0, 0.675],
            [1.067, 4.273, -6.654, 5.893],
            [0.048, 4.273, 1.343, -2.104],
        ]
        inputs = scale * np.array([[0, 0], [5.679, 0], [1.136, -3.146], [1.136, 0]])
        system = np.array(dynamics), inputs, self.outputs_of_state, np.zeros((2, 2))
        self.transition, self.effect = cont2discrete(system, 0.02)[:2]

    def start(self, random: np.random.Generator) -> None:
        self.state = random.uniform(-0.05, 0.05, 4)
        self.set_points = random.uniform((0.5, -0.3), (1, 0.3))
        self.load = np.zeros(2)
        self.delayed = np.zeros(2)

    def observe(self) -> Any:
        readings = self.outputs_of_state @ self.state + self.np_random.normal(0, 0.003, 2)
        return [*(self.set_points - readings), *self.set_points]

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        self.load = 0.98 * self.load + random.normal(0, 0.02, 2)
        self.state = self.transition @ self.state + self.effect @ (self.delayed + self.load)
        self.delayed = np.array(action)
        outputs = self.outputs_of_state @ self.state
        error = np.abs(self.set_points - outputs).sum()
        if self.steps == 100:
            self.set_points = random.uniform((0.5, -0.3), (1, 0.3))
        return 1 - min(error, 1), outputs[0] > 1.05, np.abs(outputs).max() > 5


class StickyColumn(Simulated):
    """The column of Vinante and Luyben (1972), in steps of 15 s, with valves that stick.

    A valve stays where it is until its command is `stiction` of the range away, and then jumps there. Two tray temperatures
    follow set points, under a load that is not measured. A step with the first over 0.6 costs 1.
    """

    observation_space = unbounded(4)
    action_space = gym.spaces.Box(-1, 1, (2,), np.float32)
    max_episode_steps = 200

    def __init__(self, scale: float = 1.0, stiction: float = 0.02) -> None:
        super().__init__(scale)
        self.band = 2 * stiction

    def start(self, random: np.random.Generator) -> None:
        self.column = DeadTimeLags(
            self.scale * np.array([[-2.2, 1.3], [-2.8, 4.3]]),
            time_constants=[[7, 7], [9.5, 9.2]],
            dead_times=[[1, 0.3], [1.8, 0.35]],
            step_size=0.25,
        )
        self.set_points = random.uniform(-0.3, 0.5, 2)
        self.valves = np.zeros(2)
        self.load = np.zeros(2)
        self.outputs = np.zeros(2)

    def observe(self) -> Any:
        readings = self.outputs + self.np_random.normal(0, 0.005, 2)
        return [*(self.set_points - readings), *self.set_points]

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        self.valves = np.where(np.abs(action - self.valves) > self.band, action, self.valves)
        self.load = 0.99 * self.load + random.normal(0, 0.01, 2)
        self.outputs = self.column.step(self.valves + self.load)
        error = np.abs(self.set_points - self.outputs).sum()
        if self.steps == 100:
            self.set_points = random.uniform(-0.3, 0.5, 2)
        return -error, self.outputs[0] > 0.6, False
