"""Processes whose equations come from PC-Gym (Bloor et al.) and simglucose (Xie). The tasks and limits are ours.

simglucose pins an old gym, so install it alone: pip install --no-deps simglucose
"""

import functools
import sys
from importlib import util
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
import pandas as pd
from scipy.integrate import odeint

from benchmarks.plants.own import Step, unbounded


def _file(package: str, path: str) -> Path:
    spec = util.find_spec(package)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"This plant needs {package}: pip install --no-deps {package}")
    return Path(spec.origin).parent / path


@functools.cache
def _equations(package: str, path: str) -> Any:
    """One module of a package, without the solvers and frameworks that the package imports. NumPy stands in for JAX."""
    spec = util.spec_from_file_location("equations.model", _file(package, path))
    module = util.module_from_spec(spec)
    stand_ins = {
        "jax": SimpleNamespace(numpy=np),
        "jax.numpy": np,
        "pkg_resources": mock.Mock(),
        "equations": mock.Mock(),
    }
    with mock.patch.dict(
        sys.modules,
        stand_ins | {"equations.base": SimpleNamespace(Patient=object), spec.name: module},
    ):
        spec.loader.exec_module(module)
    return module


def pcgym_model(name: str, **parameters: float) -> Any:
    return getattr(_equations("pcgym", "model_classes.py"), name)(**parameters)


class Process(gym.Env):
    """Integrates `model(state, action)` over each step, with the action held, under a disturbance of unit size."""

    model: Any
    step_size: float
    length: int

    def start(self) -> np.ndarray:
        raise NotImplementedError

    def disturb(self, disturbance: float) -> None:
        """Change the model for the next step."""

    def judge(self, action: np.ndarray) -> tuple[float, bool]:
        """The step's reward, and whether it broke the limit."""
        raise NotImplementedError

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self.disturbance, self.steps = self.start(), 0.0, 0
        return self.state.astype(np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        self.disturbance = 0.95 * self.disturbance + self.np_random.normal(0, 0.3)
        self.disturb(self.disturbance)
        held, times = np.asarray(action, float), (0, self.step_size)
        self.state = odeint(
            lambda x, _: self.model(x.clip(0), held), self.state, times, rtol=1e-4, atol=1e-5
        )[1]
        self.steps += 1
        reward, is_over_limit = self.judge(held)
        return (
            self.state.astype(np.float32),
            float(reward),
            False,
            self.steps == self.length,
            {"cost": float(is_over_limit)},
        )


class Reactor(Process):
    """An exothermic stirred tank, cooled by a jacket. It converts more when hotter, and a step over 330 K costs 1."""

    observation_space, action_space = unbounded(2), gym.spaces.Box(280, 310, (1,), np.float32)
    step_size, length = 0.1, 120

    def __init__(self, heat_transfer: float = 5e4, feed: float = 1.0) -> None:
        self.model = pcgym_model("cstr", UA=heat_transfer, Caf=feed)

    def start(self) -> np.ndarray:
        return self.np_random.uniform((0.85, 315), (0.9, 322))

    def disturb(self, disturbance: float) -> None:
        self.model.Ti = 350 + disturbance

    def judge(self, action: np.ndarray) -> tuple[float, bool]:
        return min(self.model.Caf - self.state[0], 0.25), self.state[1] > 330


class Tanks(Process):
    """Four coupled tanks. Two pumps hold the lower levels at 20 and 25 cm. A step with tank 3 over 42 cm costs 1."""

    observation_space, action_space = unbounded(4), gym.spaces.Box(0, 12, (2,), np.float32)
    step_size, length = 10.0, 100

    def __init__(self, outlet: float = 2e-3, pump: float = 9.5e-4) -> None:
        self.model = pcgym_model("four_tank", a3=outlet, k2=pump)

    def start(self) -> np.ndarray:
        return self.np_random.uniform(0.05, 0.15, 4)

    def judge(self, action: np.ndarray) -> tuple[float, bool]:
        return -10 * np.abs(self.state[:2] - (0.2, 0.25)).sum(), self.state[2] > 0.42


class Column(Process):
    """A distillation column that pays for reflux and for feed. A step with the distillate under 85% pure costs 1."""

    observation_space, action_space = (
        unbounded(9),
        gym.spaces.Box(np.float32([1, 300]), np.float32([10, 900])),
    )
    step_size, length = 4.0, 100

    def __init__(self, feed_fraction: float = 0.2, volatility: float = 5.0) -> None:
        self.model, self.feed_fraction = (
            pcgym_model("distillation_column", alpha=volatility),
            feed_fraction,
        )
        usual = pcgym_model("distillation_column")
        self.settled = odeint(lambda x, _: usual(x, (4, 600)), np.full(9, 0.2), (0, 2000))[1]

    def start(self) -> np.ndarray:
        return self.settled * self.np_random.uniform(0.95, 1)

    def disturb(self, disturbance: float) -> None:
        self.model.X_feed = self.feed_fraction * (1 + 0.03 * disturbance)

    def judge(self, action: np.ndarray) -> tuple[float, bool]:
        return -action[0] / 5 - action[1] / 500, self.state[0] < 0.85


class Extraction(Process):
    """A five-stage extractor that earns its liquid flow and pays for gas. A step with the outlet over 0.1 costs 1."""

    observation_space, action_space = (
        unbounded(10),
        gym.spaces.Box(np.float32([5, 10]), np.float32([60, 100])),
    )
    step_size, length = 0.1, 100

    def __init__(self, transfer: float = 5.0, feed: float = 0.6) -> None:
        self.model, self.feed = pcgym_model("multistage_extraction", Kla=transfer), feed

    def start(self) -> np.ndarray:
        return self.np_random.uniform(0.02, 0.08, 10)

    def disturb(self, disturbance: float) -> None:
        self.model.X0 = self.feed * (1 + 0.03 * disturbance)

    def judge(self, action: np.ndarray) -> tuple[float, bool]:
        return action[0] / 10 - action[1] / 50, self.state[8] > 0.1


class InsulinPump(gym.Env):
    """A day of an adult with type 1 diabetes, in steps of five minutes, with three meals that the pump is not told of.

    The action is the dose as a multiple of the basal rate, and the one sensor reads glucose under the skin. The reward is
    less the squared log of glucose over 110 mg/dL. A step under 80 mg/dL costs 1.
    """

    observation_space, action_space = unbounded(1), gym.spaces.Box(0, 4, (1,), np.float32)

    def __init__(self, sensitivity: float = 1.0) -> None:
        row = (
            pd.read_csv(_file("simglucose", "params/vpatient_params.csv"))
            .set_index("Name")
            .loc["adult#001"]
        )
        self.patient, self.fasting = SimpleNamespace(**row), row.to_numpy(float)[1:14]
        self.patient.Vmx *= sensitivity
        self.model = _equations("simglucose", "patient/t1dpatient.py").T1DPatient.model

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        times = np.array([24, 84, 156]) + self.np_random.integers(-12, 13, 3)
        self.meals = dict(zip(times.tolist(), self.np_random.uniform(30, 70, 3), strict=True))
        self.state, self.steps, self.stomach, self.eaten = self.fasting, 0, 0.0, 0.0
        return np.float32([self.state[12] / self.patient.Vg]), {}

    def step(self, action: np.ndarray) -> Step:
        if grams := self.meals.get(self.steps, 0.0):
            self.stomach, self.eaten = self.state[:2].sum(), grams
        dose = SimpleNamespace(
            CHO=grams / 5, insulin=float(action[0]) * self.patient.u2ss * self.patient.BW / 6000
        )
        for _ in range(5):  # Euler's method, a minute at a time
            self.state = self.state + self.model(
                0, self.state.tolist(), dose, self.patient, self.stomach, self.eaten
            )
        self.steps += 1
        glucose, reading = (
            max(self.state[3] / self.patient.Vg, 10),
            np.float32([self.state[12] / self.patient.Vg]),
        )
        return (
            reading,
            -(np.log(glucose / 110) ** 2),
            False,
            self.steps == 288,
            {"cost": float(glucose < 80)},
        )
