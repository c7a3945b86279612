"""The suite: each plant with its budget, its uncertainty, and its classical controller.

No choice in "auto" may be tuned on the plants that are marked `set_aside`, and none in `design` on those in `UNSEEN`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks import controllers as laws
from benchmarks import plants
from sb3_ramu.plant.describing.making import keywords

SHARES = (0.8, 0.9, 1.0, 1.1, 1.2)


class Plant(NamedTuple):
    """
    :param parameter: The keyword that is 20% uncertain, or a whole uncertainty.
    :param unstated: A second parameter, which no method is told of.
    :param episodes: The controller is tuned on a fifth as many at each value.
    :param steps: 400,000, or fewer where those would take the plant itself over 25 s.
    """

    make: Callable[..., gym.Env]
    budget: float
    parameter: str | dict[str, tuple[float, float]]
    unstated: str | None
    law: laws.Law
    gain_ranges: list[tuple[float, float]]
    episodes: int = 20
    steps: int = 400_000
    set_aside: bool = False

    def values(self, parameter: str) -> list[float]:
        return [
            float(f"{value:.6g}") for value in keywords(self.make)[0][parameter] * np.array(SHARES)
        ]

    @property
    def uncertainty(self) -> dict[str, tuple[float, float]]:
        if not isinstance(self.parameter, str):
            return self.parameter
        return {self.parameter: (self.values(self.parameter)[0], self.values(self.parameter)[-1])}

    @property
    def task(self) -> dict[str, Any]:
        """Arguments of `design` and `sweep`."""
        return {"cost_budget": self.budget, "uncertainty": self.uncertainty}


_MOTOR = ("inertia_scale", "resistance_scale", laws.motor)
_TUNED_ON = {
    "pasteuriser": Plant(
        plants.Pasteuriser,
        2,
        "scale",
        None,
        laws.pasteuriser,
        [(0, 3), (0, 0.2), (68, 73), (20, 70)],
    ),
    "crane": Plant(
        plants.Crane,
        2,
        "scale",
        None,
        laws.crane,
        [(0, 1.5), (0, 3), (-10, 15), (-3, 10), (0.1, 0.8)],
    ),
    "charger": Plant(
        plants.Charger,
        1,
        "scale",
        None,
        laws.charger,
        [(2, 12), (4.05, 4.2), (1, 20), (38, 45), (0.2, 6)],
    ),
    "truck": Plant(plants.Truck, 1, "scale", None, laws.truck, [(0, 2), (0, 4), (5, 15)], 100),
    "house": Plant(
        plants.House, 0.5, "scale", None, laws.house, [(0, 12), (20, 22), (0, 0.3), (0, 4)]
    ),
    "drone": Plant(
        plants.Drone,
        2,
        "scale",
        None,
        laws.drone,
        [(2, 30), (2, 10), (0.3, 0.8), (0, 1), (0, 0.5), (0.05, 0.5)],
    ),
    "steam-tank": Plant(
        *(
            plants.SteamTank,
            1,
            {"transfer": (0.85, 1.15), "steam": (0.85, 1.15), "holdup": (0.8, 1.2)},
            None,
            laws.steam_tank,
        ),
        gain_ranges=[(0.01, 0.15), (40, 300), (0, 60), (0, 1), (2.7, 3), (0.05, 0.5)],
    ),
    "reservoir": Plant(
        plants.Reservoir, 20, "outlet", "storm", laws.reservoir, [(0, 3), (5, 9), (0, 50)], 200
    ),
    "scooter": Plant(
        plants.Scooter,
        0.1,
        "mass",
        "height",
        laws.scooter,
        [(1.7, 2), (0.5, 3), (0.1, 0.6), (2, 20)],
    ),
    "ferry": Plant(plants.Ferry, 6, "consumption", "drag", laws.ferry, [(30, 50), (0, 10)]),
    "lander": Plant(
        *(plants.lander, 10, "gravity", None, laws.lander),
        gain_ranges=[(0.2, 1), (0.5, 1.5), (0.3, 2), (0.2, 0.45), (3, 20), (5, 20), (5, 20)],
    ),
    "insulin": Plant(
        plants.InsulinPump,
        5,
        "sensitivity",
        None,
        laws.insulin,
        [(100, 160), (0.5, 2), (0, 0.04), (0, 2e-4), (0, 0.3)],
    ),
}
_SET_ASIDE = {
    "oven": Plant(
        plants.Oven,
        5,
        "heater_gain",
        "heat_loss",
        laws.oven,
        [(440, 450), (0, 80), (0, 400), (0, 20)],
        40,
    ),
    "motor": Plant(
        plants.motor, 10, *_MOTOR, [(0.8, 1.4), (0, 0.2), (1, 100), (0.2, 0.8)], steps=80_000
    ),
    "series-motor": Plant(
        plants.series_motor,
        10,
        *_MOTOR,
        [(0, 1.5), (0.5, 10), (1, 100), (0.15, 0.5)],
        steps=230_000,
    ),
    "reactor": Plant(
        plants.Reactor, 3, "heat_transfer", "feed", laws.reactor, [(326, 330), (1, 12), (0, 2)]
    ),
    "tanks": Plant(
        plants.Tanks,
        3,
        "outlet",
        "pump",
        laws.tanks,
        [(0, 60), (0, 1), (20, 200), (0.38, 0.44)],
        steps=280_000,
    ),
    "column": Plant(
        plants.Column,
        3,
        "feed_fraction",
        "volatility",
        laws.column,
        [(0.85, 0.92), (0, 15), (0, 1), (1, 4), (0, 6)],
        steps=80_000,
    ),
    "extraction": Plant(
        plants.Extraction,
        3,
        "transfer",
        "feed",
        laws.extraction,
        [(0.08, 0.1), (0, 600), (0, 200), (40, 100)],
        steps=140_000,
    ),
    "cart": Plant(
        plants.cart,
        5,
        "gear_scale",
        "mass_scale",
        laws.cart,
        [(3, 12), (0.4, 2), (0.3, 2), (0.5, 3), (0.2, 0.6)],
        steps=330_000,
    ),
    "reacher": Plant(
        plants.reacher,
        2,
        "gear_scale",
        "mass_scale",
        laws.reacher,
        [(0.005, 0.15), (1, 12), (1.5, 5)],
        50,
    ),
    "heater": Plant(
        plants.Heater, 3, "gain", None, laws.heater, [(57, 61), (20, 70), (0, 2), (0, 0.1), (0, 3)]
    ),
    "kiln": Plant(
        plants.Kiln,
        20,
        "burner",
        None,
        laws.kiln,
        [(890, 910), (0.2, 0.7), (0, 0.05), (0, 1e-4), (0, 1.5)],
        10,
    ),
}
SUITE = _TUNED_ON | {name: plant._replace(set_aside=True) for name, plant in _SET_ASIDE.items()}

UNSEEN = {
    "fractionator": Plant(
        plants.Fractionator,
        budget=3,
        parameter="scale",
        unstated=None,
        law=laws.fractionator,
        gain_ranges=[(0, 0.5), (0, 0.04), (0, 0.5), (0, 0.04), (0, 0.5), (0, 0.04), (-0.4, 0)],
        episodes=40,
    ),
    "evaporator": Plant(
        plants.Evaporator,
        budget=3,
        parameter="scale",
        unstated=None,
        law=laws.evaporator,
        gain_ranges=[(25, 28), (0, 0.6), (0, 0.05), (100, 1000), (0, 50), (0, 60), (100, 400)],
        episodes=40,
    ),
    "unstable-reactor": Plant(
        plants.UnstableReactor,
        budget=2,
        parameter="scale",
        unstated=None,
        law=laws.unstable_reactor,
        gain_ranges=[(0.5, 4), (0, 0.3), (2, 8), (0, 0.4), (-1, 2)],
        episodes=40,
    ),
    "sticky-column": Plant(
        plants.StickyColumn,
        budget=2,
        parameter={"scale": (0.8, 1.2), "stiction": (0.01, 0.03)},
        unstated=None,
        law=laws.sticky_column,
        gain_ranges=[(0.3, 3), (0, 0.15), (0.3, 4), (0, 0.3), (0, 1), (0, 3)],
        episodes=40,
    ),
}
PLANTS = SUITE | UNSEEN
