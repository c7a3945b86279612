"""What a control engineer checks, for `design` with integral action beside the PID. Prints a line of
results/suite/regulators.jsonl.

Usage: python -m benchmarks.regulators PLANT SEED
"""

import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch as th

from benchmarks import plants
from benchmarks.controllers import Classical
from benchmarks.rivals import rival
from benchmarks.suite import SUITE
from sb3_ramu import design, margins
from sb3_ramu.export import export_c, with_fallback

N_DRAWN, SETTLING_STEPS, AVERAGED_STEPS, SWITCH_AT = 40, 1000, 4000, 80
SECONDS = 100
NOISE = 0.1  # of each plant's sensor, in K


class Error(gym.ObservationWrapper):
    """The one reading becomes its distance from a set point."""

    observation_names = ("error [K]",)

    def __init__(self, env: gym.Env, set_point: float, noise: float = 0.0) -> None:
        super().__init__(env)
        self.set_point, self.noise = set_point, noise

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return np.float32(self.set_point - observation + self.np_random.normal(0, self.noise))


class OnError(Classical):
    """The same law, whose set point the plant now holds."""

    def __init__(self, own: Classical, index: int) -> None:
        super().__init__(
            own.law, [0 if place == index else gain for place, gain in enumerate(own.gains)]
        )

    def __call__(self, observation: np.ndarray) -> Any:
        return super().__call__(-observation)


def pasteuriser(scale: float = 1.0) -> gym.Env:
    return Error(plants.Pasteuriser(scale), rival("pasteuriser").gains[2])


def heater(gain: float = 0.8) -> gym.Env:
    return Error(plants.Heater(gain), rival("heater").gains[0], NOISE)


class Regulator(NamedTuple):
    """:param load: The attributes that are held constant for the offset. They lie outside what training sees."""

    make: Callable[..., gym.Env]
    pid: Classical
    load: dict[str, float]


REGULATORS = {
    "steam-tank": Regulator(
        plants.SteamTank, rival("steam-tank"), {"flow": 1.25, "set_point": 70.0}
    ),
    "pasteuriser": Regulator(pasteuriser, OnError(rival("pasteuriser"), 2), {"inlet": 25.0}),
    "heater": Regulator(heater, OnError(rival("heater"), 0), {"inlet": 2.0}),  # set aside
}


def run_under(
    controller: Any, env: gym.Env, n_steps: int, load: dict[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The errors and the actions of one run, which goes on past the episode's end."""
    observation, rows = env.reset(seed=0)[0], []
    controller.reset()
    for _ in range(n_steps):
        vars(env.unwrapped).update(load, steps=0) if load else None
        action = np.clip(
            np.ravel(controller(observation)), env.action_space.low, env.action_space.high
        )
        observation = env.step(action)[0]
        rows.append((observation[0], action[0]))
    return np.transpose(rows)


def checks(controller: Any, stepped: Any, name: str) -> dict[str, Any]:
    """:param stepped: The same controller, as a callable."""
    (make, _, load), uncertainty, random = (
        REGULATORS[name],
        SUITE[name].uncertainty,
        np.random.default_rng(0),
    )
    found = margins(controller, make, uncertainty=uncertainty)
    drawn = [
        {key: [random.uniform(*ends)] for key, ends in uncertainty.items()} for _ in range(N_DRAWN)
    ]
    loops = [margins(controller, make, uncertainty=plant).nominal for plant in drawn]
    return {
        "offset": abs(
            run_under(stepped, make(), SETTLING_STEPS + AVERAGED_STEPS, load)[0][
                SETTLING_STEPS:
            ].mean()
        )
        / NOISE,
        "limit_cycles": sum(loop.limit_cycle is not None for loop in loops),
        "variation": np.mean([loop.total_variation for loop in loops]),
        "gain": found.gain[1],
        "delay": found.delay,
    }


def run(name: str, seed: int) -> dict[str, Any]:
    (make, pid, _), plant = REGULATORS[name], SUITE[name]
    given = {"cost_budget": plant.budget, "uncertainty": plant.uncertainty}
    result = design(
        make,
        **given,
        baseline=pid,
        integrate=[0],
        seconds=SECONDS,
        seed=seed,
        n_workers=1,
        verbose=0,
    )
    row = {
        "plant": name,
        "seed": seed,
        "origin": result.origin,
        "is_safe": result.is_safe,
        "lead": list(result.lead),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = export_c(result.model, Path(folder, "pilot.c"), _unlimited(env := make()))[0]
        actions = run_under(
            with_fallback(path, pid, take_over_at=SWITCH_AT), env, SWITCH_AT + 1, {}
        )[1]
        own = run_under(pid, make(), SWITCH_AT + 1, {})[1]
        row["bump"] = abs(actions[-1] - own[-1]) / float(
            env.action_space.high[0] - env.action_space.low[0]
        )
        row["new"], row["pid"] = (
            checks(result.model, with_fallback(path, pid), name),
            checks(pid, pid, name),
        )
    row["pid"]["reward"] = result.comparison.sweeps["baseline"].draws.result.mean_reward
    return row


def _unlimited(env: gym.Env) -> dict[int, tuple[float, float]]:
    """With these ranges the fallback never drives."""
    return dict.fromkeys(range(env.observation_space.shape[0]), (-np.inf, np.inf))


if __name__ == "__main__":
    th.set_num_threads(1)
    print(json.dumps(run(sys.argv[1], int(sys.argv[2])), default=float), flush=True)
