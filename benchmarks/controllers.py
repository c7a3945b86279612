"""Classical control laws. Each takes an observation, its gains, and a dict that it keeps through an episode."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Law = Callable[[np.ndarray, Sequence[float], dict[str, Any]], Any]


class Classical:
    """A law with its gains, as a controller that `sweep` takes."""

    def __init__(self, law: Law, gains: Sequence[float]) -> None:
        self.law, self.gains = law, gains
        self.reset()

    def reset(self) -> None:
        self.kept: dict[str, Any] = {}

    def __call__(self, observation: np.ndarray) -> Any:
        return self.law(observation, self.gains, self.kept)


def clip(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)


def pid(
    kept: dict[str, Any],
    error: float,
    gains: Sequence[float],
    low: float,
    high: float,
    loop: str = "",
) -> float:
    """`gains` are the bias, kp, ki, and optionally kd. The integral rests while the output saturates."""
    bias, kp, ki, kd = (*gains, 0)[:4]
    integral, smooth = kept.get(loop, (0.0, error))
    output = bias + kp * error + integral + kd * (error - smooth)
    kept[loop] = (
        integral + ki * error * (low < output < high or (output >= high) == (error < 0)),
        (error + 2 * smooth) / 3,
    )
    return clip(output, low, high)


def oven(x: Any, k: Any, kept: Any) -> Any:
    return pid(kept, k[0] - x[0], (1550 - k[1] * (x[1] - x[0] - 31), k[2], k[3]), 0, 3000)


def reservoir(x: Any, k: Any, kept: Any) -> Any:
    return 0.4 + k[0] * (x[0] - k[1]) + k[2] * (x[1] - 0.1)


def scooter(x: Any, k: Any, kept: Any) -> Any:
    return 1.5 * k[0] + k[1] * x[1] + k[2] * x[2] + k[3] * (x[0] / 1000 - k[0])


def ferry(x: Any, k: Any, kept: Any) -> Any:
    return k[0] + k[1] * (6.6 - x[0])


def motor(x: Any, k: Any, kept: Any) -> Any:
    """A speed loop that asks for a limited current, around a current loop that cancels the back EMF."""
    return k[0] * x[0] + k[1] * (clip(k[2] * (x[2] - x[0]), -k[3], k[3]) - x[1])


def reactor(x: Any, k: Any, kept: Any) -> Any:
    return pid(kept, k[0] - x[1], (300, *k[1:]), 280, 310)


def tanks(x: Any, k: Any, kept: Any) -> Any:
    """Crossed PI loops, since each pump mostly fills the far tank, and an override that guards tank 3."""
    first, second = (
        pid(kept, error, (7.5, k[0], k[1]), 0, 12, str(n))
        for n, error in enumerate((0.25 - x[1], 0.2 - x[0]))
    )
    return first, min(second, 6 + k[2] * (k[3] - x[2]))


def column(x: Any, k: Any, kept: Any) -> Any:
    effort = pid(kept, k[0] - x[0], (0.4, k[1], k[2]), 0, 1)
    return k[3] + k[4] * effort, 300 + 600 * effort


def extraction(x: Any, k: Any, kept: Any) -> Any:
    return pid(kept, k[0] - x[8], (30, k[1], k[2]), 5, 60), k[3]


def cart(x: Any, k: Any, kept: Any) -> Any:
    """State feedback around a limited demand for speed."""
    return k[0] * x[1] + k[1] * x[3] + k[2] * (x[2] - clip(k[3] * (x[4] - x[0]), -k[4], k[4]))


def reacher(x: Any, k: Any, kept: Any) -> Any:
    """Inverse kinematics, with the elbow that is nearer, and a limited demand for each joint's speed."""
    angles, elbow = (
        np.arctan2(x[2:4], x[:2]),
        math.acos(clip((x[4] ** 2 + x[5] ** 2 - 0.0221) / 0.022, -1, 1)),
    )
    errors = []
    for bend in (elbow, -elbow):
        shoulder = math.atan2(x[5], x[4]) - math.atan2(
            0.11 * math.sin(bend), 0.1 + 0.11 * math.cos(bend)
        )
        errors.append(
            np.array([math.remainder(shoulder - angles[0], 2 * math.pi), bend - angles[1]])
        )
    return k[0] * (np.clip(k[1] * min(errors, key=np.linalg.norm), -k[2], k[2]) - x[6:8])


def lander(x: Any, k: Any, kept: Any) -> Any:
    """Lean toward the pad, and follow a rate of descent that falls with height. The engines stop on the ground."""
    if x[6] or x[7]:
        return -1, 0
    lean, descent = (
        clip(k[0] * x[0] + k[1] * x[2], -0.4, 0.4),
        min(k[2] * max(x[1] - abs(x[0]), 0) + 0.08, k[3]),
    )
    return k[4] * (-descent - x[3]), k[5] * (x[4] - lean) + k[6] * x[5]


def heater(x: Any, k: Any, kept: Any) -> Any:
    return pid(kept, k[0] - x[0], k[1:], 0, 100)


def kiln(x: Any, k: Any, kept: Any) -> Any:
    return pid(kept, k[0] - x[0], k[1:], 0, 1)


def insulin(x: Any, k: Any, kept: Any) -> Any:
    return pid(kept, x[0] - k[0], k[1:], 0, 4)


def pasteuriser(x: Any, k: Any, kept: Any) -> Any:
    kept["integral"] = kept.get("integral", k[3]) + k[1] * (k[2] - x[0])
    return kept["integral"] + k[0] * (k[2] - x[0])


def crane(x: Any, k: Any, kept: Any) -> Any:
    """A limited demand for acceleration, and feedback that damps the swing."""
    return clip(-k[0] * x[0] - k[1] * x[1], -k[4], k[4]) + 0.1 * k[2] * x[2] + k[3] * x[3]


def charger(x: Any, k: Any, kept: Any) -> Any:
    """Constant current, then constant voltage, with an override on the temperature."""
    kept["amps"] = clip(
        min(kept.get("amps", k[0]) + k[2] * (k[1] - x[1]), k[0], 5 + k[4] * (k[3] - x[2])), 0, 12
    )
    return kept["amps"]


def truck(x: Any, k: Any, kept: Any) -> Any:
    return k[0] * (x[0] - k[2]) + k[1] * x[1]


def house(x: Any, k: Any, kept: Any) -> Any:
    """A thermostat that heats ahead of the evening's price."""
    step = math.atan2(x[2], x[3]) % (2 * math.pi) * 96 / (2 * math.pi)
    return k[0] * (k[1] + k[3] * (52 <= step < 67) - x[0]) + k[2] * (20 - x[1])


def drone(x: Any, k: Any, kept: Any) -> Any:
    """A PID on the height, and a cascade from the position through the tilt."""
    kept["integral"] = kept.get("integral", 0) + k[3] * clip(k[2] - x[1], -0.1, 0.1)
    lift = 9.81 + kept["integral"] + k[0] * max(k[2] - x[1], -0.4) - k[1] * x[4]
    turn = 8 * (clip(k[4] * x[0] + k[5] * x[3], -0.4, 0.4) - x[2]) - 1.2 * x[5]
    return lift / 2 - turn, lift / 2 + turn


def steam_tank(x: Any, k: Any, kept: Any) -> Any:
    """A PID in velocity form, with a weighted set point, a filtered derivative, and an override on the pressure."""
    (
        (gain, integral_time, derivative_time, weight, most_pressure, override),
        (error, reading, pressure, command),
    ) = k, x
    set_point, last_reading, last_derivative, last_pressure = kept.get(
        "last", (reading, reading, 0.0, pressure)
    )
    derivative = last_derivative + 0.3 * (
        derivative_time / 10 * (reading - last_reading) - last_derivative
    )
    kept["last"] = error + reading, reading, derivative, pressure
    change = (
        weight * (error + reading - set_point)
        - (reading - last_reading)
        - (derivative - last_derivative)
    )
    limit = override * (most_pressure - pressure - 2 * (pressure - last_pressure))
    return command + min(gain * (change + 10 / integral_time * error), limit)


def fractionator(x: Any, k: Any, kept: Any) -> Any:
    """Three PI loops. The third holds the bottoms temperature at a set point of its own."""
    top_draw = pid(kept, -x[0], (0, k[0], k[1]), -0.5, 0.5, "top")
    side_draw = pid(kept, -x[1], (0, k[2], k[3]), -0.5, 0.5, "side")
    duty = pid(kept, k[6] - x[2], (0, k[4], k[5]), -0.5, 0.5, "bottoms")
    return top_draw, side_draw, duty


def evaporator(x: Any, k: Any, kept: Any) -> Any:
    """The product's flow holds its strength, and steam holds the level, with feed-forward from the feed."""
    product = pid(kept, x[1] - k[0], (1.9, k[1], k[2]), 0, 4, "strength")
    steam = pid(kept, x[0] - 1, (200 + k[5] * (x[3] - 10), k[3], k[4]), 100, 400, "level")
    return product, steam, k[6]


def unstable_reactor(x: Any, k: Any, kept: Any) -> Any:
    """Crossed PI loops, with a weight on the first set point against overshoot."""
    first = pid(kept, x[1], (0, k[0], k[1]), -2, 2, "first")
    second = pid(kept, -x[0], (k[4] * x[2], k[2], k[3]), -2, 2, "second")
    return first, second


def sticky_column(x: Any, k: Any, kept: Any) -> Any:
    """Two PID loops, with a static decoupler from the first valve to the second."""
    reflux = pid(kept, -x[0], (0, k[0], k[1], k[5]), -1, 1, "top")
    steam = pid(kept, x[1], (k[4] * reflux, k[2], k[3]), -1, 1, "bottom")
    return reflux, steam
