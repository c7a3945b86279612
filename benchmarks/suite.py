"""The suite: each plant with its budget, its steps, the parameter that is 20% uncertain, and its classical controller.

Plants marked `set_aside` were chosen before any policy was trained, and no choice in "auto" may be tuned on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks import controllers as laws
from benchmarks import plants
from sb3_ramu.envs.making import keywords

SHARES = (0.8, 0.9, 1.0, 1.1, 1.2)


class Plant(NamedTuple):
    """
    :param unstated: A second parameter, which no method is told of.
    :param episodes: At each test value. The controller is tuned on a fifth as many others.
    """

    make: Callable[..., gym.Env]
    budget: float
    parameter: str
    unstated: str | None
    law: laws.Law
    gain_ranges: list[tuple[float, float]]
    episodes: int = 20
    steps: int = 40_000
    memory: bool = False
    set_aside: bool = False

    def values(self, parameter: str | None = None) -> list[float]:
        nominal = keywords(self.make)[0][parameter or self.parameter]
        return [float(f"{value:.6g}") for value in nominal * np.array(SHARES)]


_MOTOR = ("inertia_scale", "resistance_scale", laws.motor)
SUITE = {
    "oven": Plant(plants.Oven, 5, "heater_gain", "heat_loss", laws.oven, [(440, 450), (0, 80), (0, 400), (0, 20)], 40),
    "reservoir": Plant(plants.Reservoir, 20, "outlet", "storm", laws.reservoir, [(0, 3), (5, 9), (0, 50)], 200),
    "scooter": Plant(plants.Scooter, 0.1, "mass", "height", laws.scooter, [(1.7, 2), (0.5, 3), (0.1, 0.6), (2, 20)]),
    "ferry": Plant(plants.Ferry, 6, "consumption", "drag", laws.ferry, [(30, 50), (0, 10)]),
    "motor": Plant(plants.motor, 10, *_MOTOR, [(0.8, 1.4), (0, 0.2), (1, 100), (0.2, 0.8)]),
    "reactor": Plant(plants.Reactor, 3, "heat_transfer", "feed", laws.reactor, [(326, 330), (1, 12), (0, 2)]),
    "tanks": Plant(plants.Tanks, 3, "outlet", "pump", laws.tanks, [(0, 60), (0, 1), (20, 200), (0.38, 0.44)]),
    "column": Plant(
        plants.Column, 3, "feed_fraction", "volatility", laws.column, [(0.85, 0.92), (0, 15), (0, 1), (1, 4), (0, 6)]
    ),
    "cart": Plant(plants.cart, 5, "gear_scale", "mass_scale", laws.cart, [(3, 12), (0.4, 2), (0.3, 2), (0.5, 3), (0.2, 0.6)]),
    "extraction": Plant(
        *(plants.Extraction, 3, "transfer", "feed", laws.extraction, [(0.08, 0.1), (0, 600), (0, 200), (40, 100)]),
        set_aside=True,
    ),
    "series-motor": Plant(plants.series_motor, 10, *_MOTOR, [(0, 1.5), (0.5, 10), (1, 100), (0.15, 0.5)], set_aside=True),
    "reacher": Plant(
        plants.reacher, 2, "gear_scale", "mass_scale", laws.reacher, [(0.005, 0.15), (1, 12), (1.5, 5)], 50, set_aside=True
    ),
    "lander": Plant(
        *(plants.lander, 10, "gravity", None, laws.lander),
        gain_ranges=[(0.2, 1), (0.5, 1.5), (0.3, 2), (0.2, 0.45), (3, 20), (5, 20), (5, 20)],
        set_aside=True,
    ),
    "heater": Plant(plants.Heater, 3, "gain", None, laws.heater, [(57, 61), (20, 70), (0, 2), (0, 0.1), (0, 3)], memory=True),
    "kiln": Plant(
        *(plants.Kiln, 20, "burner", None, laws.kiln, [(890, 910), (0.2, 0.7), (0, 0.05), (0, 1e-4), (0, 1.5)]),
        episodes=10,
        steps=100_000,
        memory=True,
    ),
    "insulin": Plant(
        *(plants.InsulinPump, 5, "sensitivity", None, laws.insulin, [(100, 160), (0.5, 2), (0, 0.04), (0, 2e-4), (0, 0.3)]),
        memory=True,
        set_aside=True,
    ),
}
