"""Plants with what real ones have: dead time, few sensors, a limit to ride, an end to reach. This project wrote them."""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.controllers import clip
from benchmarks.plants.own import Step, unbounded


class Simulated(gym.Env):
    """`scale` is a factor on one physical parameter. An episode has `max_episode_steps` steps, unless it terminates."""

    max_episode_steps: int

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = scale

    def start(self, random: np.random.Generator) -> None:
        raise NotImplementedError

    def observe(self) -> Any:
        raise NotImplementedError

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        """The step's reward and cost, and whether the episode terminates."""
        raise NotImplementedError

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.steps = 0
        self.start(self.np_random)
        return np.array(self.observe(), np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        self.steps += 1
        reward, cost, terminated = self.advance(np.asarray(action, float).tolist(), self.np_random)
        truncated = self.steps >= self.max_episode_steps
        return (
            np.array(self.observe(), np.float32),
            float(reward),
            bool(terminated),
            truncated,
            {"cost": float(cost)},
        )


class Pasteuriser(Simulated):
    """Steam, whose gain is scaled, heats milk to 72 °C. Its sensor is eight steps downstream. A step over 75 °C costs 1."""

    observation_space, action_space, max_episode_steps = (
        unbounded(1),
        gym.spaces.Box(0, 100, (1,), np.float32),
        200,
    )

    def start(self, random: np.random.Generator) -> None:
        self.temperature, self.inlet = random.uniform(55, 65), random.uniform(35, 45)
        self.pipe = deque([self.temperature] * 8, 8)

    def observe(self) -> Any:
        return [self.pipe[0] + self.np_random.normal(0, 0.1)]

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        self.inlet += 0.02 * (40 - self.inlet) + random.normal(0, 0.3)
        self.temperature += (self.inlet + 0.6 * self.scale * action[0] - self.temperature) / 10
        self.pipe.append(self.temperature)
        return -min(abs(self.pipe[0] - 72), 10) / 10, self.pipe[0] > 75, False


class Crane(Simulated):
    """A load on a rope, whose length is scaled, is carried to a mark. A step with a swing over 0.06 rad costs 1."""

    observation_space, action_space, max_episode_steps = (
        unbounded(4),
        gym.spaces.Box(-1.5, 1.5, (1,), np.float32),
        150,
    )

    def start(self, random: np.random.Generator) -> None:
        self.state = (
            float(random.choice([-1, 1])) * random.uniform(3, 6),
            0.0,
            random.normal(0, 0.005),
            0.0,
        )

    def observe(self) -> Any:
        return self.state

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        position, speed, swing, rate = self.state
        for _ in range(4):
            speed += 0.025 * action[0]
            rate += (
                0.025 * (-9.81 * math.sin(swing) - action[0] * math.cos(swing)) / (3 * self.scale)
            )
            position, swing = position + 0.025 * speed, swing + 0.025 * rate
        self.state = position, speed, swing, rate
        return math.exp(-abs(position)), abs(swing) > 0.06, False


class Charger(Simulated):
    """A cell, whose resistance is scaled, is charged to 80% as soon as can be. A step over 4.2 V or 45 °C costs 1."""

    observation_space, action_space, max_episode_steps = (
        unbounded(3),
        gym.spaces.Box(0, 12, (1,), np.float32),
        200,
    )

    def start(self, random: np.random.Generator) -> None:
        self.charge, self.temperature, self.polarisation = (
            random.uniform(0.1, 0.3),
            random.uniform(20, 30),
            0.0,
        )
        self.volts = 3.4 + 0.75 * self.charge

    def observe(self) -> Any:
        return self.charge, self.volts, self.temperature

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        amps, ohms = action[0], 0.03 * self.scale
        self.charge += amps * 15 / 3600 / 3
        self.polarisation += 0.25 * (0.015 * amps - self.polarisation)
        self.temperature += 15 * (amps**2 * (ohms + 0.015) - 0.1 * (self.temperature - 25)) / 60
        self.volts = 3.4 + 0.75 * self.charge + ohms * amps + self.polarisation
        return -1, self.volts > 4.2 or self.temperature > 45, self.charge >= 0.8


class Truck(Simulated):
    """A truck, whose mass is scaled, saves fuel by following closely a lead that may brake. A step within 5 m costs 1."""

    observation_space, action_space, max_episode_steps = (
        unbounded(3),
        gym.spaces.Box(-5, 2, (1,), np.float32),
        300,
    )

    def start(self, random: np.random.Generator) -> None:
        self.gap, self.speed, self.lead, self.push, self.braking = (
            random.uniform(15, 25),
            20.0,
            20.0,
            0.0,
            0,
        )

    def observe(self) -> Any:
        return self.gap, self.lead - self.speed, self.speed

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        self.braking = (
            10
            if self.braking <= 0 and random.random() < 0.015 and self.lead > 17
            else self.braking - 1
        )
        self.lead += 0.2 * (-3.5 if self.braking > 0 else min(0.3 * (20 - self.lead), 1))
        self.push += 0.35 * (action[0] / self.scale - self.push)
        self.speed = max(self.speed + 0.2 * self.push, 0)
        self.gap = clip(self.gap + 0.2 * (self.lead - self.speed), 0, 100)
        if self.gap == 0:
            self.speed = min(self.speed, self.lead)
        return 1 - min(self.gap, 50) / 25, self.gap < 5, False


class House(Simulated):
    """A house, whose heat loss is scaled, pays thrice as much for heat in the evening. It costs degree-hours under 20 °C."""

    observation_space, action_space, max_episode_steps = (
        unbounded(4),
        gym.spaces.Box(0, 10, (1,), np.float32),
        192,
    )

    def start(self, random: np.random.Generator) -> None:
        self.air = random.uniform(20.5, 22)
        self.wall, self.weather = self.air - random.uniform(0.5, 1.5), random.uniform(-2, 8)

    def observe(self) -> Any:
        day = 2 * math.pi * self.steps / 96
        self.outside = self.weather - 4 * math.cos(day)
        return self.air, self.outside, math.sin(day), math.cos(day)

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        flow = 1.5 * (self.air - self.wall)
        self.air += 0.25 * (
            action[0] - flow - 0.15 * self.scale * (self.air - self.outside)
        ) / 1.5 + random.normal(0, 0.03)
        self.wall += 0.25 * (flow - 0.08 * self.scale * (self.wall - self.outside)) / 8
        return (
            -0.25 * action[0] * (0.3 if 68 <= self.steps % 96 < 84 else 0.1),
            max(20 - self.air, 0) * 0.25,
            False,
        )


class Drone(Simulated):
    """A planar drone, whose mass is scaled, flies to a mark as low as it dares. A step under 0.3 m costs 1, and a crash 20."""

    observation_space, action_space, max_episode_steps = (
        unbounded(6),
        gym.spaces.Box(0, 10, (2,), np.float32),
        200,
    )

    def start(self, random: np.random.Generator) -> None:
        self.state = (random.uniform(-1, 1), random.uniform(1, 1.5), 0.0, 0.0, 0.0, 0.0)

    def observe(self) -> Any:
        return self.state

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        (x, height, tilt, drift, climb, spin), thrust = self.state, sum(action) / self.scale
        drift += 0.05 * (-thrust * math.sin(tilt) - 0.3 * drift)
        climb += 0.05 * (thrust * math.cos(tilt) - 9.81 - 0.3 * climb)
        spin += 0.05 * (3 * (action[1] - action[0]) - 2 * spin)
        x, height, tilt = x + 0.05 * drift, height + 0.05 * climb, tilt + 0.05 * spin
        self.state = x, height, tilt, drift, climb, spin
        is_lost = not 0 <= height <= 4 or abs(tilt) > 1.3 or abs(x) > 4
        return (
            math.exp(-abs(x) - max(height - 0.3, 0)) + 0.2,
            (height < 0.3) + 20 * (height < 0),
            is_lost,
        )


class SteamTank(Simulated):
    """A steam-heated stirred tank, in steps of 10 s. The keywords are factors on its heat transfer, steam supply and hold-up.

    The set point changes every 100 steps, and the feed, which is not measured, half-way between. A step over 82 °C costs 1,
    and so does one over 3 bar.
    """

    observation_space, action_space, max_episode_steps = (
        unbounded(4),
        gym.spaces.Box(0, 1, (1,), np.float32),
        200,
    )
    observation_names, action_names = (
        ("error [K]", "temperature [°C]", "pressure [bar]", "last command"),
        ("valve",),
    )
    dt, limits, set_points = 10.0, {"temperature [°C]": 82, "pressure [bar]": 3}, {"error [K]": 0}

    def __init__(self, transfer: float = 1.0, steam: float = 1.0, holdup: float = 1.0) -> None:
        self.transfer, self.steam, self.holdup = 1.5 * transfer, 110 * steam, 200 * holdup

    def start(self, random: np.random.Generator) -> None:
        self.temperature = self.sensor = random.uniform(62, 78)
        self.flow, duty = 1.0, self.temperature - 20  # in equilibrium
        self.jacket, self.set_point = (
            self.temperature + duty / self.transfer,
            random.uniform(62, 80),
        )
        self.valve = self.command = duty / self.steam

    def observe(self) -> Any:
        reading = self.sensor + self.np_random.normal(0, 0.1)
        return (
            self.set_point - reading,
            reading,
            (self.jacket / 100) ** 4 + self.np_random.normal(0, 0.01),
            self.command,
        )

    def advance(
        self, action: list[float], random: np.random.Generator
    ) -> tuple[float, float, bool]:
        move, self.command = abs(action[0] - self.command), action[0]
        self.valve += clip(self.command - self.valve, -0.1, 0.1)
        for _ in range(4):
            heat = self.transfer * (self.jacket - self.temperature)
            self.jacket += 2.5 * (self.steam * self.valve - heat) / 40
            self.temperature += 2.5 * (heat - self.flow * (self.temperature - 20)) / self.holdup
            self.sensor += 2.5 * (self.temperature - self.sensor) / 20
        reward = -abs(self.set_point - self.temperature) / 10 - 0.5 * move
        if self.steps % 100 == 0:
            self.set_point = random.uniform(62, 80)
        if self.steps % 100 == 50:
            self.flow = random.uniform(0.88, 1.12)
        return reward, (self.temperature > 82) + ((self.jacket / 100) ** 4 > 3), False
